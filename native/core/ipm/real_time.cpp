#include "ipm/real_time.hpp"

#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr int kMostHoldingSolves = 3;
constexpr double kLargestControl = 1e300;  // keeps one finite between bounds that are both infinite

int index_of(Span<int> places, int place) {
  const int* const found = std::find(places.begin(), places.end(), place);
  return found == places.end() ? -1 : static_cast<int>(found - places.begin());
}

}  // namespace

RealTime::RealTime(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor,
                   const Options& options, const Horizon& horizon)
    : model_(model),
      system_(system),
      monitor_(monitor),
      horizon_(horizon),
      variables_(model.variables()),
      rows_(model.rows()),
      quadratic_(model, system, monitor, options),
      next_states_(model.arena(), horizon.states.size()) {
  const auto make = [&](int count, auto&... all) {
    ((all = Buffer<double>(model.arena(), count)), ...);
  };
  make(variables_, gradient_, response_x_, mend_x_);
  make(rows_, residual_, response_y_, mend_y_);
  make(horizon.controls.size(), control_, control_lower_, control_upper_);
  make(horizon.states.size(), state_);
  for (const int state : horizon.states) {
    const int move = index_of(horizon.moves_to, state);
    if (move >= 0) next_states_.push_back(horizon.moves_from[move]);
  }
  find_entries();
  make(control_rows_.size(), row_slope_, row_offset_);
}

void RealTime::find_entries() {
  Arena& arena = model_.arena();
  const nlp::Sparsity &jacobian = model_.jacobian_sparsity(), &hessian = model_.hessian_sparsity();
  const Buffer<int> state_after(arena, variables_);  // 0 unless a bound holds it
  for (int s = 0; s < horizon_.states.size(); ++s) {
    if (horizon_.holders[s] >= rows_) state_after[horizon_.states[s] - rows_] = s + 1;
  }
  const auto list = [&](auto find) {
    int count = 0;
    find([&](Entry) { ++count; });
    List<Entry> entries(arena, count);
    find([&](Entry entry) { entries.push_back(entry); });
    return entries;
  };
  in_rows_ = list([&](auto add) {
    for (int e = 0; e < jacobian.size(); ++e) {
      if (const int after = state_after[jacobian.col[e]]) add({after - 1, jacobian.row_of(e), e});
    }
  });
  in_hessian_ = list([&](auto add) {
    for (int i = 0; i < variables_; ++i) {
      for (int e = hessian.start[i]; e < hessian.start[i + 1]; ++e) {
        const int j = hessian.col[e];
        if (state_after[i] && !state_after[j]) add({state_after[i] - 1, j, variables_ + e});
        if (state_after[j] && !state_after[i]) add({state_after[j] - 1, i, variables_ + e});
      }
    }
  });
  control_rows_ = list([&](auto add) {
    for (int i = 0; i < rows_; ++i) {
      const int e = jacobian.start[i];
      if (jacobian.start[i + 1] != e + 1) continue;
      if (const int c = index_of(horizon_.controls, rows_ + jacobian.col[e]); c >= 0)
        add({c, i, e});
    }
  });
}

void RealTime::move_to(pfm_solve& plan) {
  plan_ = &plan;
  monitor_.resume(plan);
  for (int place = rows_; place < rows_ + variables_; ++place)
    quadratic_.x[place - rows_] =
        std::min(std::max(plan.values[place], plan.lower[place]), plan.upper[place]);
  for (const int state : horizon_.states) quadratic_.x[state - rows_] = plan.values[state];
  has_response_ = false;
}

void RealTime::prepare(pfm_solve& plan, int most_steps, Quadratic::Course& course, bool goes_on) {
  move_to(plan);
  system_.begin_solve(plan.lower, plan.upper, goes_on);
  system_.accept_rough_steps();
  quadratic_.follow(course);
  const bool is_prepared = quadratic_.linearise(horizon_.holders) && quadratic_.improve(most_steps);
  if (is_prepared) {
    course = quadratic_.course();
    fit_control_rows();
    trust_ = quadratic_.steps() > 1 ? quadratic_.trusted_share() : 1;
    quadratic_.publish({}, 0, trust_, plan.values, plan.multipliers);
  }
  const nlp::Ending ending = is_prepared ? nlp::Ending{PFM_SUCCESS} : monitor_.ending();
  plan.status = ending.status;
  plan.cause = ending.cause;
  plan.culprit_row = ending.row;
  plan.culprit_variable = ending.variable;
  plan.log_size = quadratic_.steps();
}

void RealTime::measure_control_rows(pfm_solve& plan) {
  move_to(plan);
  for (const int place : horizon_.controls) {
    if (!std::isfinite(quadratic_.x[place - rows_])) quadratic_.x[place - rows_] = 0;
  }
  if (model_.renew() && model_.evaluate_derivatives(quadratic_.x)) fit_control_rows();
}

// A row that cannot be evaluated keeps its last line.
void RealTime::fit_control_rows() {
  for (int r = 0; r < control_rows_.size(); ++r) {
    const Entry row = control_rows_[r];
    const double slope = model_.jacobian()[row.index] / model_.scale().rows[row.other];
    const double offset =
        model_.values()[row.other] - slope * quadratic_.x[horizon_.controls[row.column] - rows_];
    if (std::isfinite(offset)) row_slope_[r] = slope, row_offset_[r] = offset;
  }
}

