// The flow of a DAE over one interval, and its derivatives by the chain rule over its steps.
//
// The directions are x and the active parameters. Step k has the Jacobian J_k, of which the rows of
// x and an identity for the parameters make M_k. Going back from the end, with the weights w,
//
//   P_k = H_k(w_k+1) + M_k' P_k+1 M_k     and     w_k = J_k' w_k+1.
#include <algorithm>
#include <cmath>

#include "evaluation/step_control.hpp"

namespace pfm::evaluation {
namespace {

int entries_of(const FlowSteps& steps, int order) {
  const int directions = steps.states + steps.active;
  return order == 2 ? directions * (directions + 1) / 2
                    : steps.results() * (order ? directions : 1);
}

class FlowRoutine final : public Routine {
 public:
  FlowRoutine(const FlowSteps& steps, int order)
      : Routine(steps.arguments() + (order == 2 ? steps.results() : 0), entries_of(steps, order)),
        steps_(steps),
        order_(order),
        states_(steps_.states),
        results_(steps_.results()),
        directions_(states_ + steps_.active) {
    std::size_t inner = 0;
    for (const RoutinePointer& derivative : {steps_.jacobian.routine, steps_.hessian.routine}) {
      if (derivative) inner = std::max(inner, derivative->frame_size);
    }
    const std::size_t matrices = std::size_t{3} * (results_ + directions_) * (directions_ + 1);
    work_size_ = std::max(StepControl::work_size(steps), order ? matrices + inner : 0);
    const std::size_t records = order ? steps.settings.most_steps : 0;
    frame_size += work_size_ + records * StepControl::record_size(steps);
  }

  void run(Vec* frame, Context& context) const override {
    Vec *const out = frame + inputs, *const work = out + outputs;
    Vec* const history = order_ ? work + work_size_ : nullptr;
    const Bits counts = 2 * StepControl(steps_, frame, work, context).integrate(history);
    const Bits failed = context.failed;
    const Path path{frame, history, counts};
    if (order_ == 0) std::copy_n(work, outputs, out);
    if (order_ == 1) go_forwards(path, out, work, context);
    if (order_ == 2) go_backwards(path, out, work, context);
    for (int i = 0; i < outputs; ++i) out[i] = counts < 0 ? broadcast(NAN) : out[i];
    context.failed = failed;
  }

 private:
  struct Path {
    int longest() const {
      std::int64_t most = 0;
      for (int lane = 0; lane < kLanes; ++lane) most = std::max<std::int64_t>(most, counts[lane]);
      return static_cast<int>(most);
    }
    const Vec *arguments, *history;
    Bits counts;  // of half steps, which are the ones that were kept
  };

  // A parabola through the record's three points is the guess. Lanes with fewer steps take an empty
  // one, whose results are not used.
  void load_step(const Path& path, int k, Vec* inner) const {
    const int carried = steps_.carried(), half = k % 2;
    const Vec* const record = path.history + k / 2 * StepControl::record_size(steps_);
    const Bits is_used = path.counts > k;
    std::copy_n(path.arguments, steps_.arguments(), inner);
    inner[1] = is_used ? record[1] / 2 : Vec{};
    inner[0] = is_used ? (half ? record[0] + inner[1] : record[0]) : inner[0];
    Vec* guess = inner + steps_.arguments();
    for (int i = 0; i < carried; ++i) {
      const Vec start = record[2 + i], middle = record[2 + carried + i];
      const Vec end = record[2 + 2 * carried + i];
      const Vec first = path.counts > 0 ? path.history[2 + i] : inner[2 + i];
      inner[2 + i] = is_used ? (half ? middle : start) : first;
      for (int s = 0; s < radau::kStages; ++s) {
        const double at = half + radau::kTimes[s] - 1;
        const Vec change = at / 2 * ((end - start) + at * ((end - middle) - (middle - start)));
        *guess++ = is_used ? middle + change : first;
      }
    }
  }

