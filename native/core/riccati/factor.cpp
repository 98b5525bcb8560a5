// The backward sweep over the matrices.
#include <cmath>

#include "riccati/recursion.hpp"

namespace pfm::riccati {
namespace {

// out = row i of the pattern, times Z.
void reduce_row(const Pattern& pattern, const double* values, int i, const Elimination& basis,
                double* out) {
  const int first = pattern.start[i], last = pattern.start[i + 1], rank = basis.rank;
  for_each_strip(basis.stride, [&](auto sum, int col) {
    sum.clear();
    for (int e = first; e < last && rank > 0; ++e) {
      const int slot = basis.slot[pattern.col[e]];
      if (slot < rank) sum.add(values[e], basis.basis_row(slot) + col);
    }
    sum.write(out + col);
  });
  for (int e = first; e < last; ++e) {
    if (const int slot = basis.slot[pattern.col[e]]; slot >= rank) out[slot - rank] += values[e];
  }
}

// out[slot of j] = sum_i F_ij rows[i], for every variable j.
PFM_INLINE void multiply_by_dynamics_transposed(const StageShape& shape, const double* dynamics,
                                                const LocalIndex* slot, const double* rows,
                                                int stride, double* out) {
  const int* const start = shape.dynamics_transposed.start.data();
  const LocalIndex* const source = shape.dynamics_transposed.col.data();
  const int* const entry = shape.dynamics_entry.data();
  const int variables = shape.variables();
  for_each_strip(stride, [&](auto sum, int col) {
    for (int j = 0; j < variables; ++j) {
      sum.clear();
      for (int e = start[j]; e < start[j + 1]; ++e) {
        sum.add(dynamics[entry[e]], rows + source[e] * stride + col);
      }
      sum.write(out + slot[j] * stride + col);
    }
  });
}

// out = row i of the pattern, with its columns by slot.
PFM_INLINE void spread_row(const Pattern& pattern, const double* values, int i,
                           const LocalIndex* slot, double* out, int stride) {
  const LocalIndex* const col = pattern.col.data();
  clear_row(out, stride);
  for (int e = pattern.start[i], end = pattern.start[i + 1]; e < end; ++e)
    out[slot[col[e]]] = values[e];
}

bool has_entries(const Pattern& pattern, int row) {
  return pattern.start[row + 1] > pattern.start[row];
}

}  // namespace

Verdict Recursion::factor(const Matrices& matrices) {
  const bool damped = matrices.equality_damping != nullptr;
  if (damped != damped_) jacobian_changed();
  damped_ = damped;
  is_pinned_ = false;
  largest_plain_cost_ = 0;

  for (int k = nodes_.size() - 1; k >= 0; --k) {
    if (Run* const run = find_plain_run(k, matrices)) {
      if (!factor_plain(*run, matrices)) return Verdict::kIndefinite;
      if (is_pinned_) break;
      k = run->first + 1;
      continue;
    }
    if (most_.wants_prefetch) prefetch_node(k - 1, k - 1);
    Node& node = nodes_[last_factored_ = k];
    if (k > 0) place(node, matrices);
    largest_plain_cost_ = INFINITY;
    const Node* next = next_of(k);
    const Blocks blocks = blocks_of(k, matrices);
    if (k < first_eliminated_) {
      if (damped) {
        Eliminator::keep_all(*node.stage.shape, node.elimination);
      } else if (!eliminator_.eliminate(*node.stage.shape, blocks.equality, blocks.dynamics,
                                        next ? &next->elimination : nullptr, node.elimination)) {
        return Verdict::kRankDeficient;
      }
      first_eliminated_ = k;
    }
    propagate_cost(node, blocks, next);
    add_stage_cost(node, blocks);
    project(node, blocks);
    if (!factor_free_controls(node)) return Verdict::kIndefinite;
    update_cost_to_go(node);
    node.damping =
        matrices.dynamics_damping && k > 1
            ? matrices.dynamics_damping + nodes_[k - 1].stage.dynamics_row - first_dynamics_row_
            : nullptr;
    if (node.damping && !relax_cost_to_go(node)) return Verdict::kIndefinite;
    if (node.elimination.has_coupling) {
      correct_carried_rows(node);
      first_eliminated_ = k;  // the rows that earlier stages receive now depend on the Hessian
    }
  }
  return Verdict::kSuccess;
}

double Recursion::last_curvature() const {
  if (last_factored_ + 1 == nodes_.size()) return 0;
  const Node& next = nodes_[last_factored_ + 1];
  const int states = next.stage.shape->states;
  double largest = 0;
  for (int i = 0; i < states; ++i) {
    largest = std::max(largest, max_norm(next.cost_to_go + i * padded(states), states));
  }
  return largest;
}

// curvature = F' P F Z
void Recursion::propagate_cost(const Node& node, const Blocks& blocks, const Node* next) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int next_states = shape.next_states, next_stride = padded(next_states);
  if (next_states == 0) {
    clear_row(curvature_, shape.variables() * basis.stride);
    return;
  }
  const bool is_dense = shape.has_dense_dynamics();
  if (is_dense) {
    const int stride = padded(shape.variables());
    for (int i = 0; i < next_states; ++i)
      spread_row(shape.dynamics, blocks.dynamics, i, basis.slot, dense_block_ + i * stride, stride);
    multiply_by_dense_dynamics(shape, 0, shape.variables(), next->cost_to_go, next_states, 0,
                               weighted_);
  } else {
    multiply_by_dynamics_transposed(shape, blocks.dynamics, basis.slot, next->cost_to_go,
                                    next_stride, weighted_);
  }
  // Zero rows here become the zero padding of everything computed from them.
  clear_row(weighted_ + shape.variables() * next_stride,
            (basis.stride - basis.reduced) * next_stride);
  transpose(weighted_ + basis.rank * next_stride, next_stride, propagated_, basis.stride,
            basis.stride, next_states);
  OuterProducts terms{left_, right_};
  for (int s = 0; s < basis.rank; ++s) {
    if (has_entries(shape.dynamics_transposed, basis.variable[s])) {
      terms.append(weighted_ + s * next_stride, basis.basis_row(s));
    }
  }
  if (terms.count > 0) {
    add_outer_products(terms, propagated_, basis.stride, propagated_, basis.stride, next_states,
                       basis.reduced, 0);
  }
  if (is_dense) {
    multiply_by_dense_dynamics(shape, 0, basis.rank, propagated_, basis.reduced, 0, curvature_);
    multiply_by_dense_dynamics(shape, basis.rank, basis.reduced, propagated_, basis.reduced,
                               shape.states, curvature_);
  } else {
    multiply_by_dynamics_transposed(shape, blocks.dynamics, basis.slot, propagated_, basis.stride,
                                    curvature_);
  }
  statistics_.flops += 2.0 * shape.dynamics.size() * (next_states + basis.reduced) +
                       2.0 * terms.count * next_states * basis.reduced;
}

