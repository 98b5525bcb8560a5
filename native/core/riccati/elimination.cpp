#include "riccati/elimination.hpp"

#include <algorithm>

#include "riccati/kernels.hpp"

namespace pfm::riccati {
namespace {

constexpr double kZeroRow = 1e-11;   // a remainder this small is rounding left by a dependent row
constexpr double kRounding = 1e-15;  // E below this, relative to H, is not worth a correction

// For M1's pivots when the sizes leave no spare rows, as the sparsity or the values still may.
constexpr double kBlockThreshold = 0.3;
constexpr int kMostPatience = 64;
// A large plan costs as much as many dense LUs, so it needs several stages to serve.
constexpr int kRowsPlannedPerUse = 150;

int max_rows(const StageShape& shape) { return shape.equalities + shape.next_states; }

lu::SparseMatrix control_columns(const StageShape& shape, const double* values) {
  const Pattern& pattern = shape.equality;
  return {shape.equalities,   shape.controls,     pattern.size(),
          pattern.row.data(), pattern.col.data(), values};
}

void order_variables(const StageShape& shape, Elimination& result) {
  const int rank = result.rank = result.factors.pattern->rank, states = shape.states;
  LocalIndex* const variable = result.variable;
  const LocalIndex* const controls = result.factors.pattern->col_order;
  std::copy_n(controls, rank, variable);
  for (int i = 0; i < states; ++i) variable[rank + i] = shape.controls + i;
  std::copy(controls + rank, controls + shape.controls, variable + rank + states);
  for (int s = 0; s < shape.variables(); ++s) result.slot[variable[s]] = s;
  result.reduced = shape.variables() - rank;
  result.stride = padded(result.reduced);
}

// Turns the reduced columns of R into [T; H E].
void solve_for_basis(Elimination& result) {
  const lu::SparseFactors& factors = result.factors;
  const lu::FactorPattern& pattern = *factors.pattern;
  const int stride = result.stride;
  for_each_strip(stride, [&](auto sum, int col) {
    double* const basis = result.basis + col;
    const auto subtract_row = [&](const lu::Triangle& triangle, const double* value, int i) {
      const LocalIndex* const source = triangle.col;
      for (int e = triangle.start[i], end = triangle.start[i + 1]; e < end; ++e) {
        sum.subtract(value[e], basis + source[e] * stride);
      }
      sum.write(basis + i * stride);
    };
    for (int i = 1; i < pattern.rows; ++i) {
      if (pattern.lower.start[i] == pattern.lower.start[i + 1]) continue;
      sum.read(basis + i * stride);
      subtract_row(pattern.lower, factors.lower, i);
    }
    for (int i = pattern.rank - 1; i >= 0; --i) {
      sum.read(basis + i * stride);
      sum.scale(-factors.inverse_pivot[i]);
      subtract_row(pattern.upper, factors.upper, i);
    }
  });
}

}  // namespace

Plan::Plan(Arena& arena, const StageShape& shape)
    : shape(&shape), lu(arena, control_columns(shape, nullptr)) {}

Elimination::Elimination(Arena& arena, const StageShape& shape)
    : variable(arena, shape.variables()),
      slot(arena, shape.variables()),
      remainder(arena, max_rows(shape)),
      factors(arena, max_rows(shape), shape.controls),
      basis(Buffer<double>::uninitialised(arena, max_rows(shape) * room_for(shape.variables()))),
      carried_rows(Buffer<double>::uninitialised(arena, shape.states * room_for(shape.states))) {
  const bool would_pay = shape.equalities <= kRowsPlannedPerUse * shape.uses;
  if (would_pay && lu::PlannedLu::suits(control_columns(shape, nullptr))) {
    own_plan = &arena.make<Plan>(arena, shape);
  }
}

void Elimination::forget_plans() {
  last_plan = nullptr;
  if (own_plan) own_plan->version = own_plan->wait = own_plan->patience = 0;
}

Eliminator::Eliminator(Arena& arena, int max_rows, int max_variables, const Settings& settings,
                       lu::Statistics& statistics)
    : settings_(settings),
      statistics_(statistics),
      lu_(arena, max_rows, max_variables),
      planning_space_(arena, max_rows, max_variables),
      incoming_(arena, max_variables * room_for(max_variables)),
      candidates_(arena, max_rows) {}

void Eliminator::keep_all(const StageShape& shape, Elimination& result) {
  if (result.rows == 0 && result.reduced == shape.variables()) return;
  lu::FactorPattern& pattern = *result.factors.own_pattern;
  result.factors.pattern = &pattern;
  result.rows = pattern.rows = pattern.rank = result.carried = 0;
  result.has_coupling = false;
  result.plan_version = 0;
  for (int j = 0; j < shape.controls; ++j) pattern.col_order[j] = j;
  order_variables(shape, result);
}

bool Eliminator::eliminate(const StageShape& shape, const double* equality, const double* dynamics,
                           const Elimination* next, Elimination& result) {
  const int incoming = next ? next->carried : 0;
  if (shape.equalities + incoming == 0) {
    keep_all(shape, result);
    return true;
  }
  result.rows = shape.equalities + incoming;
  if (incoming > 0) carry_back(shape, dynamics, *next);
  if (const Timed timed(statistics_.timer); !factor_by_plan(shape, equality, next, result)) {
    factor(shape, equality, result);
  }
  fill_basis(shape, equality, result);
  solve_for_basis(result);
  return choose_carried_rows(shape, result);
}

double* Eliminator::incoming_row(const StageShape& shape, int i) const {
  return incoming_ + (i - shape.equalities) * padded(shape.variables());
}

void Eliminator::carry_back(const StageShape& shape, const double* dynamics,
                            const Elimination& next) {
  for (int i = 0; i < next.carried; ++i) {
    double* row = incoming_row(shape, shape.equalities + i);
    clear_row(row, padded(shape.variables()));
    shape.dynamics.add_transposed(dynamics, next.carried_rows + i * padded(shape.next_states), row);
  }
}

// Tries the plan that served last time, then that of the next stage, and then makes a new one.
bool Eliminator::factor_by_plan(const StageShape& shape, const double* equality,
                                const Elimination* next, Elimination& result) {
  if (!result.own_plan || result.rows > shape.equalities || settings_.lu_mode != lu::Mode::kAuto ||
      settings_.track_growth) {
    return false;
  }
  const lu::SparseMatrix matrix = control_columns(shape, equality);
  const double tolerance = settings_.rank_tolerance;
  const auto serves = [&](const Plan* plan) {
    result.last_plan = plan;
    return plan && plan->shape == &shape && plan->version != 0 &&
           plan->lu.replay(matrix, tolerance, planning_space_, result.factors);
  };
  const Plan* const borrowed =
      next && next->last_plan != result.last_plan ? next->last_plan : nullptr;
  if (!serves(result.last_plan) && !serves(borrowed)) {
    // Planning costs several factorisations, so it becomes rarer each time it is needed.
    Plan& new_plan = *result.own_plan;
    if (new_plan.wait-- > 0) return serves(nullptr);
    new_plan.wait = new_plan.patience / 2;
    new_plan.patience = std::min(2 * new_plan.patience + 1, kMostPatience);
    new_plan.version = new_plan.lu.plan(matrix, tolerance, planning_space_) ? ++plans_made_ : 0;
    if (!serves(&new_plan)) return serves(nullptr);
  } else {
    result.own_plan->patience = std::max(result.own_plan->patience - 1, 0);
  }
  statistics_.count(lu::Mode::kSparse);
  if (result.plan_version != result.last_plan->version) {
    result.plan_version = result.last_plan->version;
    order_variables(shape, result);
  }
  return true;
}

void Eliminator::factor(const StageShape& shape, const double* equality, Elimination& result) {
  const int controls = shape.controls;
  lu_.resize(result.rows, controls, controls);
  lu_.fill_with_zeros();
  const Pattern& equalities = shape.equality;
  double unused = 0;
  for (int e = 0; e < equalities.size(); ++e) {
    *(equalities.col[e] < controls ? lu_.row(equalities.row[e]) + equalities.col[e] : &unused) =
        equality[e];
  }
  for (int i = shape.equalities; i < result.rows; ++i) {
    std::copy_n(incoming_row(shape, i), controls, lu_.row(i));
  }

  lu::Mode mode = settings_.lu_mode;
  if (mode == lu::Mode::kAuto) mode = lu::cheapest_mode(result.rows, controls, 0, shape.zero_block);
  statistics_.count(mode);
  const double before = settings_.track_growth ? lu_.largest_entry() : 0;
  const lu::ZeroBlock block = mode == lu::Mode::kStructured ? shape.zero_block : lu::ZeroBlock{};
  const double threshold = lu::has_spare_rows(result.rows, controls, block) ? 1 : kBlockThreshold;
  const int rank = lu_.factor(block, settings_.rank_tolerance, threshold);
  if (before > 0) {
    statistics_.growth = std::max(statistics_.growth, lu_.largest_entry_of_u() / before);
  }
  result.factors.take_from(lu_, result.rows, controls, rank);
  result.plan_version = 0;
  order_variables(shape, result);
}

void Eliminator::fill_basis(const StageShape& shape, const double* equality,
                            Elimination& result) const {
  clear_row(result.basis, result.rows * result.stride);
  const Pattern& equalities = shape.equality;
  const LocalIndex* const position = result.factors.pattern->row_position;
  double unused = 0;
  for (int e = 0; e < equalities.size(); ++e) {
    const int col = result.slot[equalities.col[e]] - result.rank;
    *(col >= 0 ? result.basis_row(position[equalities.row[e]]) + col : &unused) = equality[e];
  }
  for (int i = shape.equalities; i < result.rows; ++i) {
    const double* from = incoming_row(shape, i);
    double* to = result.basis_row(position[i]);
    for (int j = 0; j < result.reduced; ++j) to[j] = from[result.variable[result.rank + j]];
  }
}

bool Eliminator::choose_carried_rows(const StageShape& shape, Elimination& result) {
  const int states = shape.states;
  int kept = 0, dropped_from = result.rows - result.rank;
  for (int i = result.rank; i < result.rows; ++i) {
    const bool is_zero =
        settings_.drop_dependent_rows && max_norm(result.basis_row(i), result.stride) < kZeroRow;
    result.remainder[is_zero ? --dropped_from : kept++] = i;
  }
  if (kept > states) {
    if (!settings_.drop_dependent_rows) return false;
    lu_.resize(kept, states, states);
    lu_.fill_with_zeros();
    std::copy_n(result.remainder.data(), kept, candidates_.data());
    for (int i = 0; i < kept; ++i)
      std::copy_n(result.basis_row(candidates_[i]), states, lu_.row(i));
    const int independent = lu_.factor({}, kZeroRow);
    for (int i = 0; i < kept; ++i) result.remainder[i] = candidates_[lu_.row_order()[i]];
    kept = independent;
  }

  result.carried = kept;
  result.has_coupling = false;
  for (int i = 0; i < kept; ++i) {
    const double* row = result.basis_row(result.remainder[i]);
    copy_row(row, result.carried_rows + i * padded(states), states);
    const double coupling = max_norm(row + states, result.reduced - states);
    result.has_coupling |=
        settings_.increased_accuracy && coupling > kRounding * max_norm(row, states);
  }
  return true;
}

}  // namespace pfm::riccati
