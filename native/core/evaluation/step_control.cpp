#include "evaluation/step_control.hpp"

#include <algorithm>
#include <functional>

#include "evaluation/lane_algebra.hpp"

namespace pfm::evaluation {
namespace {

using radau::kStages;

// Shares of the interval. The direction forces no step below the first: it jumps at a kink.
constexpr double kShortestForDirection = 0x1p-12, kProbeLength = 0x1p-26, kFinestHop = 0x1p-47;
constexpr double kDirectionSlack = 10;  // times the relative tolerance
constexpr int kMostLongerHops = 6;
constexpr radau::Combination kStartSlope = radau::polynomial_at(0, true),
                             kEndSlope = radau::polynomial_at(1, true);

// Irregular, so that no sum of a few entries cancels.
double scatter(int entry) { return std::cos(1 + 2.4 * entry); }

std::size_t inner_size(const FlowSteps& steps) {
  std::size_t size = 0;
  for (const RoutinePointer routine :
       {steps.trial, steps.rates, steps.algebraic_root, steps.signals})
    size = std::max(size, routine ? routine->frame_size : 0);
  return size;
}

}  // namespace

std::size_t StepControl::work_size(const FlowSteps& steps) {
  return (5 + kParts * kStages) * steps.results() + (1 + kParts) * steps.states +
         inner_size(steps) + Lookout::work_size(steps);
}

StepControl::StepControl(const FlowSteps& steps, const Vec* arguments, Vec* work, Context& context)
    : steps_(steps),
      context_(context),
      start_(arguments[0]),
      span_(arguments[1]),
      states_(steps.states),
      carried_(steps.carried()),
      results_(steps.results()),
      part_size_(kStages * results_ + states_),
      point_(work),
      direction_(point_ + results_),
      slope_(direction_ + states_),
      defect_(slope_ + results_),
      new_defect_(defect_ + results_),
      moved_(new_defect_ + results_),
      parts_(moved_ + results_),
      inner_(parts_ + kParts * part_size_),
      lookout_(steps, inner_ + inner_size(steps)) {
  std::copy_n(arguments, steps.arguments(), inner_);  // no routine changes its inputs
  std::fill(point_, parts_, Vec{});
  std::copy_n(arguments + 2, carried_, point_);
  for (int i = 0; i < states_; ++i) direction_[i] = broadcast(scatter(i));
}

template <typename Read>
auto StepControl::of_courses(Read read) const {
  Vec found{};
  for (int lane = 0; lane < kLanes; ++lane) found[lane] = std::invoke(read, courses_[lane]);
  return found;
}

template <typename Test>
Bits StepControl::lanes_where(Test test) const {
  return of_courses(test) != 0;
}

Vec StepControl::tolerance(Vec size) const {
  return steps_.settings.absolute_tolerance + steps_.settings.relative_tolerance * size;
}

const Vec* StepControl::evaluate(RoutinePointer routine, Vec time, const Vec* point) {
  inner_[0] = time;
  std::copy_n(point, carried_, inner_ + 2);
  routine->run(inner_, context_);
  return inner_ + routine->inputs;
}

const Vec* StepControl::along_slope(Vec length) {
  for (int i = 0; i < results_; ++i) moved_[i] = fused(length, slope_[i], point_[i]);
  return moved_;
}

// At the start, and after a switch. Without a consistent z or a finite slope, a step does without.
void StepControl::find_slope(Bits lanes) {
  const Vec done = of_courses(&Course::done), time = time_at(done);
  context_.failed = Bits{};
  if (steps_.algebraic) {
    const Vec* const z = evaluate(steps_.algebraic_root, time, point_);
    for (int i = states_; i < carried_; ++i)
      point_[i] = (lanes & ~context_.failed) ? z[i - states_] : point_[i];
  }
  const Vec* const rates = evaluate(steps_.rates, time, point_);
  has_slope_ = lanes ? ~context_.failed & (norm_in_lanes(rates, results_) < INFINITY) : has_slope_;
  for (int i = 0; i < results_; ++i) {
    if (i >= states_ && i < carried_) continue;
    slope_[i] = lanes ? (has_slope_ ? span_ * rates[i] : Vec{}) : slope_[i];
    defect_[i] = lanes ? Vec{} : defect_[i];
  }
  if (lookout_.is_idle()) return;
  lookout_.take(Lookout::kStart, evaluate(steps_.signals, time, point_), lanes);
  const Vec* const ahead = along_slope(broadcast(kProbeLength));
  lookout_.take(Lookout::kProbe, evaluate(steps_.signals, time_at(done + kProbeLength), ahead),
                lanes);
  for (int lane = 0; lane < kLanes; ++lane) {
    if (lanes[lane]) lookout_.begin(lane, kProbeLength, courses_[lane].ahead);
  }
}

// In the first step, the curvature of x may add as much as x and its slope do.
void StepControl::begin() {
  const FlowSettings& settings = steps_.settings;
  find_slope(~Bits{});
  const Vec probe = broadcast(kProbeLength);
  const Vec* const rates = evaluate(steps_.rates, time_at(probe), along_slope(probe));
  for (int i = 0; i < states_; ++i) moved_[i] = (span_ * rates[i] - slope_[i]) / probe;
  const Vec size = tolerance(norm_in_lanes(point_, states_)) / settings.relative_tolerance;
  const Vec slope = norm_in_lanes(slope_, states_), curvature = norm_in_lanes(moved_, states_);
  const Vec first = (slope + square_root(slope * slope + 2 * curvature * size)) / curvature;
  for (int lane = 0; lane < kLanes; ++lane) {
    const auto as_share = [&](double limit) {
      return limit > 0 ? limit / std::abs(span_[lane]) : INFINITY;
    };
    const double natural = has_slope_[lane] && first[lane] < 1 ? first[lane] : 1;
    const Switch ahead = courses_[lane].ahead;
    courses_[lane] =
        Course(std::min(std::max(natural, kProbeLength), as_share(settings.first_step)),
               as_share(settings.longest_step), settings.most_steps);
    courses_[lane].ahead = ahead;
  }
}

// Finds the first point along the slope that lies beyond the switch, and goes there.
void StepControl::hop(Bits lanes) {
  const Vec done = of_courses(&Course::done), rest = 1 - done;
  const Vec expected = of_courses([](const Course& course) { return course.ahead.distance; });
  const auto has_switched = [&](Vec length) {
    const Vec* const signals =
        evaluate(steps_.signals, time_at(done + length), along_slope(length));
    lookout_.take(Lookout::kProbe, signals, lanes);
    Bits found{};
    for (int lane = 0; lane < kLanes; ++lane)
      found[lane] =
          -(lanes[lane] && lookout_.has_switched_at_probe(lane, courses_[lane].ahead.signal));
    return found;
  };
  const auto inside = [&](Vec length) { return lanes ? (length < rest ? length : rest) : Vec{}; };
  Vec before{}, beyond = inside(expected + kFinestHop);
  Bits is_found = has_switched(beyond);
  for (int tries = 0; tries < kMostLongerHops && any_lane(lanes & ~is_found); ++tries) {
    before = is_found ? before : beyond;
    beyond = is_found ? beyond : inside(4 * beyond);
    is_found = has_switched(beyond);
  }
  for (Bits is_wide; any_lane(is_wide = is_found & (beyond - before > kFinestHop));) {
    const Vec middle = (before + beyond) / 2;
    const Bits is_beyond = has_switched(middle);
    beyond = (is_wide & is_beyond) ? middle : beyond;
    before = (is_wide & ~is_beyond) ? middle : before;
  }
  const Vec length = is_found ? beyond : inside(expected + kFinestHop);
  along_slope(length);
  for (int i = 0; i < results_; ++i) point_[i] = lanes ? moved_[i] : point_[i];
  int signals[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    signals[lane] = courses_[lane].ahead.signal;
    if (lanes[lane]) courses_[lane].hop(length[lane]);
  }
  find_slope(lanes & lanes_where(&Course::is_open));
  // A signal may leave its switch too slowly for a hop, which is then no use.
  for (int lane = 0; lane < kLanes; ++lane) {
    if (!lanes[lane] || is_found[lane]) continue;
    lookout_.forget_start(lane, signals[lane]);
    courses_[lane].ahead = {};
  }
}

Vec StepControl::combined(const radau::Combination& weights, int part, int entry) const {
  const Vec from = part == kSecondHalf ? stage(kFirstHalf, kStages - 1)[entry] : point_[entry];
  Vec sum{};
  for (int s = 0; s < kStages; ++s) sum += weights.of[s] * (stage(part, s)[entry] - from);
  return sum;
}

// The guess for its stages is in place.
void StepControl::solve_part(int part, Vec time, Vec size) {
  const Vec* const from = part == kSecondHalf ? stage(kFirstHalf, kStages - 1) : point_;
  inner_[1] = size;
  std::copy_n(from + results_, states_, inner_ + steps_.arguments() + kStages * carried_);
  const Vec* const found = evaluate(steps_.trial, time, from);
  std::copy_n(found, part_size_, stage(part, 0));
  for (int s = 0; s < kStages; ++s) {
    for (int i = carried_; i < results_; ++i) stage(part, s)[i] += from[i];
  }
}

// Returns the error, or NaN. A lane that is done takes empty steps, which converge at once.
Vec StepControl::try_step(Bits is_open, Vec length) {
  const Vec time = time_at(of_courses(&Course::done)), size = length * span_;
  Vec* const guess = inner_ + steps_.arguments();
  context_.failed = Bits{};
  // The slope may lead out of the model's domain.
  const Vec reach = has_stumbled_ ? Vec{} : length;
  for (int e = 0; e < kStages * carried_; ++e)
    guess[e] = point_[e / kStages] + radau::kTimes[e % kStages] * reach * slope_[e / kStages];
  solve_part(kWhole, time, size);
  if (!any_lane(is_open & ~context_.failed)) return broadcast(NAN);
  for (const int half : {0, 1}) {
    for (int s = 0; s < kStages; ++s) {
      const auto weights = radau::polynomial_at(radau::kSampleTimes[1 + half * kStages + s], false);
      for (int i = 0; i < carried_; ++i)
        guess[i * kStages + s] = point_[i] + combined(weights, kWhole, i);
    }
    solve_part(kFirstHalf + half, half ? time + size / 2 : time, size / 2);
  }
  return context_.failed ? broadcast(NAN) : error(length);
}

// In tolerances.
Vec StepControl::error(Vec length) {
  const Vec *const whole = stage(kWhole, kStages - 1), *const halves =
                                                           stage(kSecondHalf, kStages - 1);
  Vec most = 0.0 * norm_in_lanes(whole, results_) * norm_in_lanes(halves, results_);
  for (int i = 0; i < results_; ++i) {
    Vec miss = magnitude(whole[i] - halves[i]);
    if (i < states_ || i >= carried_) {
      // Where all is smooth, halving the step takes the defect to an eighth. What lies before the
      // first sample adds the same to both. The slope itself is only as good as the last step's.
      const Vec of_whole = length * slope_[i] - combined(kStartSlope, kWhole, i);
      const Vec of_half = length * slope_[i] - 2 * combined(kStartSlope, kFirstHalf, i);
      const Vec unseen = magnitude(8 * of_half - of_whole) / 7 - magnitude(of_whole) / 16 -
                         2 * length * defect_[i];
      miss = has_slope_ ? larger(miss, radau::kSampleTimes[1] * unseen) : miss;
      new_defect_[i] = magnitude(has_slope_ ? of_half : combined(kStartSlope, kFirstHalf, i));
    }
    miss /= tolerance(larger(magnitude(point_[i]), magnitude(halves[i])));
    most = miss > most ? miss : most;
  }
  const Vec allowed = kDirectionSlack * steps_.settings.relative_tolerance *
                      larger(norm_in_lanes(halves + results_, states_), broadcast(1));
  for (int i = results_; i < results_ + states_; ++i) {
    const Vec miss = magnitude(whole[i] - halves[i]) / allowed;
    most = ((miss > most) & (length > kShortestForDirection)) ? miss : most;
  }
  return most;
}

// Returns the lanes whose course it has changed.
Bits StepControl::look_out(Bits lanes, Vec length) {
  if (lookout_.is_idle() || !any_lane(lanes)) return Bits{};
  const Vec time = time_at(of_courses(&Course::done)), half = length * span_ / 2;
  for (int row = 1; row <= Lookout::kEnd; ++row) {
    const int part = (row - 1) / kStages, s = (row - 1) % kStages;
    const Vec at = (part ? time + half : time) + radau::kTimes[s] * half;
    lookout_.take(row, evaluate(steps_.signals, at, stage(kFirstHalf + part, s)), ~Bits{});
  }
  Bits is_changed = lanes & lookout_.suspicious();
  if (!any_lane(is_changed)) return is_changed;
  for (int i = 0; i < carried_; ++i)
    moved_[i] = point_[i] + scatter(i) * tolerance(magnitude(point_[i]));
  lookout_.take(Lookout::kProbe, evaluate(steps_.signals, time, moved_), ~Bits{});
  for (int lane = 0; lane < kLanes; ++lane) {
    if (!is_changed[lane]) continue;
    Course& course = courses_[lane];
    double reach = 0;
    const Switch found = lookout_.first_switch(lane, length[lane], !course.is_closing_in(), reach);
    if (found.signal >= 0) {
      course.close_in(found, reach);
    } else if (!lookout_.is_blurred(lane) || !course.look_closer()) {
      is_changed[lane] = 0;
    }
  }
  return is_changed;
}

void StepControl::record(Vec* to, int lane, double length) const {
  to[0][lane] = time_at(broadcast(courses_[lane].done()))[lane];
  to[1][lane] = length * span_[lane];
  to += 2;
  for (const Vec* from :
       {point_, stage(kFirstHalf, kStages - 1), stage(kSecondHalf, kStages - 1)}) {
    for (int i = 0; i < carried_; ++i) (*to++)[lane] = from[i][lane];
  }
}

void StepControl::keep(Bits lanes, Vec length) {
  const Vec inverse = 1 / length;
  for (int i = 0; i < results_; ++i) {
    slope_[i] = lanes ? 2 * inverse * combined(kEndSlope, kSecondHalf, i) : slope_[i];
    defect_[i] = lanes ? inverse * new_defect_[i] : defect_[i];
  }
  const Vec* const end = stage(kSecondHalf, kStages - 1);
  for (int i = 0; i < results_ + states_; ++i) point_[i] = lanes ? end[i] : point_[i];
  has_slope_ |= lanes;
}

Bits StepControl::integrate(Vec* history) {
  const Bits failed_before = context_.failed;
  Bits counts{}, is_open;
  begin();
  while (any_lane(is_open = lanes_where(&Course::is_open)) && context_.may_go_on(1)) {
    if (const Bits hops = lanes_where(&Course::wants_to_hop); any_lane(hops)) {
      hop(hops);
      continue;
    }
    const Vec length = is_open ? of_courses(&Course::length) : Vec{};
    const Vec errors = try_step(is_open, length);
    has_stumbled_ = errors != errors;
    is_open &= ~look_out(is_open & ~has_stumbled_, length);
    const Bits is_good = is_open & (errors <= 1);
    for (int lane = 0; lane < kLanes; ++lane) {
      Course& course = courses_[lane];
      if (is_open[lane] && !is_good[lane]) course.refuse(errors[lane]);
      if (!is_good[lane]) continue;
      if (history) record(history + counts[lane] * record_size(steps_), lane, length[lane]);
      course.accept(errors[lane]);
      lookout_.advance(lane, length[lane], course.ahead);
    }
    counts -= is_good;
    keep(is_good, length);
    if (const Bits stale = is_good & lanes_where(&Course::needs_new_slope); any_lane(stale))
      find_slope(stale);
  }
  const Bits is_lost = of_courses(&Course::done) < 1;
  context_.failed = failed_before | is_lost;
  return counts | is_lost;
}

}  // namespace pfm::evaluation
