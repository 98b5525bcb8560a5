#include "structure/leaves.hpp"

namespace pfm::structure {
namespace {

constexpr int kWorthFolding = 8;  // leaves in a stage
// Leaves in a row, from which it is worth giving up as explicit dynamics.
constexpr int kCrowdedDynamics = 4;

}  // namespace

Ints rows_of_leaves(const Incidence& incidence, const Ints& kinds) {
  const Ints uses = tally(incidence.variables, incidence.col);
  Ints row_of(incidence.variables, -1);
  for (int e = 0; e < incidence.size(); ++e) {
    const int j = incidence.col[e];
    if (uses[j] == 1 && kinds[incidence.rows + j] != kEquality) row_of[j] = incidence.row[e];
  }
  for (const int j : incidence.couplings->low) row_of[j] = -1;
  for (const int j : incidence.couplings->high) row_of[j] = -1;
  return row_of;
}

Staging beside_their_rows(Staging staging, const Ints& row_of, const Ints& is_chosen) {
  for (int j = 0; j < length(is_chosen); ++j) {
    if (!is_chosen[j]) continue;
    if (const int stage = staging.row_stage[row_of[j]]; stage != kSpread) staging.home[j] = stage;
    staging.initial_state[j] = false;
  }
  return staging;
}

Stages fold_leaves(const Incidence& incidence, Stages stages) {
  const int variables = stages.variables();
  const Ints row_of = rows_of_leaves(incidence, stages.kinds);
  Ints chosen(variables);
  const auto count_chosen = [&] { return std::accumulate(chosen.begin(), chosen.end(), 0); };
  for (int j = 0; j < variables; ++j)
    chosen[j] = row_of[j] >= 0 && !stages.staging.initial_state[j];
  if (count_chosen() < kWorthFolding) return stages;

  // A row that defines a leaf is true dynamics only if that leaf is a final state.
  Ints is_dynamics(stages.rows()), in_row(stages.rows()), in_stage(stages.count);
  for (int i = 0; i < length(stages.next_states); ++i) {
    const int j = stages.next_states[i];
    if (chosen[j] && stages.staging.home[j] != stages.count - 1) continue;
    chosen[j] = false;
    is_dynamics[stages.dynamics_rows[i]] = true;
  }
  for (int j = 0; j < variables; ++j) {
    if (chosen[j]) ++in_row[row_of[j]];
  }
  for (int j = 0; j < variables; ++j) {
    chosen[j] = chosen[j] && (!is_dynamics[row_of[j]] || in_row[row_of[j]] >= kCrowdedDynamics);
  }
  const Ints home = beside_their_rows(stages.staging, row_of, chosen).home;
  for (int j = 0; j < variables; ++j) in_stage[home[j]] += chosen[j];
  // A slack in an inequality costs nothing to fold, so any number will do.
  const Ints lengths = tally(stages.rows(), incidence.row);
  const auto is_slack = [&](int row) {
    return stages.kinds[row] == kInequality && lengths[row] > in_row[row];
  };
  for (int j = 0; j < variables; ++j)
    chosen[j] = chosen[j] && (in_stage[home[j]] >= kWorthFolding || is_slack(row_of[j]));
  if (count_chosen() == 0) return stages;

  for (int j = 0; j < variables; ++j) {
    if (chosen[j]) stages.kinds[row_of[j]] = kInequality;  // to the recursion, any damped row
  }
  return Stages(incidence, stages.kinds, beside_their_rows(stages.staging, row_of, chosen), chosen);
}

}  // namespace pfm::structure
