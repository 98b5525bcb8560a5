// When a solve ends, and what is tried before it is given up.
#include <utility>

#include "ipm/loop.hpp"

namespace pfm::ipm {

bool Loop::is_acceptable() const {
  return main_.problem.final_error() <= std::max(options_.tol_acceptable, options_.tolerance);
}

void Loop::check_convergence() {
  const double error = main_.problem.final_error();
  const double objective = main_.current.values[rows_];
  const double change = iteration_ ? std::abs(objective - last_objective_) : 0;
  last_objective_ = objective;
  const bool has_settled =
      change <= options_.acceptable_obj_change_tol * std::max(1.0, std::abs(objective));
  acceptable_iterations_ = is_acceptable() && has_settled ? acceptable_iterations_ + 1 : 0;
  if (error <= options_.tolerance) {
    ask_judge(PFM_SUCCESS, false);
  } else if (options_.acceptable_iter > 0 && acceptable_iterations_ >= options_.acceptable_iter) {
    ask_judge(PFM_ACCEPTABLE, false);
  }
  if (!monitor_.has_ended() && acceptable_iterations_ > 0 &&
      (error < fallback_error_ || error <= options_.tolerance)) {
    fallback_error_ = error;
    main_.problem.copy(main_.current, fallback_);
  }
}

// The scaled problem is solved; the judge has the last word.
void Loop::ask_judge(pfm_status status, bool is_final) {
  publish();
  switch (judge_.rule(is_final, status == PFM_ACCEPTABLE, main_.problem.mu_target)) {
    case nlp::Ruling::kAccept:
      monitor_.end({status});
      break;
    case nlp::Ruling::kRescaled:
      adopt_new_scale();
      break;
    case nlp::Ruling::kGoOn:
      if (judge_.mu_factor() < 1) main_.set_mu(judge_.mu_factor() * main_.problem.mu);
      main_.problem.linearise(main_.current);
      break;
    case nlp::Ruling::kReject:
      monitor_.end({PFM_LINE_SEARCH_FAILED, PFM_ROUNDING});
  }
}

// The rows are constants, which hold or do not. Always false.
bool Loop::conclude_without_variables() {
  pfm_log_row row{};
  row.objective = main_.current.values[rows_];
  row.mu = options_.mu_init;
  for (int i = 0; i < rows_; ++i) {
    const nlp::Interval bounds = monitor_.bounds_of(i);
    const double value = main_.current.values[i];
    row.primal_infeasibility =
        std::max({row.primal_infeasibility, bounds.lower - value, value - bounds.upper});
  }
  if (monitor_.record(row)) {
    publish();
    monitor_.call_back(PFM_ITERATION);
  }
  return monitor_.end(
      {row.primal_infeasibility <= options_.constr_viol_tol ? PFM_SUCCESS : PFM_INFEASIBLE});
}

// Returns whether there is still a way to go on.
bool Loop::give_up(nlp::Ending ending) {
  if (fallback_error_ < nlp::kInfinity) {
    const bool is_solved = fallback_error_ <= options_.tolerance;
    is_restoring_ = false;
    fallback_error_ = nlp::kInfinity;
    std::swap(main_.current, fallback_);
    if (main_.problem.linearise(main_.current)) {
      ask_judge(is_solved ? PFM_SUCCESS : PFM_ACCEPTABLE, true);
    }
    return !monitor_.has_ended();
  }
  // A new scaling may help, or else new multipliers and an empty filter.
  const bool may_be_history = ending.status != PFM_INFEASIBLE && ending.cause != PFM_ROUNDING;
  if (scaler_.revise(phase().current.w) ||
      (may_be_history && !std::exchange(has_started_afresh_, true))) {
    if (is_restoring_)
      std::copy_n(restoration_.current.w.data(), variables_, main_.current.w.data());
  } else {
    if (ending.status != PFM_INFEASIBLE) return monitor_.end(ending);
    publish();
    if (!restarts_.propose(iteration_, main_.trial.w)) return monitor_.end(ending);
    std::copy_n(main_.trial.w.data(), variables_, main_.current.w.data());
  }
  if (monitor_.has_ended()) return false;
  is_restoring_ = false;
  main_.problem.read_bounds();
  if (!start_cold()) return false;
  main_.begin();
  return true;
}

// Writes the iterate in the new scaling. With mu scaled as the objective is, it solves its barrier
// problem just as well as before.
bool Loop::adopt_new_scale() {
  const nlp::Scale &before = scaler_.previous(), &after = model_.scale();
  const double objective = after.objective / before.objective;
  BarrierProblem& problem = main_.problem;
  Iterate& point = main_.current;
  const auto factor_on = [&](int j) {
    const int place = problem.place_of(j);
    return place < rows_ ? after.rows[place] / before.rows[place] : 1;
  };
  problem.read_bounds();
  for (int i = 0; i < rows_; ++i) point.y[i] *= objective * before.rows[i] / after.rows[i];
  const Bounds& bounds = problem.bounds();
  for (int j = variables_; j < problem.size(); ++j) point.w[j] *= factor_on(j);
  for (int b = 0; b < bounds.count; ++b) {
    const int j = bounds.variable[b];
    point.z[b] *= objective / factor_on(j);
    point.gap[b] *= factor_on(j);
    // The bounds may now be widened by less.
    const double gap = bounds.sign[b] * (point.w[j] - bounds.value[b]);
    if (gap > 0) {
      point.gap[b] = gap;
    } else {
      const nlp::Interval interval = problem.interval_of(j);
      point.gap[b] = std::min(point.gap[b], (interval.upper - interval.lower) / 2);
      point.w[j] = bounds.value[b] + bounds.sign[b] * point.gap[b];
    }
  }
  problem.mu = std::max(objective * problem.mu, least_mu());
  problem.sum_up(point);
  main_.begin();
  acceptable_iterations_ = 0;
  fallback_error_ = nlp::kInfinity;
  return problem.linearise(point);
}

}  // namespace pfm::ipm
