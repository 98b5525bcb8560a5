// The routines that take their instances one at a time.
#include <cmath>

#include "evaluation/operations.hpp"
#include "evaluation/program.hpp"
#include "pyfatrop_mu.h"

namespace pfm::evaluation {
namespace {

class Selection final : public Routine {
 public:
  Selection(int entries, int indices) : Routine(entries + indices, indices) {}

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

class Foreign final : public Routine {
 public:
  Foreign(int number, int arguments, int results) : Routine(arguments, results), number_(number) {}

  void run(Vec* frame, Context& context) const override {
    double &has_failed = context.exchange[0], *const arguments = context.exchange + 1;
    for (int lane = 0; lane < kLanes; ++lane) {
      bool is_new = lane == 0;  // spare lanes repeat the last instance
      for (int j = 0; j < inputs; ++j) {
        is_new |= bits_of(arguments[j]) != bits_of(frame[j][lane]);
        arguments[j] = frame[j][lane];
      }
      if (is_new && !context.host->call_back(PFM_FOREIGN + number_)) has_failed = true;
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

RoutinePointer make_selection(int entries, int indices) {
  return std::make_shared<Selection>(entries, indices);
}

RoutinePointer make_foreign(int number, int inputs, int outputs) {
  return std::make_shared<Foreign>(number, inputs, outputs);
}

}  // namespace pfm::evaluation
