// The backward and forward sweeps over one right-hand side.
#include <cmath>

#include "riccati/recursion.hpp"

namespace pfm::riccati {
namespace {

// For short vectors that are not padded, where a call to memmove would cost more than the work.
PFM_INLINE void copy_exactly(const double* from, double* to, int count) {
  for (int i = 0; i < count; ++i) to[i] = opaque(from[i]);
}

PFM_INLINE double dot_exactly(const double* a, const double* b, int count) {
  double sum = 0;
  for (int i = 0; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

// multipliers = (M w + residuals) / damping
PFM_INLINE void penalty_multipliers(const Pattern& pattern, const double* values,
                                    const double* residuals, const double* damping, int rows,
                                    const double* w, double* multipliers) {
  copy_exactly(residuals, multipliers, rows);
  if (w) pattern.add_product(values, w, multipliers);
  for (int i = 0; i < rows; ++i) multipliers[i] /= damping[i];
}

}  // namespace

double Recursion::solve(const Matrices& matrices, const double* gradient, const double* residuals,
                        double* step, double* multipliers) {
  const int count = nodes_.size();
  const PlainSolve work{gradient, residuals, step, multipliers, next_state_};
  for (int k = count - 1; k >= is_pinned_; --k) {
    if (const Run* const run = plain_run_of(k)) {
      sweep_back_plain(*run, matrices, work);
      k = run->first + 1;
      continue;
    }
    if (most_.wants_prefetch) prefetch_node(k - 1, k);
    sweep_back(nodes_[k], blocks_of(k, matrices), right_side_of(k, gradient, residuals),
               next_of(k));
    if (nodes_[k].damping) relax_linear_cost(nodes_[k]);
  }
  double inconsistency = 0;
  if (is_pinned_) pin_first_state(work);
  for (int k = is_pinned_; k < count; ++k) {
    if (const Run* const run = plain_run_of(k)) {
      sweep_forward_plain(*run, matrices, work);
      k = run->first + run->count;
      continue;
    }
    if (most_.wants_prefetch) prefetch_node(k + 1, k + 2);
    const Stage& stage = nodes_[k].stage;
    double* w = k == 0 ? variables_ : step + stage.variable_offset;
    if (nodes_[k].damping) relax_state(nodes_[k]);
    inconsistency = std::max(inconsistency, recover_variables(nodes_[k], w));
    recover_multipliers(nodes_[k], blocks_of(k, matrices), right_side_of(k, gradient, residuals),
                        next_of(k), w, multipliers + stage.equality_row,
                        k == 0 ? initial_multipliers_ : multipliers + stage.dynamics_row,
                        multipliers + stage.inequality_row);
  }
  return inconsistency;
}

// Adds the gradient of the penalised rows at w; a null w is zero.
PFM_INLINE void Recursion::add_penalised_gradient(const Node& node, const Blocks& blocks,
                                                  const RightSide& rhs, const double* w,
                                                  double* gradient) {
  const StageShape& shape = *node.stage.shape;
  penalty_multipliers(shape.inequality, blocks.inequality, rhs.inequality,
                      blocks.inequality_damping, shape.inequalities, w, row_values_);
  shape.inequality.add_transposed(blocks.inequality, row_values_, gradient);
  if (blocks.equality_damping) {
    penalty_multipliers(shape.equality, blocks.equality, rhs.equality, blocks.equality_damping,
                        shape.equalities, w, row_values_);
    shape.equality.add_transposed(blocks.equality, row_values_, gradient);
  }
}

// Finds p and h from the cost's gradient at the point v = 0, where only the offsets t are nonzero.
void Recursion::sweep_back(Node& node, const Blocks& blocks, const RightSide& rhs,
                           const Node* next) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int rank = basis.rank, states = shape.states, next_states = shape.next_states;
  const int next_stride = padded(next_states), free = node.free_controls();
  double *const gradient = gradient_, *const offsets = node.offsets, *const w = variables_;

  if (basis.rows > 0) {
    const LocalIndex* const position = basis.factors.pattern->row_position;
    for (int i = 0; i < shape.equalities; ++i) offsets[position[i]] = rhs.equality[i];
    for (int i = 0; i < basis.rows - shape.equalities; ++i) {
      offsets[position[shape.equalities + i]] =
          next->carried_residual[i] +
          dot_exactly(next->elimination.carried_rows + i * next_stride, rhs.dynamics, next_states);
    }
    basis.factors.solve(offsets);
  }

  copy_exactly(rhs.gradient, gradient, shape.variables());
  const double* next_state = rhs.dynamics;
  if (rank > 0) {
    clear_row(w, padded(shape.variables()));
    for (int s = 0; s < rank; ++s) {
      const int j = basis.variable[s];
      const double value = w[j] = -offsets[s];
      gradient[j] += blocks.primal_damping[j] * value;
      for (int e = shape.hessian.start[j]; e < shape.hessian.start[j + 1]; ++e) {
        gradient[shape.hessian.col[e]] += blocks.hessian[e] * value;
      }
    }
    copy_exactly(rhs.dynamics, next_state_, next_states);
    shape.dynamics.add_product(blocks.dynamics, w, next_state_);
    next_state = next_state_;
  }
  add_penalised_gradient(node, blocks, rhs, rank > 0 ? w : nullptr, gradient);
  if (next_states > 0) {
    copy_row(next->linear_cost, costate_, next_states);
    add_transposed(next->cost_to_go, next_states, next_stride, next_states, next_state, costate_);
    shape.dynamics.add_transposed(blocks.dynamics, costate_, gradient);
  }

  double* const reduced = reduced_;
  clear_row(reduced, basis.stride);
  for (int j = 0; j < basis.reduced; ++j) reduced[j] = gradient[basis.variable[rank + j]];
  for (int s = 0; s < rank; ++s) row_values_[s] = gradient[basis.variable[s]];
  add_transposed(basis.basis, rank, basis.stride, basis.reduced, row_values_, reduced);

  double* const free_offset = node.free_offset;
  for (int i = 0; i < free; ++i) {
    double sum = reduced[states + i];
    for (int j = 0; j < i; ++j) sum -= node.gain[j * basis.stride + states + i] * free_offset[j];
    free_offset[i] = sum * node.inverse_diagonal[i];
  }
  copy_row(reduced, node.linear_cost, states);
  add_transposed<-1>(node.gain, free, basis.stride, states, free_offset, node.linear_cost);

  for (int r = 0; r < basis.carried; ++r) {
    node.carried_residual[r] = offsets[basis.remainder[r]];
    if (basis.has_coupling) {
      node.carried_residual[r] -=
          dot_exactly(node.coupling + r * padded(shape.controls), free_offset, free);
    }
  }
}

// Finds w from the state in next_state_. Returns the largest residual of a dropped row.
double Recursion::recover_variables(const Node& node, double* w) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int states = shape.states, stride = basis.stride, free = node.free_controls();
  double* const reduced = reduced_;
  clear_row(reduced, stride);
  copy_exactly(next_state_, reduced, states);

