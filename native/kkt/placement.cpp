#include "kkt/placement.hpp"

namespace pfm::kkt {

Placement::Placement(Arena& arena, const structure::LayoutView& layout)
    : problem(arena, layout.stages),
      variable_source(layout.variable_source),
      variable_owner(layout.variable_owner),
      row_source(layout.row_source),
      jacobian_source_(layout.jacobian_source),
      hessian_source_(layout.hessian_source),
      pivots_(arena, problem.rows()),
      row_factors_(arena, problem.rows()),
      jacobian_weights_(arena, problem.jacobian_size()) {
  std::fill_n(row_factors_.data(), problem.rows(), 1.0);
  std::fill_n(jacobian_weights_.data(), problem.jacobian_size(), 1.0);
  for (int row = 0; row < problem.rows(); ++row) {
    if (layout.row_pivot[row] >= 0) pivots_.push_back({row, layout.row_pivot[row], -1.0});
  }
}

// The pivots are constants of the model, so only a new scaling changes them.
const double* Placement::row_factors(const double* jacobian) {
  const auto is_known = [&](const Pivot& pivot) { return jacobian[pivot.entry] == pivot.value; };
  if (std::all_of(pivots_.begin(), pivots_.end(), is_known)) return row_factors_;
  for (Pivot& pivot : pivots_) {
    pivot.value = jacobian[pivot.entry];
    row_factors_[pivot.row] = -1 / pivot.value;
  }
  for (const riccati::Stage& stage : problem.stages()) {
    problem.for_each_jacobian_entry(
        stage, [&](int row, int, int e) { jacobian_weights_[e] = row_factors_[row]; });
  }
  return row_factors_;
}

void Placement::place_jacobian(const double* jacobian, double* __restrict out) {
  row_factors(jacobian);
  const int* const source = jacobian_source_.data();
  const double* const weight = jacobian_weights_;
  for (int e = 0; e < problem.jacobian_size(); ++e)
    out[e] = source[e] < 0 ? 1 : weight[e] * jacobian[source[e]];
}

void Placement::place_hessian(const double* hessian, double* __restrict out) const {
  const int* const source = hessian_source_.data();
  for (int e = 0; e < problem.hessian_size(); ++e)
    out[e] = source[e] < 0 ? 1 : hessian ? hessian[source[e]] : 0;
}

}  // namespace pfm::kkt
