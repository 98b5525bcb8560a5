// Hands runs of plain stages to their kernels, and does what the inequalities add around them.
#include <cmath>

#include "riccati/recursion.hpp"

namespace pfm::riccati {

// Rows that pin the states are their own sparse LU, so only its pivots are left to check.
bool Recursion::has_pivots(const Stage& stage, const Matrices& matrices) {
  const Timed timed(statistics_.lu.timer);
  statistics_.lu.count(lu::Mode::kSparse);
  const Span<int> sources = sources_.jacobian.part(stage.equality_values, stage.shape->states);
  return std::all_of(sources.begin(), sources.end(), [&](int source) {
    return std::abs(value_at(matrices.jacobian, source)) > settings_.rank_tolerance;
  });
}

// The run that is plain from node k back, or null.
Recursion::Run* Recursion::find_plain_run(int k, const Matrices& matrices) {
  Run* const run = plain_.run_of(k - 1);
  if (!run) return nullptr;
  run->count = 0;
  const Node* const next = next_of(k);
  if (damped_ || (next && next->elimination.carried > 0)) return nullptr;
  if (run->shape->equalities > 0) {
    if (settings_.lu_mode != lu::Mode::kAuto) return nullptr;
    if (!run->has_jacobian && !has_pivots(nodes_[k].stage, matrices)) return nullptr;
    is_pinned_ = true;
  }
  run->count = k - run->first;
  return run;
}

bool Recursion::factor_plain(Run& run, const Matrices& matrices) {
  const StageShape& shape = *run.shape;
  const int first = run.first + 1, last = first + run.count;
  if (!run.has_jacobian && shape.equalities + shape.inequalities > 0) {
    for (int k = first; k < first + run.size; ++k)
      Problem::place_constraints(nodes_[k].stage, sources_, matrices.jacobian, jacobian_);
  }
  plain_.spread_jacobian(run, sources_, matrices);
  PlainFactorisation work{matrices.hessian, sources_.hessian.data(), matrices.primal_damping,
                          matrices.inequality_damping, settings_.pivot_tolerance};
  if (!shape.bound_rows.empty()) {
    const int offset = nodes_[first].stage.variable_offset;
    std::copy_n(work.diagonal + offset, run.count * shape.variables(), amended_ + offset);
    for (int k = first; k < last; ++k)
      add_bound_curvature(shape, blocks_of(k, matrices),
                          amended_ + nodes_[k].stage.variable_offset);
    work.diagonal = amended_;
  }
  const int left = run.kernels.factor(run, work);
  const double variables = shape.variables();
  statistics_.flops +=
      (run.count - left) * (shape.dynamics.size() * (2.0 * shape.next_states + variables) +
                            variables * variables * (shape.controls + run.sizes.general_rows));
  largest_plain_cost_ = std::max(largest_plain_cost_, work.largest_cost);
  last_pivot_ = work.last_pivot;
  last_factored_ = first + std::max(left - 1, 0);
  if (left > 0) return false;
  Eliminator::keep_all(shape, nodes_[first].elimination);  // the stage before asks what it carries
  first_eliminated_ = std::min(first_eliminated_, first);
  return true;
}

void Recursion::sweep_back_plain(const Run& run, const Matrices& matrices, PlainSolve work) {
  const StageShape& shape = *run.shape;
  if (shape.inequalities > 0) {
    const Stage& first = nodes_[run.first + 1].stage;
    const Pattern& pattern = shape.inequality;
    double *const pull = work.multipliers + first.inequality_row,
                  *gradient = amended_ + first.variable_offset;
    divide(work.residuals + first.inequality_row, matrices.inequality_damping + first.slack_offset,
           run.count * shape.inequalities, pull);
    std::copy_n(work.gradient + first.variable_offset, run.count * shape.variables(), gradient);
    for (int i = 0; i < run.count; ++i, gradient += shape.variables()) {
      pattern.add_transposed(jacobian_ + nodes_[run.first + 1 + i].stage.inequality_values,
                             pull + i * shape.inequalities, gradient);
    }
    work.gradient = amended_;
  }
  run.kernels.sweep_back(run, work);
}

void Recursion::sweep_forward_plain(const Run& run, const Matrices& matrices,
                                    const PlainSolve& work) {
  run.kernels.sweep_forward(run, work);
  const StageShape& shape = *run.shape;
  if (shape.inequalities == 0) return;
  const Stage& first = nodes_[run.first + 1].stage;
  const int count = run.count * shape.inequalities;
  double* const multipliers = work.multipliers + first.inequality_row;
  std::copy_n(work.residuals + first.inequality_row, count, multipliers);
  for (int k = run.first + 1; k <= run.first + run.count; ++k) {
    const Stage& stage = nodes_[k].stage;
    shape.inequality.add_product(jacobian_ + stage.inequality_values,
                                 work.step + stage.variable_offset,
                                 work.multipliers + stage.inequality_row);
  }
  divide(multipliers, matrices.inequality_damping + first.slack_offset, count, multipliers);
}

// Each equality gives one state, and its multiplier makes the cost-to-go stationary in that state.
void Recursion::pin_first_state(const PlainSolve& work) {
  const Node& node = nodes_[1];
  const StageShape& shape = *node.stage.shape;
  const int states = shape.states, first = node.stage.equality_row;
  const double* const coefficient = jacobian_ + node.stage.equality_values;
  const auto state_of = [&](int i) { return shape.equality.col[i] - shape.controls; };
  for (int i = 0; i < states; ++i)
    work.state[state_of(i)] = -work.residuals[first + i] / coefficient[i];
  copy_row(node.linear_cost, costate_, states);
  add_transposed(node.cost_to_go, states, padded(states), states, work.state, costate_);
  for (int i = 0; i < states; ++i)
    work.multipliers[first + i] = -costate_[state_of(i)] / coefficient[i];
}

}  // namespace pfm::riccati
