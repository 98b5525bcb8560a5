// Times the recursion alone: a new Jacobian, an inertia retry, and one more right-hand side.
#include <cstdio>

#include "tests/random_system.hpp"

using namespace pfm::riccati;

template <typename Action>
double fastest(Action action) {
  double best = INFINITY;
  for (const double started = pfm::now(); pfm::now() - started < 0.3;) {
    const double before = pfm::now();
    action();
    best = std::min(best, pfm::now() - before);
  }
  return best;
}

int main() {
  std::printf("microseconds a stage\n%4s %4s %5s %8s %9s %9s %9s %14s\n", "nu", "nx", "rows",
              "density", "factor", "retry", "solve", "retry GFLOP/s");
  for (const RandomSizes sizes : {RandomSizes{50, 2, 6, 0, 0, 1},
                                  {50, 10, 40, 0, 0, 1},
                                  {50, 38, 12, 36, 2, 0.04},
                                  {50, 38, 48, 32, 2, 0.03},
                                  {50, 38, 48, 32, 2, 1}}) {
    RandomSystem system(sizes, 0);
    const Settings settings;
    Statistics statistics;
    Recursion recursion(system.arena, system.problem, settings, statistics);
    const Matrices matrices = system.matrices(false);
    if (recursion.factor(matrices) != Verdict::kSuccess) return 1;
    const double flops = statistics.flops, unit = 1e6 / system.problem.stages().size();
    const double factor = fastest([&] {
      recursion.jacobian_changed();
      recursion.factor(matrices);
    });
    const double retry = fastest([&] { recursion.factor(matrices); });
    const double solve = fastest([&] {
      recursion.solve(matrices, system.gradient.data(), system.residuals.data(), system.step.data(),
                      system.multipliers.data());
    });
    std::printf("%4d %4d %5d %8.2f %9.2f %9.2f %9.2f %14.1f\n", sizes.controls, sizes.states,
                sizes.equalities, sizes.density, unit * factor, unit * retry, unit * solve,
                1e-9 * flops / retry);
  }
}
