// The routines that take their instances one at a time.
#include <cmath>

#include "evaluation/executable.hpp"
#include "evaluation/operations.hpp"
#include "evaluation/routines.hpp"
#include "solve.h"

namespace pfm::evaluation {
namespace {

class SelectionRoutine final : public Routine {
 public:
  SelectionRoutine(int entries, int indices) : Routine(entries + indices, indices) {}

  void run(Vec* frame, Context&) const override {
    const int entries = inputs - outputs;
    for (int i = 0; i < outputs; ++i) {
      for (int lane = 0; lane < kLanes; ++lane) {
        const double index = frame[entries + i][lane];
        frame[inputs + i][lane] =
            frame[index >= 0 && index < entries ? static_cast<int>(index) : 0][lane];
      }
    }
  }
};

constexpr std::int64_t kForeignWork = Context::kWorkBetweenPolls / 4;  // it may be anything

class ForeignRoutine final : public Routine {
 public:
  ForeignRoutine(int number, int arguments, int results)
      : Routine(arguments, results), number_(number) {}

  void run(Vec* frame, Context& context) const override {
    double &has_failed = context.exchange[0], *const arguments = context.exchange + 1;
    for (int lane = 0; lane < kLanes; ++lane) {
      bool is_new = lane == 0;  // spare lanes repeat the last instance
      for (int j = 0; j < inputs; ++j) {
        is_new |= bits_of(arguments[j]) != bits_of(frame[j][lane]);
        arguments[j] = frame[j][lane];
      }
      if (is_new &&
          !(context.may_go_on(kForeignWork) && context.host->call_back(PFM_FOREIGN + number_)))
        has_failed = true;
      if (has_failed != 0) context.failed[lane] = -1;
      for (int i = 0; i < outputs; ++i) {
        frame[inputs + i][lane] = has_failed != 0 ? NAN : arguments[inputs + i];
      }
    }
  }

 private:
  const int number_;
};

}  // namespace

Routine* build(Arena& arena, const Selection& recipe) {
  return &arena.make<SelectionRoutine>(recipe.entries, recipe.indices);
}

Routine* build(Arena& arena, const Foreign& recipe) {
  return &arena.make<ForeignRoutine>(recipe.number, recipe.inputs, recipe.outputs);
}

}  // namespace pfm::evaluation