// `slots` rows of out, from `first_slot` on, become those of F' rows.
void Recursion::multiply_by_dense_dynamics(const StageShape& shape, int first_slot, int slots,
                                           const double* rows, int cols, int lower_rows,
                                           double* out) {
  const int stride = padded(cols), dynamics_stride = padded(shape.variables());
  OuterProducts terms{left_, right_};
  for (int i = 0; i < shape.next_states; ++i) {
    terms.append(dense_block_ + i * dynamics_stride + first_slot, rows + i * stride);
  }
  add_outer_products(terms, zeros_, 0, out + first_slot * stride, stride, slots, cols, lower_rows);
}

void Recursion::add_bound_curvature(const StageShape& shape, const Blocks& blocks,
                                    double* diagonal) {
  for (const int i : shape.bound_rows) {
    const int e = shape.inequality.start[i];
    diagonal[shape.inequality.col[e]] +=
        blocks.inequality[e] * blocks.inequality[e] / blocks.inequality_damping[i];
  }
}

// curvature += (W + diagonal) Z
void Recursion::add_stage_cost(Node& node, const Blocks& blocks) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int rank = basis.rank, stride = basis.stride, variables = shape.variables();
  double* const diagonal = node.diagonal;
  for (int j = 0; j < variables; ++j) diagonal[j] = blocks.primal_damping[j];
  add_bound_curvature(shape, blocks, diagonal);

  if (shape.has_dense_hessian()) return add_dense_stage_cost(node, blocks);

  const int* const start = shape.hessian.start.data();
  const LocalIndex *const partner = shape.hessian.col.data(), *const slot = basis.slot;
  const double* const hessian = blocks.hessian;
  double* const curvature = curvature_;
  if (rank > 0) {
    for_each_strip(stride, [&](auto row, int col) {
      for (int s = 0; s < rank; ++s) {
        const int j = basis.variable[s];
        row.read(basis.basis_row(s) + col);
        if (diagonal[j] != 0) row.add_to(diagonal[j], curvature + s * stride + col);
        for (int e = start[j]; e < start[j + 1]; ++e) {
          row.add_to(hessian[e], curvature + slot[partner[e]] * stride + col);
        }
      }
    });
  }
  int reduced_entries = 0;
  for (int s = rank; s < variables; ++s) {
    const int j = basis.variable[s];
    double* const column = curvature + s - rank;
    column[s * stride] += diagonal[j];
    for (int e = start[j]; e < start[j + 1]; ++e) column[slot[partner[e]] * stride] += hessian[e];
    reduced_entries += start[j + 1] - start[j];
  }
  statistics_.flops += 2.0 * (shape.hessian.size() - reduced_entries) * basis.reduced;
}

