#include "evaluation/step_control.hpp"

#include <algorithm>
#include <cmath>

#include "evaluation/lane_algebra.hpp"

namespace pfm::evaluation {
namespace {

// Shares of the interval. The direction forces no step below the second: it jumps at a kink.
constexpr double kShortestStep = 0x1p-48, kShortestForDirection = 0x1p-12;
constexpr double kDirectionSlack = 10;  // times the relative tolerance
constexpr double kGrowth = 64;          // of the error when the step doubles, at order 5
constexpr double kRoomToGrow = 0.7 / kGrowth;

}  // namespace

StepControl::StepControl(const FlowSteps& steps)
    : states_(steps.states),
      algebraic_(steps.algebraic),
      parameters_(steps.parameters),
      quadratures_(steps.quadratures),
      settings_(steps.settings),
      trial_(steps.trial) {}

// `to` may be `from`.
void StepControl::step(Vec time, Vec size, const Vec* from, Vec* to, Vec* inner,
                       Context& context) const {
  const int carried = states_ + algebraic_;
  inner[0] = time;
  inner[1] = size;
  std::copy_n(from, carried, inner + 2);
  std::copy_n(from + results(), states_, inner + 2 + carried + parameters_);
  trial_->run(inner, context);
  const Vec* const found = inner + trial_->inputs;
  for (int i = 0; i < point_size(); ++i) {
    to[i] = i >= carried && i < results() ? from[i] + found[i] : found[i];
  }
}

// In tolerances.
Vec StepControl::error(const Vec* from, const Vec* whole, const Vec* halves, Vec share) const {
  Vec most = 0.0 * norm_in_lanes(whole, results()) * norm_in_lanes(halves, results());
  for (int i = 0; i < results(); ++i) {
    const Vec size = larger(magnitude(from[i]), magnitude(halves[i]));
    const Vec own = magnitude(whole[i] - halves[i]) /
                    (settings_.absolute_tolerance + settings_.relative_tolerance * size);
    most = own > most ? own : most;
  }
  const Vec allowed = kDirectionSlack * settings_.relative_tolerance *
                      larger(norm_in_lanes(halves + results(), states_), broadcast(1));
  for (int i = results(); i < point_size(); ++i) {
    const Vec own = magnitude(whole[i] - halves[i]) / allowed;
    most = ((own > most) & (share > kShortestForDirection)) ? own : most;
  }
  return most;
}

void StepControl::record(Vec* to, int lane, double time, double size, const Vec* from) const {
  to[0][lane] = time;
  to[1][lane] = size;
  for (int i = 0; i < states_ + algebraic_; ++i) to[2 + i][lane] = from[i][lane];
}

Bits StepControl::integrate(const Vec* arguments, Vec* work, Vec* history, Context& context) const {
  Vec *const point = work, *const whole = point + point_size(),
             *const halves = whole + point_size();
  Vec* const inner = halves + point_size();
  const Vec start = arguments[0], span = arguments[1];
  std::copy_n(arguments, record_size() + parameters_, inner);
  std::copy_n(arguments + 2, states_ + algebraic_, point);
  std::fill_n(point + states_ + algebraic_, quadratures_, Vec{});
  for (int i = 0; i < states_; ++i) point[results() + i] = broadcast(std::cos(1 + 2.4 * i));

  Vec done{}, share = broadcast(1);
  const double longest = settings_.longest_step > 0 ? settings_.longest_step : INFINITY;
  for (Bits is_long; any_lane(is_long = (share * span > longest) & (share > kShortestStep));) {
    share = is_long ? share / 2 : share;
  }
  const Bits failed_before = context.failed;
  Bits steps{}, is_open = ~Bits{};
  while (any_lane(is_open)) {
    // A lane that is done takes empty steps, which converge at once.
    const Vec time = start + done * span, size = is_open ? share * span : Vec{};
    context.failed = Bits{};
    step(time, size, point, whole, inner, context);
    step(time, size / 2, point, halves, inner, context);
    step(time + size / 2, size / 2, halves, halves, inner, context);
    const Vec errors = context.failed ? broadcast(NAN) : error(point, whole, halves, share);
    const Bits is_good = is_open & (errors <= 1);
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!is_open[lane]) continue;
      if (is_good[lane]) {
        if (history) {
          Vec* const next = history + steps[lane] * record_size();
          record(next, lane, time[lane], size[lane] / 2, point);
          record(next + record_size(), lane, inner[0][lane], inner[1][lane], inner + 2);
        }
        steps[lane] += 2;
        done[lane] += share[lane];
        const bool is_aligned = std::fmod(done[lane], 2 * share[lane]) == 0;
        if (errors[lane] < kRoomToGrow && is_aligned && 2 * size[lane] <= longest) share[lane] *= 2;
      } else {
        share[lane] /= errors[lane] <= kGrowth ? 2 : errors[lane] <= kGrowth * kGrowth ? 4 : 8;
      }
      const bool is_lost = share[lane] < kShortestStep || steps[lane] >= 2 * settings_.most_steps;
      if (done[lane] < 1 && is_lost) steps[lane] = -1;
      if (done[lane] >= 1 || is_lost) is_open[lane] = 0;
    }
    for (int i = 0; i < point_size(); ++i) point[i] = is_good ? halves[i] : point[i];
  }
  context.failed = failed_before | (steps < 0);
  return steps;
}

}  // namespace pfm::evaluation