bool RealTime::limit_controls(const pfm_solve& plan) {
  bool is_valid = true;
  for (int c = 0; c < horizon_.controls.size(); ++c) {
    const double lower = plan.lower[horizon_.controls[c]], upper = plan.upper[horizon_.controls[c]];
    is_valid &= nlp::Interval{lower, upper}.is_valid();
    control_lower_[c] = std::min({lower, upper, kLargestControl});
    control_upper_[c] = std::max({lower, upper, -kLargestControl});
  }
  for (int r = 0; r < control_rows_.size(); ++r) {
    const Entry row = control_rows_[r];
    const nlp::Interval bounds = nlp::read_interval(plan.lower[row.other], plan.upper[row.other]);
    is_valid &= bounds.is_valid();
    if (row_slope_[r] == 0 || !bounds.is_valid()) continue;
    const double a = (bounds.lower - row_offset_[r]) / row_slope_[r];
    const double b = (bounds.upper - row_offset_[r]) / row_slope_[r];
    double &lower = control_lower_[row.column], &upper = control_upper_[row.column];
    lower = std::clamp(std::min(a, b), lower, upper);
    upper = std::clamp(std::max(a, b), lower, upper);
  }
  return is_valid;
}

bool RealTime::feedback(const double* state, double* control) {
  std::fill_n(gradient_.data(), variables_, 0.0);
  std::fill_n(residual_.data(), rows_, 0.0);
  const double *const jacobian = model_.jacobian(), *const hessian = model_.hessian();
  const auto change = [&](int s) { return state[s] - quadratic_.x[horizon_.states[s] - rows_]; };
  for (int s = 0; s < horizon_.states.size(); ++s) {
    if (const int row = horizon_.holders[s]; row < rows_)
      residual_[row] = -jacobian[model_.jacobian_sparsity().start[row]] * change(s);
  }
  for (const Entry entry : in_rows_)
    residual_[entry.other] += jacobian[entry.index] * change(entry.column);
  for (const Entry entry : in_hessian_)
    gradient_[entry.other] += hessian[entry.index] * change(entry.column);
  for (const int j : system_.fixed_variables()) gradient_[j] = 0;
  system_.solve_roughly({gradient_, residual_}, {mend_x_, mend_y_});
  const double size = max_norm(state, horizon_.states.size()) + max_norm(mend_x_, variables_) +
                      max_norm(mend_y_, rows_);
  if (!(size < nlp::kInfinity) || !limit_controls(*plan_)) return false;

  std::swap(response_x_, mend_x_);
  std::swap(response_y_, mend_y_);
  has_response_ = true;
  std::copy_n(state, horizon_.states.size(), state_.data());
  for (int c = 0; c < horizon_.controls.size(); ++c) {
    const int place = horizon_.controls[c];
    control[c] = control_[c] = std::clamp(planned(place) + response_x_[place - rows_],
                                          control_lower_[c], control_upper_[c]);
  }
  return true;
}

// The plan takes only as much of the response as its bounds allow. The next preparation does the
// rest, but it needs the state that the given controls really lead to.
void RealTime::update_plan() {
  if (!std::exchange(has_response_, false)) return;
  const kkt::Vector response{response_x_, response_y_};
  double* const values = plan_->values;
  quadratic_.publish(response, quadratic_.room_for(response), trust_, values, plan_->multipliers);
  hold_controls();
  for (const int place : next_states_) values[place] = planned(place) + response_x_[place - rows_];
  for (int s = 0; s < horizon_.states.size(); ++s) values[horizon_.states[s]] = state_[s];
  for (int c = 0; c < horizon_.controls.size(); ++c) values[horizon_.controls[c]] = control_[c];
}

// Pushes the response towards the controls that were given, where their bounds cut them off.
void RealTime::hold_controls() {
  std::fill_n(gradient_.data(), variables_, 0.0);
  std::fill_n(residual_.data(), rows_, 0.0);
  for (int done = 0; done < std::min(horizon_.controls.size(), kMostHoldingSolves); ++done) {
    double excess = 0, reach = 0;
    for (int c = 0; c < horizon_.controls.size(); ++c) {
      const int place = horizon_.controls[c], j = place - rows_;
      gradient_[j] = planned(place) + response_x_[j] - control_[c];
    }
    for (const int j : system_.fixed_variables()) gradient_[j] = 0;
    for (const int place : horizon_.controls)
      excess += gradient_[place - rows_] * gradient_[place - rows_];
    if (excess == 0) return;
    system_.solve_roughly({gradient_, residual_}, {mend_x_, mend_y_});
    for (const int place : horizon_.controls)
      reach -= gradient_[place - rows_] * mend_x_[place - rows_];
    if (!(reach > 0 && excess / reach < nlp::kInfinity)) return;
    advance(response_x_, excess / reach, mend_x_, variables_, response_x_);
  }
}

void RealTime::read_control(const pfm_solve& plan, double* control) {
  limit_controls(plan);
  for (int c = 0; c < horizon_.controls.size(); ++c) {
    const double planned = plan.values[horizon_.controls[c]];
    control[c] =
        std::clamp(std::isfinite(planned) ? planned : 0, control_lower_[c], control_upper_[c]);
  }
}

}  // namespace pfm::ipm
