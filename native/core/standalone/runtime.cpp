// The whole solver as one unit, for an export. It is the same for every problem.
//
// It also stands in for what the package takes from the heap, from exceptions and from libmvec.
#include <csetjmp>

#include "control/controller.cpp"
#include "evaluation/by_lane.cpp"
#include "evaluation/code.cpp"
#include "evaluation/course.cpp"
#include "evaluation/flow.cpp"
#include "evaluation/lane_algebra.cpp"
#include "evaluation/linear_map.cpp"
#include "evaluation/lookout.cpp"
#include "evaluation/newton.cpp"
#include "evaluation/operations.cpp"
#include "evaluation/runner.cpp"
#include "evaluation/step_control.cpp"
#include "ipm/acceptance.cpp"
#include "ipm/adaptive.cpp"
#include "ipm/barrier_problem.cpp"
#include "ipm/ending.cpp"
#include "ipm/line_search.cpp"
#include "ipm/loop.cpp"
#include "ipm/newton.cpp"
#include "ipm/phase.cpp"
#include "ipm/quadratic.cpp"
#include "ipm/real_time.cpp"
#include "ipm/restarts.cpp"
#include "ipm/restoration.cpp"
#include "ipm/start.cpp"
#include "kkt/fixings.cpp"
#include "kkt/placement.cpp"
#include "kkt/riccati_solver.cpp"
#include "kkt/system.cpp"
#include "lu/mode.cpp"
#include "lu/pivoted_lu.cpp"
#include "lu/planned_lu.cpp"
#include "lu/sparse_factors.cpp"
#include "nlp/judge.cpp"
#include "nlp/model.cpp"
#include "nlp/monitor.cpp"
#include "nlp/quasi_newton.cpp"
#include "nlp/scaling.cpp"
#include "riccati/elimination.cpp"
#include "riccati/factor.cpp"
#include "riccati/kernels.cpp"
#include "riccati/pattern.cpp"
#include "riccati/plain.cpp"
#include "riccati/plain_stages.cpp"
#include "riccati/plain_sweeps.cpp"
#include "riccati/problem.cpp"
#include "riccati/recursion.cpp"
#include "riccati/relaxation.cpp"
#include "riccati/solve.cpp"
#include "sensitivity/response.cpp"
#include "standalone/exported.cpp"
#include "standalone/reader.cpp"

namespace pfm {

void require(bool, const char*) {}

bool evaluation::apply_vector_math(int, const Vec*, const Vec*, Vec*) { return false; }

namespace standalone {

// Nothing in it has a destructor, so a constructor that runs out of room can simply be left.
class FixedArena final : public Arena {
 public:
  FixedArena(char* next, char* end, std::jmp_buf* way_out)
      : next_(next), end_(end), way_out_(way_out) {}

  void* take(std::size_t bytes) override {
    const std::size_t whole = (bytes + kCacheLine - 1) / kCacheLine * kCacheLine;
    if (whole > static_cast<std::size_t>(end_ - next_)) std::longjmp(*way_out_, 1);
    return std::exchange(next_, next_ + whole);
  }

 private:
  char *next_, *const end_;
  std::jmp_buf* const way_out_;
};

control::Controller* create(void* memory, std::size_t size, StoredImage stored, StoredImage exact,
                            const evaluation::CompiledKernel* functions,
                            Span<riccati::SpecialKernels> kernels) {
  if (!memory || size < 2 * kCacheLine) return nullptr;
  char* const first = static_cast<char*>(memory);
  char* const aligned = first + (-reinterpret_cast<std::uintptr_t>(first) & (kCacheLine - 1));
  std::jmp_buf way_out;
  if (setjmp(way_out)) return nullptr;
  Arena& arena = *new (aligned) FixedArena(aligned + kCacheLine, first + size, &way_out);
  Exported* const for_gain =
      *exact.words < 0
          ? nullptr
          : &arena.make<Exported>(arena, read_image(arena, exact, nullptr), kernels, nullptr);
  return &arena.make<Exported>(arena, read_image(arena, stored, functions), kernels, for_gain);
}

}  // namespace standalone
}  // namespace pfm
