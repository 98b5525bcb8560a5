#include "bridge/staged_nlp.hpp"

#include <stdexcept>

namespace pfm::bridge {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNoBound = 1e19;  // as in Ipopt, whose users write 1e20 for infinity
constexpr double kWarmPush = 1e-9;

// A guess strictly inside the bounds stays there, so the model may be undefined outside them.
double push_inside(double value, double lower, double upper, double push, double fraction) {
  const auto margin = [&](double bound) {
    return std::min(push * std::max(1.0, std::abs(bound)), fraction * (upper - lower));
  };
  if (upper < kInfinity) value = std::min(value, upper - margin(upper));
  if (lower > -kInfinity) value = std::max(value, lower + margin(lower));
  return value;
}

evaluation::LinearMap part_of(const pfm_model& model, const pfm_map& map, int first, int count) {
  return {map, first, first + count, static_cast<int>(model.memory_size) - 1, model.memory_size};
}

int first_invalid(const double* values, int count) {
  if (max_norm(values, count) < kInfinity) return -1;
  return std::find_if(values, values + count, [](double v) { return !std::isfinite(v); }) - values;
}

}  // namespace

StagedNlp::StagedNlp(const pfm_model& model, Backend& backend, Monitor& monitor)
    : backend_(backend),
      problem_(backend.problem()),
      monitor_(monitor),
      dims_(problem_.variables(), problem_.rows(), problem_.slacks()),
      variables_(model.variables),
      rows_(model.rows),
      memory_(model.memory),
      uses_callback_(model.uses_callback),
      program_(model),
      value_map_(part_of(model, model.values, 0, rows_ + 1)),
      jacobian_map_(part_of(model, model.jacobian, 0, problem_.jacobian_size())),
      gradient_map_(part_of(model, model.jacobian, problem_.jacobian_size(), problem_.variables())),
      hessian_map_(part_of(model, model.hessian, 0, problem_.hessian_size())),
      variable_source_(evaluation::checked_indices(model.variable_source, -1, variables_)),
      variable_owner_(evaluation::checked_indices(model.variable_owner, 0, problem_.variables())),
      row_source_(evaluation::checked_indices(model.row_source, -1, rows_ + variables_)),
      base_scale_(model.row_scale.data, model.row_scale.data + model.row_scale.size),
      guess_(problem_.variables()),
      values_(rows_ + 1),
      target_(problem_.rows()),
      row_scale_(base_scale_),
      extra_scale_(problem_.rows()),
      row_size_(problem_.rows()),
      scratch_(std::max(problem_.jacobian_size(), problem_.variables())) {
  if (model.memory_size < variables_ + rows_ + 1 ||
      model.variable_source.size != problem_.variables() ||
      model.variable_owner.size != variables_ || model.row_source.size != problem_.rows() ||
      model.row_scale.size != problem_.rows()) {
    throw std::invalid_argument("the model does not fit the stages");
  }
}

void StagedNlp::register_options(fatrop::OptionRegistry& registry) {
  registry.register_option("bound_push", &StagedNlp::set_bound_push, this);
  registry.register_option("bound_frac", &StagedNlp::set_bound_fraction, this);
  registry.register_option("scaling", &StagedNlp::set_scaling, this);
}

void StagedNlp::begin(const pfm_solve& request) {
  request_ = &request;
  objective_timer_ = constraints_timer_ = gradient_timer_ = jacobian_timer_ = hessian_timer_ = {};
  has_values_ = has_derivatives_ = rows_are_scaled_ = false;
  objective_scale_ = 1;
  row_scale_ = base_scale_;
  const double push = request.warm_start ? kWarmPush : bound_push_;
  for (int i = 0; i < problem_.variables(); ++i) {
    const int j = rows_ + variable_source_[i];
    guess_[i] = j < rows_ ? 0
                          : push_inside(request.values[j], request.lower[j], request.upper[j], push,
                                        bound_fraction_);
  }
  for (int r = 0; r < problem_.rows() - problem_.slacks(); ++r) {
    target_[r] = only_carries(r) ? 0 : request.lower[row_source_[r]];
  }
}

