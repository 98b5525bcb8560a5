#include "nlp/judge.hpp"

namespace pfm::nlp {
namespace {

// The stated limits are loose, so the solve goes on towards this many tolerances while it gains.
constexpr double kGoal = 100;
constexpr double kLooseStationarity = 1e-4, kRoundedUlps = 4;
constexpr int kStallsWithinLimits = 2, kStallsBeyondLimits = 15;

// The largest ratio of a residual to what it may be. NaN gives infinity.
double excess(const pfm_residuals& found, const pfm_residuals& allowed) {
  const double ratios[] = {found.violation / allowed.violation,
                           found.stationarity / allowed.stationarity,
                           found.complementarity / allowed.complementarity};
  return max_norm(ratios, 3);
}

}  // namespace

Judge::Judge(Model& model, Scaler& scaler, Monitor& monitor, const Options& options)
    : model_(model),
      scaler_(scaler),
      monitor_(monitor),
      options_(options),
      stationarity_(model.arena(), model.variables()),
      allowed_(model.arena(), model.variables()),
      weights_(model.arena(), model.rows()) {}

void Judge::begin() {
  least_excess_ = kInfinity;
  stalls_ = 0;
  has_accepted_ = false;
}

pfm_residuals Judge::measure() {
  const pfm_solve& point = monitor_.request();
  const int rows = model_.rows(), variables = model_.variables();
  if (!std::isfinite(point.objective) || !model_.evaluate_derivatives(point.values + rows)) {
    return {NAN, NAN, NAN};
  }
  const Scale& scale = model_.scale();
  const double unscale = 1 / scale.objective;
  for (int i = 0; i < rows; ++i) weights_[i] = point.multipliers[i] / scale.rows[i];
  for (int j = 0; j < variables; ++j) {
    stationarity_[j] = unscale * model_.gradient()[j] + point.multipliers[rows + j];
  }
  model_.jacobian_sparsity().add_transposed(model_.jacobian(), weights_.data(),
                                            stationarity_.data());
  unexcused_violation_ = 0;
  pfm_residuals found{0, max_norm(stationarity_.data(), variables), 0};
  for (int place = 0; place < rows + variables; ++place) {
    const Interval bounds = monitor_.bounds_of(place);
    if (bounds.is_free()) continue;
    const double value = point.values[place], multiplier = point.multipliers[place];
    if (!std::isfinite(value)) return {NAN, NAN, NAN};
    const double violation = std::max(bounds.lower - value, value - bounds.upper);
    found.violation = std::max(found.violation, violation);
    if (violation > unexcused_violation_) {
      const Interval wide = bounds.is_equality() ? bounds : widened(bounds, 1, options_);
      unexcused_violation_ =
          std::max({unexcused_violation_, wide.lower - value, value - wide.upper});
    }
    if (bounds.is_equality()) continue;
    const double gap = multiplier > 0 ? bounds.upper - value : value - bounds.lower;
    if (gap < kInfinity) {
      found.complementarity = std::max(found.complementarity, std::abs(multiplier) * gap);
    } else {  // it pushes against a bound that is not there
      found.stationarity = std::max(found.stationarity, std::abs(multiplier));
    }
  }
  return found;
}

// dual_inf_tol must allow for steep problems, so alone it would let much pass. After measure(),
// this holds each entry against the terms that it sums, and against what the rounding of x does to
// them.
bool Judge::is_stationary_but_for_rounding() {
  const pfm_solve& point = monitor_.request();
  const int rows = model_.rows(), variables = model_.variables();
  const double* const x = point.values + rows;
  const double scale = model_.scale().objective;
  for (int i = 0; i < rows; ++i) weights_[i] *= scale;
  if (!model_.evaluate_derivatives(x) || !model_.evaluate_hessian(x, 1, weights_.data()))
    return false;

  const double share = std::max(kLooseStationarity, options_.tol_acceptable);
  for (int j = 0; j < variables; ++j)
    allowed_[j] = share * std::max(scale, std::abs(model_.gradient()[j]));
  const Sparsity &jacobian = model_.jacobian_sparsity(), &hessian = model_.hessian_sparsity();
  for (int i = 0; i < rows; ++i) {
    for (int e = jacobian.start[i]; e < jacobian.start[i + 1]; ++e) {
      double& allowed = allowed_[jacobian.col[e]];
      allowed = std::max(allowed, share * std::abs(weights_[i] * model_.jacobian()[e]));
    }
  }
  const auto rounding = [&](int entry, int j) {
    const double size = std::abs(x[j]);
    return kRoundedUlps * std::abs(model_.hessian()[entry]) *
           (std::nextafter(size, kInfinity) - size);
  };
  for (int i = 0; i < variables; ++i) {
    allowed_[i] += rounding(i, i);
    for (int e = hessian.start[i]; e < hessian.start[i + 1]; ++e) {
      allowed_[i] += rounding(variables + e, hessian.col[e]);
      allowed_[hessian.col[e]] += rounding(variables + e, i);
    }
  }
  for (int j = 0; j < variables; ++j) {
    if (scale * std::abs(stationarity_[j]) > allowed_[j]) return false;
  }
  return true;
}

Ruling Judge::rule(bool is_final, bool is_content, double mu_target) {
  pfm_solve& point = monitor_.request();
  pfm_residuals found = point.residuals = measure();
  if (mu_target > 0) found.complementarity = std::max(found.complementarity - mu_target, 0.0);
  const auto limit = [&](double usual, double acceptable) {
    return is_content && acceptable > 0 ? acceptable : usual;
  };
  const pfm_residuals limits{limit(options_.constr_viol_tol, options_.acceptable_constr_viol_tol),
                             limit(options_.dual_inf_tol, options_.acceptable_dual_inf_tol),
                             limit(options_.compl_inf_tol, options_.acceptable_compl_inf_tol)};
  const double near = kGoal * options_.tolerance;
  const pfm_residuals goal{std::min(near, limits.violation), std::min(near, limits.stationarity),
                           std::min(near, limits.complementarity)};
  const double off_goal =
      excess({unexcused_violation_, found.stationarity, found.complementarity}, goal);
  if (off_goal > 1 && scaler_.revise(point.values + model_.rows())) {
    begin();
    return Ruling::kRescaled;
  }
  stalls_ = off_goal < least_excess_ / 2 ? 0 : stalls_ + 1;
  least_excess_ = std::min(least_excess_, off_goal);
  const bool is_within_limits =
      excess(found, limits) <= 1 &&
      (found.stationarity <= std::max(kLooseStationarity, goal.stationarity) ||
       is_stationary_but_for_rounding());
  has_accepted_ = is_within_limits &&
                  (off_goal <= 1 || is_final || is_content || stalls_ >= kStallsWithinLimits);
  if (has_accepted_) return Ruling::kAccept;
  const double ratio = goal.complementarity / found.complementarity;
  mu_factor_ = ratio < 1 ? std::max(ratio / 10, 1e-4) : 1;
  const bool is_hopeless = is_final && found.complementarity <= limits.complementarity;
  return is_hopeless || stalls_ >= kStallsBeyondLimits ? Ruling::kReject : Ruling::kGoOn;
}

int Judge::most_violated_row() const {
  const pfm_solve& point = monitor_.request();
  int worst = -1;
  double largest = options_.tolerance;
  for (int i = 0; i < model_.rows(); ++i) {
    const double value = point.values[i];
    const double violation = std::max(point.lower[i] - value, value - point.upper[i]);
    if (violation > largest) {
      largest = violation;
      worst = i;
    }
  }
  return worst;
}

// On request: no variable beyond its bounds, and no multiplier on a bound that is far away.
void Judge::tidy_point() {
  if (!options_.honor_original_bounds && options_.inactive_margin == 0) return;
  const pfm_solve& point = monitor_.request();
  for (int place = 0; place < model_.rows() + model_.variables(); ++place) {
    const double lower = point.lower[place], upper = point.upper[place];
    double &value = point.values[place], &multiplier = point.multipliers[place];
    if (options_.honor_original_bounds && place >= model_.rows())
      value = std::clamp(value, lower, upper);
    if (options_.inactive_margin > 0 &&
        (multiplier > 0 ? upper - value : value - lower) > options_.inactive_margin)
      multiplier = 0;
  }
}

void Judge::conclude() {
  pfm_solve& request = monitor_.request();
  if (!has_accepted_) request.residuals = measure();
  tidy_point();
  if (request.parameter_multipliers) {
    const double started = now();
    model_.find_parameter_multipliers(request.values + model_.rows(), request.multipliers,
                                      request.parameter_multipliers);
    request.sweep = {now() - started, 1};
  }
  const Ending ending = monitor_.ending();
  request.status = ending.status;
  request.cause = ending.cause;
  request.culprit_row = ending.status == PFM_INVALID_NUMBER ? ending.row : most_violated_row();
  request.culprit_variable = ending.variable;
  request.counters.rescalings = scaler_.revisions();
  model_.report(request.counters);
}

}  // namespace pfm::nlp
