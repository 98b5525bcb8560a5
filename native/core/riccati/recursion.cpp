#include "riccati/recursion.hpp"

#include <algorithm>
#include <numeric>

namespace pfm::riccati {
namespace {

// Prefetching pays once the horizon outgrows the nearer caches, if they can hold a stage.
constexpr double kCachedBytes = 3e5, kPrefetchedBytes = 2e5;

StageShape initial_shape(Arena& arena, int states) {
  const Buffer<int> index(arena, states);
  std::iota(index.data(), index + states, 0);
  StageShape shape;
  shape.controls = shape.next_states = states;
  shape.equality = shape.inequality = Pattern(arena, 0, states, nullptr, nullptr, 0);
  shape.hessian = Pattern(arena, states, states, nullptr, nullptr, 0);
  shape.dynamics = Pattern(arena, states, states, index, index, states);
  shape.dynamics_transposed = shape.dynamics;
  shape.dynamics_entry = index;
  return shape;
}

Buffer<double> matrix(Arena& arena, int rows, int cols) {
  return Buffer<double>::uninitialised(arena, static_cast<std::size_t>(rows) * room_for(cols));
}

Sources in_order(Arena& arena, const Problem& problem) {
  const int count = std::max(problem.jacobian_size(), problem.hessian_size());
  const Buffer<int> index(arena, count);
  std::iota(index.data(), index + count, 0);
  return {{index, problem.jacobian_size()}, {index, problem.hessian_size()}};
}

}  // namespace

Recursion::Sizes::Sizes(const Problem& problem) {
  rows = problem.stages().front().shape->states;
  double bytes = 0;
  for (const Stage& stage : problem.stages()) {
    const StageShape& shape = *stage.shape;
    variables = std::max(variables, shape.variables());
    rows = std::max(rows, shape.equalities + shape.next_states);
    penalised_rows = std::max(penalised_rows, shape.equalities + shape.inequalities);
    const int numbers = (shape.states + shape.controls) * padded(shape.states) +
                        shape.equality.size() + shape.dynamics.size() + shape.hessian.size();
    bytes += sizeof(double) * numbers;
  }
  variables = room_for(variables);
  const double stages = problem.stages().size();
  wants_prefetch = bytes > kCachedBytes && bytes < stages * kPrefetchedBytes;
}

Recursion::Node::Node(Arena& arena, const Stage& stage)
    : stage(stage),
      elimination(arena, *stage.shape),
      cost_to_go(arena, room_for(stage.shape->states) * room_for(stage.shape->states)),
      relaxation(matrix(arena, stage.shape->states, stage.shape->states)),
      pull(arena, stage.shape->states),
      gain(matrix(arena, stage.shape->controls, stage.shape->variables())),
      inverse_diagonal(arena, stage.shape->controls),
      coupling(matrix(arena, stage.shape->states, stage.shape->controls)),
      diagonal(arena, stage.shape->variables()),
      linear_cost(arena, room_for(stage.shape->variables())),
      carried_residual(arena, stage.shape->states),
      offsets(arena, stage.shape->equalities + stage.shape->next_states),
      free_offset(arena, stage.shape->controls) {}

Recursion::Recursion(Arena& arena, const Problem& problem, const Settings& settings,
                     Statistics& statistics, const Sources* sources)
    : settings_(settings),
      statistics_(statistics),
      first_dynamics_row_(problem.equalities()),
      most_(problem),
      initial_shape_(initial_shape(arena, problem.stages().front().shape->states)),
      nodes_(arena, problem.stages().size() + 1),
      eliminator_(arena, most_.rows, most_.variables, settings, statistics.lu),
      plain_(arena, problem),
      sources_(sources ? *sources : in_order(arena, problem)),
      jacobian_(Buffer<double>::uninitialised(arena, problem.jacobian_size())),
      hessian_(Buffer<double>::uninitialised(arena, problem.hessian_size())),
      amended_(Buffer<double>::uninitialised(arena, problem.variables())),
      ones_(arena, most_.variables),
      zeros_(arena, most_.variables),
      dense_block_(arena, (most_.variables + 1) * (most_.variables + kWidestLanes)),
      weighted_(arena, (most_.variables + kWidestLanes) * most_.variables),
      propagated_(arena, most_.variables * most_.variables),
      curvature_(arena, (most_.variables + kWidestLanes) * most_.variables),
      penalised_(matrix(arena, 2 * most_.penalised_rows, most_.variables)),
      left_(arena, most_.variables + most_.penalised_rows),
      right_(arena, most_.variables + most_.penalised_rows),
      variables_(arena, most_.variables),
      gradient_(arena, most_.variables),
      reduced_(arena, most_.variables),
      costate_(arena, most_.variables),
      next_state_(arena, most_.variables),
      row_values_(arena, room_for(std::max(most_.rows, most_.penalised_rows))),
      carried_multipliers_(arena, most_.variables),
      initial_multipliers_(arena, most_.variables) {
  std::fill_n(ones_.data(), most_.variables, 1.0);
  nodes_.emplace_back(arena, Stage{&initial_shape_});
  for (const Stage& stage : problem.stages()) {
    const Node& node = nodes_.emplace_back(arena, stage);
    plain_.link(nodes_.size() - 2, node.cost_to_go, node.linear_cost);
  }
  jacobian_changed();
}

void Recursion::jacobian_changed() {
  first_eliminated_ = nodes_.size();
  ++jacobian_version_;
  plain_.jacobian_changed();
}

void Recursion::place(Node& node, const Matrices& matrices) {
  if (std::exchange(node.jacobian_version, jacobian_version_) != jacobian_version_) {
    Problem::place_constraints(node.stage, sources_, matrices.jacobian, jacobian_);
    Problem::place_dynamics(node.stage, sources_, matrices.jacobian, matrices.row_factors,
                            jacobian_);
  }
  if (std::exchange(node.hessian_version, hessian_version_) != hessian_version_)
    Problem::place_hessian(node.stage, sources_, matrices.hessian, hessian_);
}

Recursion::Blocks Recursion::blocks_of(int k, const Matrices& matrices) const {
  if (k == 0) return {zeros_, ones_, zeros_, zeros_, zeros_, nullptr, zeros_};
  const Stage& stage = nodes_[k].stage;
  return {jacobian_ + stage.equality_values,
          jacobian_ + stage.dynamics_values,
          jacobian_ + stage.inequality_values,
          hessian_ + stage.hessian_values,
          matrices.primal_damping + stage.variable_offset,
          matrices.equality_damping ? matrices.equality_damping + stage.equality_row : nullptr,
          matrices.inequality_damping + stage.slack_offset};
}

// What the sweeps read of node k, with the cost-to-go of node `priced`.
void Recursion::prefetch_node(int k, int priced) const {
  const int count = nodes_.size();
  if (k < 1 || k >= count) return;
  const Node& node = nodes_[k];
  const StageShape& shape = *node.stage.shape;
  const Elimination& basis = node.elimination;
  prefetch(&node - 1, 1);
  prefetch(&node + 1, k + 1 < count);
  basis.factors.prefetch();
  prefetch(basis.own_plan, basis.own_plan != nullptr);
  prefetch(basis.variable.data(), shape.variables());
  prefetch(basis.slot.data(), shape.variables());
  prefetch(node.offsets.data(), basis.rows);
  prefetch(node.linear_cost.data(), shape.states);
  prefetch(node.diagonal.data(), shape.variables());
  prefetch(node.free_offset.data(), node.free_controls());
  prefetch(node.inverse_diagonal.data(), node.free_controls());
  prefetch(jacobian_ + node.stage.equality_values,
           shape.equality.size() + shape.dynamics.size() + shape.inequality.size());
  prefetch(hessian_ + node.stage.hessian_values, shape.hessian.size());
  prefetch(basis.basis.data(), basis.rows * basis.stride);
  prefetch(node.gain.data(), node.free_controls() * basis.stride);
  if (priced < count) {
    const int states = nodes_[priced].stage.shape->states;
    prefetch(nodes_[priced].cost_to_go.data(), states * padded(states));
  }
}

Recursion::RightSide Recursion::right_side_of(int k, const double* gradient,
                                              const double* residuals) const {
  if (k == 0) return {zeros_, zeros_, zeros_, zeros_};
  const Stage& stage = nodes_[k].stage;
  return {gradient + stage.variable_offset, residuals + stage.equality_row,
          residuals + stage.dynamics_row, residuals + stage.inequality_row};
}

}  // namespace pfm::riccati