  double* const controls = gradient_;
  for (int i = 0; i < free; ++i) {
    controls[i] = -node.free_offset[i] - dot(node.gain + i * stride, reduced, states);
  }
  for (int r = 0; basis.has_coupling && r < basis.carried; ++r) {
    const double* coupling = node.coupling + r * padded(shape.controls);
    for (int i = 0; i < free; ++i) controls[i] -= coupling[i] * carried_multipliers_[r];
  }
  for (int i = free - 1; i >= 0; --i) {
    const int known = states + i + 1;
    const double sum = dot_exactly(node.gain + i * stride + known, reduced + known, free - i - 1);
    reduced[states + i] = (controls[i] - sum) * node.inverse_diagonal[i];
  }

  for (int j = 0; j < basis.reduced; ++j) w[basis.variable[basis.rank + j]] = reduced[j];
  for (int s = 0; s < basis.rank; ++s) {
    w[basis.variable[s]] = dot(basis.basis_row(s), reduced, stride) - node.offsets[s];
  }
  double inconsistency = 0;
  for (int r = basis.carried; r < basis.rows - basis.rank; ++r) {
    const int i = basis.remainder[r];
    const double left = dot(basis.basis_row(i), reduced, stride) + node.offsets[i];
    inconsistency = std::max(inconsistency, std::abs(left));
  }
  return inconsistency;
}

// Also moves next_state_ and carried_multipliers_ on to the next stage.
void Recursion::recover_multipliers(const Node& node, const Blocks& blocks, const RightSide& rhs,
                                    const Node* next, const double* w, double* equality,
                                    double* dynamics, double* inequality) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int next_states = shape.next_states, next_stride = padded(next_states);
  penalty_multipliers(shape.inequality, blocks.inequality, rhs.inequality,
                      blocks.inequality_damping, shape.inequalities, w, inequality);
  if (blocks.equality_damping) {
    penalty_multipliers(shape.equality, blocks.equality, rhs.equality, blocks.equality_damping,
                        shape.equalities, w, equality);
  }
  if (next_states > 0) {
    copy_exactly(rhs.dynamics, next_state_, next_states);
    shape.dynamics.add_product(blocks.dynamics, w, next_state_);
    copy_row(next->linear_cost, costate_, next_states);
    add_transposed(next->cost_to_go, next_states, next_stride, next_states, next_state_, costate_);
  }

  if (basis.rows > 0) {
    // The multipliers make the Lagrangian stationary in the dependent controls.
    double *const gradient = gradient_, *const ordered = row_values_;
    copy_exactly(rhs.gradient, gradient, shape.variables());
    shape.dynamics.add_transposed(blocks.dynamics, costate_, gradient);
    shape.inequality.add_transposed(blocks.inequality, inequality, gradient);
    for (int s = 0; s < basis.rank; ++s) {
      const int j = basis.variable[s];
      double sum = gradient[j] + blocks.primal_damping[j] * w[j];
      for (int e = shape.hessian.start[j]; e < shape.hessian.start[j + 1]; ++e) {
        sum += blocks.hessian[e] * w[shape.hessian.col[e]];
      }
      ordered[s] = -sum;
    }
    for (int r = 0; r < basis.rows - basis.rank; ++r) {
      ordered[basis.remainder[r]] = r < basis.carried ? carried_multipliers_[r] : 0;
    }
    basis.factors.solve_transposed(ordered);

    const LocalIndex* const position = basis.factors.pattern->row_position;
    const int incoming = basis.rows - shape.equalities;
    for (int i = 0; i < shape.equalities; ++i) equality[i] = ordered[position[i]];
    for (int i = 0; i < incoming; ++i) {
      carried_multipliers_[i] = ordered[position[shape.equalities + i]];
    }
    if (incoming > 0) {
      add_transposed(next->elimination.carried_rows, incoming, next_stride, next_states,
                     carried_multipliers_, costate_);
    }
  }
  copy_exactly(costate_, dynamics, next_states);
}

}  // namespace pfm::riccati
