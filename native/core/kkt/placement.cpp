#include "kkt/placement.hpp"

namespace pfm::kkt {

Placement::Placement(Arena& arena, const structure::LayoutView& layout)
    : problem(arena, layout.stages),
      sources{layout.jacobian_source, layout.hessian_source},
      variable_source(layout.variable_source),
      variable_owner(layout.variable_owner),
      row_source(layout.row_source),
      pivots_(arena, problem.rows()),
      row_factors_(arena, problem.rows()) {
  std::fill_n(row_factors_.data(), problem.rows(), 1.0);
  for (int row = 0; row < problem.rows(); ++row) {
    if (layout.row_pivot[row] >= 0) pivots_.push_back({row, layout.row_pivot[row], -1.0});
  }
}

// The pivots are constants of the model, so only a new scaling changes them.
const double* Placement::row_factors(const double* jacobian) {
  const auto is_known = [&](const Pivot& pivot) { return jacobian[pivot.entry] == pivot.value; };
  if (std::all_of(pivots_.begin(), pivots_.end(), is_known)) return row_factors_;
  spread_ = 1;
  for (Pivot& pivot : pivots_) {
    pivot.value = jacobian[pivot.entry];
    row_factors_[pivot.row] = -1 / pivot.value;
    spread_ = std::max({spread_, std::abs(pivot.value), std::abs(row_factors_[pivot.row])});
  }
  const double *const first = row_factors_ + problem.equalities(), *const last = row_factors_ +
                                                                                 problem.rows() -
                                                                                 problem.slacks();
  has_one_factor_ = std::all_of(first, last, [&](double factor) { return factor == *first; });
  return row_factors_;
}

void Placement::place_jacobian(const double* jacobian, double* out) {
  row_factors(jacobian);
  for (const riccati::Stage& stage : problem.stages()) {
    riccati::Problem::place_constraints(stage, sources, jacobian, out);
    riccati::Problem::place_dynamics(stage, sources, jacobian, row_factors_, out);
  }
}

void Placement::place_hessian(const double* hessian, double* out) const {
  for (const riccati::Stage& stage : problem.stages())
    riccati::Problem::place_hessian(stage, sources, hessian, out);
}

}  // namespace pfm::kkt