void StagedNlp::prepare() {
  move_to(guess_.data());
  run(PFM_PREPARE);
  {
    const Timed timed(constraints_timer_);
    evaluate_values();
  }
  for (const int source : row_source_) {
    if (source >= 0 && source < rows_ && !std::isfinite(values_[source])) {
      throw Stop{PFM_INVALID_NUMBER, PFM_VALUES, source};
    }
  }
  if (!std::isfinite(values_[rows_])) throw Stop{PFM_INVALID_NUMBER, PFM_VALUES, rows_};
  if (scaling_) choose_scaling();
}

void StagedNlp::move_to(const double* x) {
  std::int64_t changed = 0;
  for (int j = 0; j < variables_; ++j) {
    const double value = x[variable_owner_[j]];
    changed |= bits_of(value) ^ bits_of(memory_[j]);
    memory_[j] = value;
  }
  if (changed) has_values_ = has_derivatives_ = false;
}

void StagedNlp::run(int event) { uses_callback_ ? monitor_.call_back(event) : program_.run(event); }

void StagedNlp::evaluate_values() {
  if (has_values_) return;
  run(PFM_VALUES);
  value_map_.apply(memory_, values_.data());
  has_values_ = true;
}

void StagedNlp::evaluate_derivatives() {
  if (has_derivatives_) return;
  run(PFM_JACOBIAN);
  has_derivatives_ = true;
}

double StagedNlp::value_of(int source) const {
  return source < rows_ ? values_[source] : memory_[source - rows_];
}

void StagedNlp::write_jacobian(double* values) {
  evaluate_derivatives();
  jacobian_map_.apply(memory_, values);
  const int invalid = first_invalid(values, problem_.jacobian_size());
  if (invalid < 0 && !rows_are_scaled_) return;
  for (const riccati::Stage& stage : problem_.stages()) {
    problem_.for_each_jacobian_entry(stage, [&](int row, int variable, int e) {
      if (e == invalid) {
        throw Stop{PFM_INVALID_NUMBER, PFM_JACOBIAN, row_source_[row], variable_source_[variable]};
      }
      if (rows_are_scaled_) values[e] *= extra_scale_[row];
    });
  }
}

void StagedNlp::write_gradient(double* gradient) {
  evaluate_derivatives();
  gradient_map_.apply(memory_, gradient);
  if (const int invalid = first_invalid(gradient, problem_.variables()); invalid >= 0) {
    throw Stop{PFM_INVALID_NUMBER, PFM_JACOBIAN, rows_, variable_source_[invalid]};
  }
}

int StagedNlp::eval_constr_jac(const Info&, const Vector& x, const Vector&, Jacobian& jacobian) {
  const Timed timed(jacobian_timer_);
  move_to(x.data());
  write_jacobian(backend_.begin_update(jacobian));
  backend_.finish_update(jacobian);
  return 0;
}

int StagedNlp::eval_objective_gradient(const Info&, double objective_weight, const Vector& x,
                                       const Vector&, Vector& gradient, Vector& slack_gradient) {
  const Timed timed(gradient_timer_);
  move_to(x.data());
  write_gradient(gradient.data());
  if (const double scale = objective_weight * objective_scale_; scale != 1) {
    gradient = scale * gradient;
  }
  slack_gradient = 0.0;
  return 0;
}

int StagedNlp::eval_lag_hess(const Info&, double objective_weight, const Vector& x, const Vector&,
                             const Vector& multipliers, Hessian& hessian) {
  const Timed timed(hessian_timer_);
  move_to(x.data());
  double* const weights = memory_ + variables_;
  const double* const y = multipliers.data();
  std::fill_n(weights, rows_, 0.0);
  for (int r = 0; r < problem_.rows(); ++r) {
    const int source = row_source_[r];
    if (source >= 0 && source < rows_) weights[source] = row_scale_[r] * y[r];
  }
  weights[rows_] = objective_weight * objective_scale_;
  run(PFM_HESSIAN);
  double* const values = backend_.begin_update(hessian);
  hessian_map_.apply(memory_, values);
  if (const int invalid = first_invalid(values, problem_.hessian_size()); invalid >= 0) {
    const riccati::Stage& stage = *std::find_if(
        problem_.stages().begin(), problem_.stages().end(),
        [&](const auto& s) { return invalid < s.hessian_values + s.shape->hessian.size(); });
    const int local = stage.shape->hessian.row[invalid - stage.hessian_values];
    throw Stop{PFM_INVALID_NUMBER, PFM_HESSIAN, -1,
               variable_source_[stage.variable_offset + local]};
  }
  backend_.finish_update(hessian);
  return 0;
}

