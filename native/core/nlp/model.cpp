#include "nlp/model.hpp"

namespace pfm::nlp {
namespace {

int first_invalid(const double* values, int count) {
  if (max_norm(values, count) < kInfinity) return -1;
  return std::find_if(values, values + count, [](double v) { return !std::isfinite(v); }) - values;
}

}  // namespace

Scale::Scale(Arena& arena, int row_count) : rows(arena, row_count) {
  for (int i = 0; i < row_count; ++i) rows.push_back(1);
}

void Scale::copy(const Scale& other) {
  if (touches_rows || other.touches_rows)
    std::copy(other.rows.begin(), other.rows.end(), rows.begin());
  objective = other.objective;
  touches_rows = other.touches_rows;
}

Model::Model(Arena& arena, const Instance& instance, evaluation::Source& source, Monitor& monitor)
    : arena_(arena),
      monitor_(monitor),
      variables_(instance.tables.variables),
      rows_(instance.tables.rows),
      memory_(instance.memory),
      tables_(instance.tables),
      jacobian_sparsity_(instance.jacobian.sparsity),
      hessian_sparsity_(tables_.hessian_sparsity),
      jacobian_map_(instance.jacobian.map),
      sense_(instance.sense),
      is_slack_(instance.is_slack),
      source_(source),
      quasi_newton_(arena, tables_.quasi_newton, memory_, variables_ + rows_),
      scale_(arena, rows_),
      values_(arena, rows_ + 1),
      jacobian_(arena, jacobian_sparsity_.size()),
      gradient_(arena, variables_),
      hessian_(arena, hessian_size()) {}

// A soft constraint's slack would go below zero by the widening, and earn its weight for that.
Interval Model::widened(int place, double scale, const Options& options) const {
  const Interval given = monitor_.bounds_of(place);
  const bool is_slack = place >= rows_ && !is_slack_.empty() && is_slack_[place - rows_];
  return is_slack ? Interval{scale * given.lower, scale * given.upper}
                  : nlp::widened(given, scale, options);
}

bool Model::begin() {
  objective_timer_ = constraints_timer_ = gradient_timer_ = jacobian_timer_ = hessian_timer_ = {};
  if (scale_.touches_rows) std::fill(scale_.rows.begin(), scale_.rows.end(), 1.0);
  scale_.objective = 1;
  scale_.touches_rows = false;
  quasi_newton_.forget();
  return renew();
}

bool Model::renew() {
  has_lifted_ = has_failed_ = has_values_ = has_run_derivatives_ = has_derivatives_ = false;
  const bool goes_on = run(PFM_PREPARE);
  is_prepared_ = !has_failed_;
  return goes_on;
}

void Model::set_scale(const Scale& scale) {
  scale_.copy(scale);
  has_derivatives_ = false;
}

void Model::move_to(const double* x) {
  if (std::memcmp(x, memory_, own_variables() * sizeof(double)) != 0) {
    std::copy_n(x, own_variables(), memory_);
    has_lifted_ = has_failed_ = has_values_ = has_run_derivatives_ = has_derivatives_ = false;
  }
  if (tables_.lifted && !has_lifted_) follow_chains();
}

void Model::follow_chains() {
  const double started = now();
  has_failed_ |= !source_.run(PFM_SIMULATE);
  tables_.lifted_map.apply(memory_, memory_ + own_variables());
  has_lifted_ = true;
  constraints_timer_.seconds += now() - started;
}

void Model::complete_point(double* x) const {
  std::copy(memory_ + own_variables(), memory_ + variables_, x + own_variables());
}

// A lifted row's last entry is that of its own variable.
void Model::add_row_gradients(double* y, double* gradient) const {
  std::fill(y + own_rows(), y + rows_, 0.0);
  const Sparsity& sparsity = jacobian_sparsity_;
  sparsity.add_transposed(jacobian_, y, gradient);
  for (int i = rows_ - 1; i >= own_rows(); --i) {
    const int last = sparsity.start[i + 1] - 1;
    y[i] = -gradient[sparsity.col[last]] / jacobian_[last];
    for (int e = sparsity.start[i]; e < last; ++e) gradient[sparsity.col[e]] += jacobian_[e] * y[i];
    gradient[sparsity.col[last]] = 0;
  }
}

bool Model::run(int event) {
  has_failed_ |= !source_.run(event) && event <= PFM_VALUES;
  return !monitor_.is_aborted();
}

bool Model::evaluate_values(const double* x) {
  move_to(x);
  if (has_values_) return true;
  Timed timed(constraints_timer_);
  if (!run(PFM_VALUES)) return false;
  tables_.row_map.apply(memory_, values_);
  timed.switch_to(objective_timer_);
  tables_.objective_map.apply(memory_, values_ + rows_);
  values_[rows_] *= sense_;
  if (has_failed_ || !is_prepared_) std::fill_n(values_.data(), rows_ + 1, NAN);
  return has_values_ = true;
}

bool Model::evaluate_derivatives(const double* x) {
  move_to(x);
  if (has_derivatives_) return true;
  if (has_kernels() && !evaluate_values(x)) return false;
  Timed timed(jacobian_timer_);
  if (!has_run_derivatives_ && !run(PFM_JACOBIAN)) return false;
  has_run_derivatives_ = true;
  jacobian_map_.apply(memory_, jacobian_);
  const Span<int> start = jacobian_sparsity_.start;
  for (int i = 0; scale_.touches_rows && i < rows_; ++i) {
    for (int e = start[i]; e < start[i + 1]; ++e) jacobian_[e] *= scale_.rows[i];
  }
  ++jacobian_version_;
  timed.switch_to(gradient_timer_);
  tables_.gradient_map.apply(memory_, gradient_);
  const double factor = sense_ * scale_.objective;
  for (int j = 0; factor != 1 && j < variables_; ++j) gradient_[j] *= factor;
  return has_derivatives_ = true;
}

bool Model::check_values(const double* x) {
  if (!evaluate_values(x)) return false;
  for (int i = 0; i <= rows_; ++i) {
    if (!std::isfinite(values_[i]) && (i == rows_ || !monitor_.bounds_of(i).is_free())) {
      return monitor_.end({PFM_INVALID_NUMBER, PFM_INVALID_VALUE, i});
    }
  }
  return true;
}

bool Model::check_derivatives(const double* x) {
  if (!evaluate_derivatives(x)) return false;
  if (const int j = first_invalid(gradient_, variables_); j >= 0) {
    return monitor_.end({PFM_INVALID_NUMBER, PFM_INVALID_JACOBIAN, rows_, j});
  }
  const int e = first_invalid(jacobian_, jacobian_sparsity_.size());
  return e < 0 || monitor_.end({PFM_INVALID_NUMBER, PFM_INVALID_JACOBIAN,
                                jacobian_sparsity_.row_of(e), jacobian_sparsity_.col[e]});
}

bool Model::evaluate_hessian(const double* x, double objective_weight, const double* multipliers) {
  move_to(x);
  if ((has_kernels() || quasi_newton_.is_used()) && !evaluate_derivatives(x)) return false;
  const Timed timed(hessian_timer_);
  double* const weights = memory_ + variables_;
  for (int i = 0; i < rows_; ++i) weights[i] = scale_.rows[i] * multipliers[i];
  weights[rows_] = objective_weight * sense_ * scale_.objective;
  if (quasi_newton_.is_used()) {
    quasi_newton_.update();
  } else if (!run(PFM_HESSIAN)) {
    return false;
  }
  tables_.hessian_map.apply(memory_, hessian_);
  ++hessian_version_;
  const int e = first_invalid(hessian_, hessian_size());
  return e < 0 || monitor_.end({PFM_INVALID_NUMBER, PFM_INVALID_HESSIAN, -1,
                                e < variables_ ? e : hessian_sparsity_.col[e - variables_]});
}

void Model::find_parameter_multipliers(const double* x, const double* multipliers, double* out) {
  std::copy_n(multipliers, rows_, memory_ + variables_);
  memory_[variables_ + rows_] = sense_;
  move_to(x);
  const bool is_known = tables_.sweep.gradient && is_prepared_ && source_.run(PFM_SWEEP);
  const double* const gradient = memory_ + tables_.sweep.gradient + tables_.parameters_at();
  for (int k = 0; k < tables_.parameters; ++k) out[k] = is_known ? 0.0 - gradient[k] : NAN;
}

void Model::report(pfm_counters& counters) const {
  counters.objective = reported(objective_timer_);
  counters.constraints = reported(constraints_timer_);
  counters.gradient = reported(gradient_timer_);
  counters.jacobian = reported(jacobian_timer_);
  counters.hessian = reported(hessian_timer_);
}

}  // namespace pfm::nlp
