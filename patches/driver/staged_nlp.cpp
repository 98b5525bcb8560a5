#include "driver/staged_nlp.hpp"

namespace pfm::patch {

StagedNlp::StagedNlp(nlp::Model& model, kkt::Placement& placement,
                     const PatchedRecursion& recursion, nlp::Monitor& monitor,
                     const nlp::Options& options)
    : model_(model),
      placement_(placement),
      problem_(placement.problem),
      recursion_(recursion),
      monitor_(monitor),
      options_(options),
      dims_(problem_.variables(), problem_.rows(), problem_.slacks()),
      guess_(problem_.variables()),
      target_(problem_.rows()),
      row_scale_(problem_.rows()),
      x_(model.variables()),
      multipliers_(model.rows()),
      entries_(std::max(problem_.jacobian_size(), problem_.hessian_size())) {
  for (const int owner : placement.variable_owner) require(owner >= 0);
}

void StagedNlp::read_guess(double push) {
  double* const values = monitor_.request().values;
  for (int place = model_.rows(); place < places(); ++place) {
    values[place] =
        nlp::push_inside(values[place], monitor_.bounds_of(place), push, options_.bound_frac);
  }
}

void StagedNlp::begin() {
  const double* const x = monitor_.request().values + model_.rows();
  for (int i = 0; i < problem_.variables(); ++i) {
    guess_[i] = placement_.variable_source[i] < 0 ? 0 : x[placement_.variable_source[i]];
  }
  go_on_if(model_.check_derivatives(x));
  const double* const factors = placement_.row_factors(model_.jacobian());
  for (int r = 0; r < problem_.rows(); ++r) {
    if (only_carries(r)) continue;
    const int place = placement_.row_source[r];
    row_scale_[r] = place < model_.rows() ? factors[r] * model_.scale().rows[place] : 1;
    target_[r] = r < problem_.rows() - problem_.slacks() ? monitor_.bounds_of(place).lower : 0;
  }
  objective_scale_ = model_.scale().objective;
  has_begun_ = true;
}

const double* StagedNlp::in_users_order(const Vector& x) {
  write_variables(x.data(), x_.data());
  return x_.data();
}

int StagedNlp::eval_constr_jac(const Info&, const Vector& x, const Vector&, Jacobian& jacobian) {
  go_on_if(model_.check_derivatives(in_users_order(x)));
  placement_.place_jacobian(model_.jacobian(), entries_.data());
  recursion_.write(entries_.data(), jacobian);
  return 0;
}

int StagedNlp::eval_objective_gradient(const Info&, double objective_weight, const Vector& x,
                                       const Vector&, Vector& gradient, Vector& slack_gradient) {
  go_on_if(model_.check_derivatives(in_users_order(x)));
  gradient = 0.0;
  double* const out = gradient.data();
  for (int j = 0; j < model_.variables(); ++j) {
    out[placement_.variable_owner[j]] = objective_weight * model_.gradient()[j];
  }
  slack_gradient = 0.0;
  return 0;
}

int StagedNlp::eval_lag_hess(const Info&, double objective_weight, const Vector& x, const Vector&,
                             const Vector& multipliers, Hessian& hessian) {
  const double* const y = multipliers.data();
  for (int r = 0; r < problem_.rows(); ++r) {
    const int place = placement_.row_source[r];
    if (place >= 0 && place < model_.rows())
      multipliers_[place] = y[r] * row_scale_[r] / model_.scale().rows[place];
  }
  go_on_if(model_.evaluate_hessian(in_users_order(x), objective_weight, multipliers_.data()));
  placement_.place_hessian(model_.hessian(), entries_.data());
  recursion_.write(entries_.data(), hessian);
  return 0;
}

int StagedNlp::eval_constraint_violation(const Info&, const Vector& x, const Vector& slacks,
                                         Vector& residuals) {
  go_on_if(monitor_.check_clock() && model_.evaluate_values(in_users_order(x)));
  const int count = problem_.rows(), first_slack_row = count - problem_.slacks();
  double* const out = residuals.data();
  for (int r = 0; r < count; ++r) {
    const int place = placement_.row_source[r];
    const double value = place < 0               ? 0
                         : place < model_.rows() ? model_.values()[place]
                                                 : x_[place - model_.rows()];
    out[r] = row_scale_[r] * (value - target_[r]);
  }
  const double* const s = slacks.data();
  for (int r = first_slack_row; r < count; ++r) out[r] -= s[r - first_slack_row];
  // Some of the line search's comparisons let NaN through, but none lets infinity through.
  if (pfm::max_norm(out, count) == nlp::kInfinity) {
    std::replace_if(
        out, out + count, [](double value) { return std::isnan(value); }, nlp::kInfinity);
  }
  return 0;
}

int StagedNlp::eval_objective(const Info&, double objective_weight, const Vector& x, const Vector&,
                              double& objective) {
  go_on_if(model_.evaluate_values(in_users_order(x)));
  objective = objective_weight * objective_scale_ * model_.values()[model_.rows()];
  return 0;
}

int StagedNlp::get_bounds(const Info&, Vector& lower, Vector& upper) {
  // Fatrop also asks while it is being built, before there is a request.
  for (int i = 0, r = problem_.rows() - problem_.slacks(); has_begun_ && i < lower.m(); ++i, ++r) {
    const nlp::Interval bounds = model_.widened(placement_.row_source[r], row_scale_[r], options_);
    lower(i) = bounds.lower;
    upper(i) = bounds.upper;
  }
  return 0;
}

int StagedNlp::get_initial_primal(const Info&, Vector& x) {
  std::copy(guess_.begin(), guess_.end(), x.data());
  return 0;
}

void StagedNlp::apply_jacobian_s_transpose(const Info& info, const Vector& multipliers,
                                           double alpha, const Vector& y, Vector& out) {
  const double *from = y.data(), *rows = multipliers.data();
  double* to = out.data();
  for (int i = 0; i < problem_.slacks(); ++i) {
    to[i] = alpha * from[i] - rows[info.offset_g_eq_slack + i];
  }
}

void StagedNlp::apply_retraction(const Info&, const Vector& x, const Vector& step, double alpha,
                                 Vector& next) {
  const double *from = x.data(), *direction = step.data();
  double* to = next.data();
  for (int i = 0; i < problem_.variables(); ++i) to[i] = from[i] + alpha * direction[i];
}

void StagedNlp::read_multipliers(const double* from, double* to) const {
  for (int r = 0; r < problem_.rows(); ++r) {
    to[r] = only_carries(r) ? 0 : from[placement_.row_source[r]] * objective_scale_ / row_scale_[r];
  }
}

void StagedNlp::write_variables(const double* x, double* to) const {
  for (int j = 0; j < model_.variables(); ++j) to[j] = x[placement_.variable_owner[j]];
}

void StagedNlp::publish(const double* x, const double* multipliers) {
  pfm_solve& request = monitor_.request();
  const int rows = model_.rows();
  if (x) write_variables(x, request.values + rows);
  std::fill_n(request.multipliers, places(), 0.0);
  for (int r = 0; multipliers && r < problem_.rows(); ++r) {
    if (only_carries(r)) continue;
    request.multipliers[placement_.row_source[r]] =
        multipliers[r] * row_scale_[r] / objective_scale_;
  }
  std::fill_n(request.values, rows, NAN);
  request.objective = NAN;
  if (!model_.evaluate_values(request.values + rows)) return;
  std::copy_n(model_.values(), rows, request.values);
  request.objective = model_.values()[rows];
}

}  // namespace pfm::patch