  void find_jacobian(const Path& path, int k, Vec* dense, Vec* inner, Context& context) const {
    const MatrixRoutine& jacobian = steps_.jacobian;
    load_step(path, k, inner);
    jacobian.routine->run(inner, context);
    std::fill_n(dense, results_ * directions_, Vec{});
    for (int e = 0; e < length(jacobian.row); ++e) {
      dense[jacobian.row[e] * directions_ + jacobian.col[e]] = inner[jacobian.routine->inputs + e];
    }
  }

  // out = left M, for `rows` rows.
  void times_step(const Vec* left, int rows, const Vec* step, Vec* __restrict out) const {
    for (int i = 0; i < rows; ++i, left += directions_, out += directions_) {
      for (int j = 0; j < directions_; ++j) {
        Vec sum = j < states_ ? Vec{} : left[j];
        for (int m = 0; m < states_; ++m) sum += left[m] * step[m * directions_ + j];
        out[j] = sum;
      }
    }
  }

  void go_forwards(const Path& path, Vec* total, Vec* work, Context& context) const {
    const int size = results_ * directions_, first_sum = (states_ + steps_.algebraic) * directions_;
    Vec *const jacobian = work, *const next = jacobian + size, *const inner = next + size;
    std::fill_n(total, size, Vec{});
    for (int i = 0; i < states_; ++i) total[i * directions_ + i] = broadcast(1);
    for (int k = 0, count = path.longest(); k < count && context.may_go_on(size * states_); ++k) {
      find_jacobian(path, k, jacobian, inner, context);
      times_step(jacobian, results_, total, next);
      for (int e = 0; e < size; ++e) {
        total[e] = path.counts > k ? (e < first_sum ? next[e] : total[e] + next[e]) : total[e];
      }
    }
  }

  void go_backwards(const Path& path, Vec* triangle, Vec* work, Context& context) const {
    const int n = directions_, carried = steps_.carried();
    const int jacobian_inputs = steps_.jacobian.routine->inputs;
    const MatrixRoutine& hessian = steps_.hessian;
    Vec *const weights = work, *const jacobian = weights + results_;
    Vec *const total = jacobian + results_ * n, *const half = total + n * n,
               *const next = half + n * n;
    Vec* const inner = next + n * n;
    std::copy_n(path.arguments + steps_.arguments(), results_, weights);
    std::fill_n(total, n * n, Vec{});
    for (int k = path.longest() - 1; k >= 0 && context.may_go_on(n * n * states_); --k) {
      const Bits is_used = path.counts > k;
      find_jacobian(path, k, jacobian, inner, context);
      times_step(total, n, jacobian, half);
      for (int i = 0; i < n; ++i) {
        for (int j = 0; j < i; ++j) std::swap(half[i * n + j], half[j * n + i]);
      }
      times_step(half, n, jacobian, next);

      load_step(path, k, inner);
      std::copy_n(weights, results_, inner + jacobian_inputs);
      hessian.routine->run(inner, context);
      for (int e = 0; e < length(hessian.row); ++e) {
        const int i = hessian.row[e], j = hessian.col[e];
        next[i * n + j] += inner[hessian.routine->inputs + e];
        next[j * n + i] = next[i * n + j];
      }
      for (int e = 0; e < n * n; ++e) total[e] = is_used ? next[e] : total[e];

      // An earlier step's z is only a guess, so it has no weight.
      for (int j = 0; j < carried; ++j) {
        half[j] = Vec{};
        for (int i = 0; j < states_ && i < results_; ++i)
          half[j] += weights[i] * jacobian[i * n + j];
      }
      for (int j = 0; j < carried; ++j) weights[j] = is_used ? half[j] : weights[j];
    }
    for (int i = 0; i < n; ++i) triangle = std::copy_n(total + i * n, i + 1, triangle);
  }

  const FlowSteps steps_;
  const int order_, states_, results_, directions_;
  std::size_t work_size_;
};

}  // namespace

Routine* build(Arena& arena, const Flow& recipe) {
  return &arena.make<FlowRoutine>(recipe.steps, recipe.order);
}

}  // namespace pfm::evaluation