void Recursion::add_dense_stage_cost(const Node& node, const Blocks& blocks) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int rank = basis.rank, stride = basis.stride, variables = shape.variables();
  // The padding after each row keeps the padding of the reduced columns at zero.
  const int dense_stride = padded(variables) + kRowGranule;
  OuterProducts terms{left_, right_};
  for (int s = 0; s < variables; ++s) {
    const int j = basis.variable[s];
    double* const row = dense_block_ + s * dense_stride;
    spread_row(shape.hessian, blocks.hessian, j, basis.slot, row, dense_stride);
    row[s] += node.diagonal[j];
    if (s < rank) terms.append(row, basis.basis_row(s));
  }
  for (int s = 0; s < variables; ++s) {
    double* const to = curvature_ + s * stride;
    const double* const from = dense_block_ + s * dense_stride + rank;
    for (int col = 0; col < stride; col += kLanes)
      store(to + col, load(to + col) + load(from + col));
  }
  if (rank > 0)
    add_outer_products(terms, curvature_, stride, curvature_, stride, variables, basis.reduced, 0);
  statistics_.flops += 2.0 * rank * variables * basis.reduced;
}

// The reduced rows of curvature become Z' curvature, plus the penalised rows' terms.
void Recursion::project(const Node& node, const Blocks& blocks) {
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  const int stride = basis.stride;
  OuterProducts terms{left_, right_};
  for (int s = 0; s < basis.rank; ++s) {
    const int j = basis.variable[s];
    if (has_entries(shape.dynamics_transposed, j) || has_entries(shape.hessian, j) ||
        node.diagonal[j] != 0) {
      terms.append(basis.basis_row(s), curvature_ + s * stride);
    }
  }
  double* row = penalised_;
  const auto penalise = [&](const Pattern& pattern, const double* values, int i, double damping) {
    reduce_row(pattern, values, i, basis, row);
    const double weight = 1 / damping;
    for (int j = 0; j < stride; j += kLanes) store(row + stride + j, weight * load(row + j));
    terms.append(row, row + stride);
    row += 2 * stride;
  };
  for (const int i : shape.general_rows) {
    penalise(shape.inequality, blocks.inequality, i, blocks.inequality_damping[i]);
  }
  for (int i = 0; blocks.equality_damping && i < shape.equalities; ++i) {
    penalise(shape.equality, blocks.equality, i, blocks.equality_damping[i]);
  }
  if (terms.count == 0) return;
  double* const reduced = curvature_ + basis.rank * stride;
  add_outer_products(terms, reduced, stride, reduced, stride, basis.reduced, basis.reduced,
                     shape.states);
  statistics_.flops += 1.0 * terms.count * basis.reduced * basis.reduced;
}

// gain = [K U], row by row. Returns false if R is not positive definite.
bool Recursion::factor_free_controls(Node& node) {
  const Elimination& basis = node.elimination;
  const int states = node.stage.shape->states, stride = basis.stride, free = node.free_controls();
  double* const gain = node.gain;
  for (int i = 0; i < free; ++i) {
    const double* const row = curvature_ + (basis.rank + states + i) * stride;
    const double* const above = gain + states + i;
    const double entry = row[states + i];
    double pivot = entry;
    for (int j = 0; j < i; ++j) pivot -= above[j * stride] * above[j * stride];
    last_pivot_ = pivot;
    if (!(pivot > 0 && pivot > settings_.pivot_tolerance * entry)) return false;
    const double inverse = node.inverse_diagonal[i] = 1 / std::sqrt(pivot);
    for_each_strip(stride, [&](auto sum, int col) {
      sum.read(row + col);
      for (int j = 0; j < i; ++j) sum.subtract(above[j * stride], gain + j * stride + col);
      sum.scale(inverse);
      sum.write(gain + i * stride + col);
    });
  }
  statistics_.flops += 1.0 * free * free * (states + free / 3.0);
  return true;
}

void Recursion::update_cost_to_go(Node& node) {
  const Elimination& basis = node.elimination;
  const int states = node.stage.shape->states;
  OuterProducts terms{left_, right_};
  for (int i = 0; i < node.free_controls(); ++i) {
    terms.append(node.gain + i * basis.stride, node.gain + i * basis.stride);
  }
  subtract_outer_products(terms, curvature_ + basis.rank * basis.stride, basis.stride,
                          node.cost_to_go, padded(states), states, states, states);
  mirror_lower_triangle(node.cost_to_go, padded(states), states);
  statistics_.flops += 1.0 * terms.count * states * states;
}

// The optimal free controls are -U^-1 K x, so the carried rows are really (H - E U^-1 K) x.
void Recursion::correct_carried_rows(Node& node) {
  const StageShape& shape = *node.stage.shape;
  Elimination& basis = node.elimination;
  const int states = shape.states, stride = basis.stride, free = node.free_controls();
  for (int r = 0; r < basis.carried; ++r) {
    const double* remainder = basis.basis_row(basis.remainder[r]);
    double* coupling = node.coupling + r * padded(shape.controls);
    for (int i = 0; i < free; ++i) {
      double sum = remainder[states + i];
      for (int j = 0; j < i; ++j) sum -= coupling[j] * node.gain[j * stride + states + i];
      coupling[i] = sum * node.inverse_diagonal[i];
    }
    double* carried = basis.carried_rows + r * padded(states);
    copy_row(remainder, carried, states);
    add_transposed<-1>(node.gain, free, stride, states, coupling, carried);
  }
}

}  // namespace pfm::riccati
