#include "nlp/model.hpp"

namespace pfm::nlp {
namespace {

evaluation::LinearMap part_of(const pfm_model& model, const pfm_map& map, int first, int count) {
  return {map, first, first + count, static_cast<int>(model.memory_size) - 1, model.memory_size};
}

int first_invalid(const double* values, int count) {
  if (max_norm(values, count) < kInfinity) return -1;
  return std::find_if(values, values + count, [](double v) { return !std::isfinite(v); }) - values;
}

}  // namespace

Model::Model(const pfm_model& model, Monitor& monitor)
    : monitor_(monitor),
      variables_(model.variables),
      rows_(model.rows),
      memory_(model.memory),
      uses_callback_(model.uses_callback),
      jacobian_sparsity_(model.jacobian_sparsity, rows_, variables_),
      hessian_sparsity_(model.hessian_sparsity, variables_, variables_),
      program_(model),
      row_map_(part_of(model, model.values, 0, rows_)),
      objective_map_(part_of(model, model.values, rows_, 1)),
      jacobian_map_(part_of(model, model.jacobian, 0, jacobian_sparsity_.size())),
      gradient_map_(part_of(model, model.jacobian, jacobian_sparsity_.size(), variables_)),
      hessian_map_(part_of(model, model.hessian, 0, hessian_size())),
      quasi_newton_(model),
      scale_{std::vector<double>(rows_, 1.0)},
      values_(rows_ + 1),
      jacobian_(jacobian_sparsity_.size()),
      gradient_(variables_),
      hessian_(hessian_size()) {
  evaluation::require(model.memory_size > variables_ + rows_ + 1);
}

bool Model::begin() {
  objective_timer_ = constraints_timer_ = gradient_timer_ = jacobian_timer_ = hessian_timer_ = {};
  has_values_ = has_run_derivatives_ = has_derivatives_ = false;
  if (scale_.touches_rows) std::fill(scale_.rows.begin(), scale_.rows.end(), 1.0);
  scale_.objective = 1;
  scale_.touches_rows = false;
  quasi_newton_.forget();
  return run(PFM_PREPARE);
}

void Model::set_scale(const Scale& scale) {
  scale_ = scale;
  has_derivatives_ = false;
}

void Model::move_to(const double* x) {
  if (std::memcmp(x, memory_, variables_ * sizeof(double)) == 0) return;
  std::copy_n(x, variables_, memory_);
  has_values_ = has_run_derivatives_ = has_derivatives_ = false;
}

bool Model::run(int event) {
  if (uses_callback_) return monitor_.call_back(event);
  program_.run(event);
  return true;
}

bool Model::evaluate_values(const double* x) {
  move_to(x);
  if (has_values_) return true;
  {
    const Timed timed(constraints_timer_);
    if (!run(PFM_VALUES)) return false;
    row_map_.apply(memory_, values_);
  }
  const Timed timed(objective_timer_);
  objective_map_.apply(memory_, values_ + rows_);
  return has_values_ = true;
}

bool Model::evaluate_derivatives(const double* x) {
  move_to(x);
  if (has_derivatives_) return true;
  {
    const Timed timed(jacobian_timer_);
    if (!has_run_derivatives_ && !run(PFM_JACOBIAN)) return false;
    has_run_derivatives_ = true;
    jacobian_map_.apply(memory_, jacobian_);
    const std::vector<int>& start = jacobian_sparsity_.start;
    for (int i = 0; scale_.touches_rows && i < rows_; ++i) {
      for (int e = start[i]; e < start[i + 1]; ++e) jacobian_[e] *= scale_.rows[i];
    }
    ++jacobian_version_;
  }
  const Timed timed(gradient_timer_);
  gradient_map_.apply(memory_, gradient_);
  for (int j = 0; scale_.objective != 1 && j < variables_; ++j) gradient_[j] *= scale_.objective;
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
  if (quasi_newton_.is_used() && !evaluate_derivatives(x)) return false;
  const Timed timed(hessian_timer_);
  double* const weights = memory_ + variables_;
  for (int i = 0; i < rows_; ++i) weights[i] = scale_.rows[i] * multipliers[i];
  weights[rows_] = objective_weight * scale_.objective;
  if (quasi_newton_.is_used()) {
    quasi_newton_.update();
  } else if (!run(PFM_HESSIAN)) {
    return false;
  }
  hessian_map_.apply(memory_, hessian_);
  ++hessian_version_;
  const int e = first_invalid(hessian_, hessian_size());
  return e < 0 || monitor_.end({PFM_INVALID_NUMBER, PFM_INVALID_HESSIAN, -1,
                                e < variables_ ? e : hessian_sparsity_.col[e - variables_]});
}

void Model::report(pfm_counters& counters) const {
  counters.objective = reported(objective_timer_);
  counters.constraints = reported(constraints_timer_);
  counters.gradient = reported(gradient_timer_);
  counters.jacobian = reported(jacobian_timer_);
  counters.hessian = reported(hessian_timer_);
}

}  // namespace pfm::nlp
