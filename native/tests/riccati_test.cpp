// Checks the recursion alone: residuals, verdicts, and that it allocates nothing after set-up.
#include <cstdio>
#include <cstdlib>

#include "tests/random_system.hpp"

namespace {

long allocations = 0;
int failures = 0, checks = 0;

void check(bool holds, const char* what, unsigned seed) {
  ++checks;
  if (holds) return;
  ++failures;
  std::printf("seed %u: %s\n", seed, what);
}

void* counted(std::size_t size, std::size_t alignment) {
  ++allocations;
  void* memory = nullptr;
  if (posix_memalign(&memory, alignment, size)) throw std::bad_alloc();
  return memory;
}

using namespace pfm::riccati;

void test(RandomSizes sizes, pfm::lu::Mode mode, unsigned seed) {
  RandomSystem system(sizes, seed);
  Settings settings;
  settings.lu_mode = mode;
  Statistics statistics;
  const long before_set_up = allocations;
  pfm::HeapArena arena;
  Recursion recursion(arena, system.problem, settings, statistics);
  check(allocations > before_set_up, "allocations are not being counted", seed);

  for (const bool damped : {false, true, false}) {
    const Matrices matrices = system.matrices(damped);
    const long before = allocations;
    std::fill(system.primal_damping.begin(), system.primal_damping.end(), -100.0);
    const Verdict shifted = recursion.factor(matrices);
    std::fill(system.primal_damping.begin(), system.primal_damping.end(), 0.1);
    const Verdict convex = recursion.factor(matrices);
    recursion.solve(matrices, system.gradient.data(), system.residuals.data(), system.step.data(),
                    system.multipliers.data());
    check(allocations == before, "factor or solve allocated", seed);
    check(shifted == Verdict::kIndefinite, "a concave cost passed the inertia test", seed);
    check(convex == Verdict::kSuccess, "a convex cost failed the inertia test", seed);
    check(system.residual(matrices) < 1e-11, "the residual is large", seed);
    recursion.jacobian_changed();
  }
}

}  // namespace

void* operator new(std::size_t size) { return counted(size, 16); }
void* operator new(std::size_t size, std::align_val_t align) {
  return counted(size, static_cast<std::size_t>(align));
}
void* operator new(std::size_t size, const std::nothrow_t&) noexcept { return counted(size, 16); }
__attribute__((noinline)) void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, std::size_t) noexcept { operator delete(memory); }
void operator delete(void* memory, std::align_val_t) noexcept { operator delete(memory); }
void operator delete(void* memory, std::size_t, std::align_val_t) noexcept {
  operator delete(memory);
}

int main() {
  for (unsigned seed = 0; seed < 300; ++seed) {
    std::mt19937 random(seed);
    const auto below = [&](int limit) { return static_cast<int>(random() % limit); };
    const int most = seed % 10 == 0 ? 70 : 14, controls = below(most);
    const RandomSizes sizes{
        below(4), controls, 1 + below(most), below(controls + 1), below(5), seed % 3 ? 0.1 : 1.0};
    test(sizes, seed % 4 ? pfm::lu::Mode::kAuto : pfm::lu::Mode::kDense, seed);
  }
  std::printf("%d of %d checks hold\n", checks - failures, checks);
  return failures > 0;
}
