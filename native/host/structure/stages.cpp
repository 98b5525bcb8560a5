#include "structure/stages.hpp"

#include <cmath>

namespace pfm::structure {
namespace {

int stage_of_entry(const Incidence& incidence, const Staging& staging, int e) {
  const int stage = staging.row_stage[incidence.row[e]];
  return stage == kSpread ? staging.home[incidence.col[e]] : stage;
}

// An equality a y + r = 0 is the dynamics of y, if nothing else needs y that early. Returns the
// entry of that y for each row, or -1.
Ints find_pivots(const Incidence& incidence, const Stages& stages) {
  const Ints& home = stages.staging.home;
  Ints early_uses(stages.variables()), pivot(stages.rows(), -1);
  for (int e = 0; e < incidence.size(); ++e) {
    early_uses[incidence.col[e]] +=
        stage_of_entry(incidence, stages.staging, e) < home[incidence.col[e]];
  }
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e], col = incidence.col[e];
    const double rival = pivot[row] < 0 ? 0 : std::abs(incidence.coefficient[pivot[row]]);
    if (stages.kinds[row] == kEquality && std::abs(incidence.coefficient[e]) > rival &&
        home[col] == stage_of_entry(incidence, stages.staging, e) + 1 && early_uses[col] == 1 &&
        !stages.is_leaf[col]) {
      pivot[row] = e;
    }
  }
  return pivot;
}

}  // namespace

Stages::Stages(const Incidence& incidence, Ints given_kinds, Staging given_staging, Ints leaves)
    : kinds(std::move(given_kinds)),
      staging(std::move(given_staging)),
      is_leaf(std::move(leaves)),
      count(std::max(largest(staging.home), largest(staging.row_stage)) + 1),
      first(staging.home),
      last(staging.home) {
  is_leaf.resize(variables());
  const Ints pivot = find_pivots(incidence, *this);
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e], col = incidence.col[e];
    const int stage = stage_of_entry(incidence, staging, e);
    if (is_leaf[col]) continue;
    if (pivot[row] == e) {
      dynamics_rows.push_back(row);
      next_states.push_back(col);
      continue;
    }
    first[col] = std::min(first[col], stage);
    last[col] = std::max(last[col], stage);
    if (staging.row_stage[row] != kSpread) continue;
    if (spread_rows.empty() || spread_rows.back() != row) {
      spread_rows.push_back(row);
      sum_first.push_back(count);
      sum_last.push_back(0);
    }
    sum_first.back() = std::min(sum_first.back(), stage + 1);
    sum_last.back() = std::max(sum_last.back(), stage);
  }
  const Couplings& pairs = *incidence.couplings;
  for (int e = 0; e < pairs.size(); ++e) {
    const int meeting = std::max(first[pairs.low[e]], first[pairs.high[e]]);
    for (const int j : {pairs.low[e], pairs.high[e]}) last[j] = std::max(last[j], meeting);
  }

  for (const int stage : staging.row_stage) stage_of.push_back(std::max(stage, 0));
  extend(stage_of, staging.home);
  for (int i = 0; i < length(spread_rows); ++i) stage_of[spread_rows[i]] = sum_last[i];
  for (int j = 0; j < variables(); ++j) {
    enters_as_state.push_back(staging.initial_state[j] && first[j] == 0);
  }
  for (const int j : next_states) enters_as_state[j] = true;
}

Ints Stages::sizes() const {
  Ints change(count + 1);
  for (int j = 0; j < variables(); ++j) {
    if (!is_leaf[j]) ++change[first[j]], --change[last[j] + 1];
  }
  for (int i = 0; i < length(spread_rows); ++i) ++change[sum_first[i]], --change[sum_last[i] + 1];
  change.pop_back();
  std::partial_sum(change.begin(), change.end(), change.begin());
  return change;
}

Ints Stages::controls() const {
  Ints found(count);
  for (int j = 0; j < variables(); ++j) found[first[j]] += !enters_as_state[j] && !is_leaf[j];
  return found;
}

// States, controls and each kind of row move where the next stage has as many of them.
}  // namespace pfm::structure
