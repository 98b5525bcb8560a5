#include "ipm/real_time.hpp"

#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr int kMostHoldingSolves = 3;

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

void RealTime::forget() {
  update_plan();
  quadratic_.forget();
  is_prepared_ = is_continuing_ = false;
}

void RealTime::prepare(pfm_solve& plan, int most_steps) {
  plan_ = &plan;
  plan.max_wall_time = nlp::kInfinity;
  monitor_.resume(plan);
  system_.begin_solve(plan.lower, plan.upper, std::exchange(is_continuing_, true));
  system_.accept_rough_steps();
  for (int place = rows_; place < rows_ + variables_; ++place)
    quadratic_.x[place - rows_] =
        std::min(std::max(plan.values[place], plan.lower[place]), plan.upper[place]);
  for (const int state : horizon_.states) quadratic_.x[state - rows_] = plan.values[state];
  has_response_ = false;
  is_prepared_ = quadratic_.linearise(horizon_.holders) && quadratic_.improve(most_steps);
  find_control_limits();
  trust_ = is_prepared_ && quadratic_.steps() > 1 ? quadratic_.trusted_share() : 1;
  if (is_prepared_) quadratic_.publish({}, 0, trust_, plan.values, plan.multipliers);

  const nlp::Ending ending = is_prepared_ ? nlp::Ending{PFM_SUCCESS} : monitor_.ending();
  plan.status = ending.status;
  plan.cause = ending.cause;
  plan.culprit_row = ending.row;
  plan.culprit_variable = ending.variable;
  plan.log_size = quadratic_.steps();
}

// From their own bounds, and from the rows that have one control and nothing else.
void RealTime::find_control_limits() {
  for (int c = 0; c < horizon_.controls.size(); ++c) {
    control_lower_[c] = plan_->lower[horizon_.controls[c]];
    control_upper_[c] = plan_->upper[horizon_.controls[c]];
  }
  for (const Entry row : control_rows_) {
    const double slope = model_.jacobian()[row.index] / model_.scale().rows[row.other];
    const double offset =
        plan_->values[row.other] - slope * quadratic_.x[horizon_.controls[row.column] - rows_];
    if (slope == 0 || !is_prepared_) continue;
    const nlp::Interval bounds = monitor_.bounds_of(row.other);
    const double a = (bounds.lower - offset) / slope, b = (bounds.upper - offset) / slope;
    double &lower = control_lower_[row.column], &upper = control_upper_[row.column];
    lower = std::clamp(std::min(a, b), lower, upper);
    upper = std::clamp(std::max(a, b), lower, upper);
  }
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
  for (const Entry own : in_rows_) residual_[own.other] += jacobian[own.index] * change(own.column);
  for (const Entry own : in_hessian_)
    gradient_[own.other] += hessian[own.index] * change(own.column);
  for (const int j : system_.fixed_variables()) gradient_[j] = 0;
  system_.solve_roughly({gradient_, residual_}, {response_x_, response_y_});

  has_response_ = max_norm(state, horizon_.states.size()) + max_norm(response_x_, variables_) +
                      max_norm(response_y_, rows_) <
                  nlp::kInfinity;
  if (!has_response_) return read_control(control), false;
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

void RealTime::read_control(double* control) const {
  for (int c = 0; c < horizon_.controls.size(); ++c)
    control[c] =
        std::clamp(plan_->values[horizon_.controls[c]], control_lower_[c], control_upper_[c]);
}

}  // namespace pfm::ipm