int StagedNlp::eval_constraint_violation(const Info&, const Vector& x, const Vector& slacks,
                                         Vector& residuals) {
  monitor_.check_clock();
  const Timed timed(constraints_timer_);
  move_to(x.data());
  evaluate_values();
  const int count = problem_.rows(), first_slack_row = count - problem_.slacks();
  double* const out = residuals.data();
  for (int r = 0; r < count; ++r) {
    out[r] = only_carries(r) ? 0 : row_scale_[r] * (value_of(row_source_[r]) - target_[r]);
  }
  const double* const s = slacks.data();
  for (int r = first_slack_row; r < count; ++r) out[r] -= s[r - first_slack_row];
  // Some of the line search's comparisons let NaN through, but none lets infinity through.
  if (const int invalid = first_invalid(out, count); invalid >= 0) {
    std::replace_if(out, out + count, [](double value) { return std::isnan(value); }, kInfinity);
  }
  return 0;
}

int StagedNlp::eval_objective(const Info&, double objective_weight, const Vector& x, const Vector&,
                              double& objective) {
  const Timed timed(objective_timer_);
  move_to(x.data());
  evaluate_values();
  objective = objective_weight * objective_scale_ * values_[rows_];
  return 0;
}

int StagedNlp::get_bounds(const Info&, Vector& lower, Vector& upper) {
  // Fatrop also asks while it is being built, before there is a request.
  for (int i = 0, r = problem_.rows() - problem_.slacks(); request_ && i < lower.m(); ++i, ++r) {
    const double low = request_->lower[row_source_[r]], high = request_->upper[row_source_[r]];
    lower(i) = low > -kNoBound ? row_scale_[r] * low : -kInfinity;
    upper(i) = high < kNoBound ? row_scale_[r] * high : kInfinity;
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
    to[r] = only_carries(r) ? 0 : from[row_source_[r]] * objective_scale_ / row_scale_[r];
  }
}

void StagedNlp::write_variables(const double* x, double* to) const {
  for (int j = 0; j < variables_; ++j) to[j] = x[variable_owner_[j]];
}

void StagedNlp::write_result(const double* x, const double* multipliers, pfm_solve& request) {
  write_variables(x, request.values + rows_);
  std::fill_n(request.multipliers, rows_ + variables_, 0.0);
  for (int r = 0; multipliers && r < problem_.rows(); ++r) {
    if (only_carries(r)) continue;
    request.multipliers[row_source_[r]] = multipliers[r] * row_scale_[r] / objective_scale_;
  }
  std::fill_n(request.values, rows_, NAN);
  request.objective = NAN;
  if (monitor_.callback_failed()) return;
  move_to(x);
  evaluate_values();
  std::copy_n(values_.begin(), rows_, request.values);
  request.objective = values_[rows_];
}

int StagedNlp::most_violated_row(const pfm_solve& request) const {
  int worst = -1;
  double largest = 0;
  for (int i = 0; i < rows_; ++i) {
    const double value = request.values[i];
    const double violation = std::max(request.lower[i] - value, value - request.upper[i]);
    if (violation > largest) {
      largest = violation;
      worst = i;
    }
  }
  return worst;
}

void StagedNlp::report(pfm_counters& counters) const {
  const auto convert = [](const Timer& timer) { return pfm_timer{timer.seconds, timer.calls}; };
  counters.objective = convert(objective_timer_);
  counters.constraints = convert(constraints_timer_);
  counters.gradient = convert(gradient_timer_);
  counters.jacobian = convert(jacobian_timer_);
  counters.hessian = convert(hessian_timer_);
}

}  // namespace pfm::bridge
