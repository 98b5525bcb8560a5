#include "structure/layout.hpp"

#include <unordered_map>

#include "structure/zero_block.hpp"

namespace pfm::structure {
namespace {

constexpr int kNone = -1;
constexpr int kMostStageInequalities = 65535;
enum Block { kEqualities, kDynamics, kInequalities, kBlocks };

// The stage variables. Each source's are consecutive, and the idle controls come last.
struct Variables {
  void add(int from, int in_stage, bool state, bool carried) {
    source.push_back(from);
    stage.push_back(in_stage);
    is_state.push_back(state);
    is_carried.push_back(carried);
  }
  int size() const { return length(source); }
  int of(int from, int in_stage) const { return offset[from] + in_stage; }

  Ints source;  // a variable, a running sum counted after them, or kNone if idle
  Ints stage, is_state;
  Ints is_carried;  // from the stage before
  Ints offset;      // of each source
};

// The stage rows: one for each constraint, and then one for each state after stage 0.
struct Rows {
  int add(int place, int in_stage, Block its_block, int state) {
    source.push_back(place);
    stage.push_back(in_stage);
    block.push_back(its_block);
    leads_to.push_back(state);
    return size() - 1;
  }
  int size() const { return length(source); }

  Ints source;  // a place, or kNone if it only carries
  Ints stage, block;
  Ints leads_to;  // for dynamics, the stage variable
  Ints of_place;
  Ints into;  // for each stage variable, its dynamics
};

struct Entries {
  void add(int i, int j, int from) {
    row.push_back(i);
    col.push_back(j);
    source.push_back(from);
  }
  Ints row, col, source;
};

Variables list_variables(const Stages& stages) {
  Variables variables;
  const auto add = [&](int first, int last, bool enters_as_state) {
    const int source = length(variables.offset);
    variables.offset.push_back(variables.size() - first);
    for (int k = first; k <= last; ++k)
      variables.add(source, k, k > first || enters_as_state, k > first);
  };
  for (int j = 0; j < stages.variables(); ++j) {
    add(stages.first[j], stages.is_leaf[j] ? -1 : stages.last[j], stages.enters_as_state[j]);
  }
  for (int i = 0; i < length(stages.spread_rows); ++i)
    add(stages.sum_first[i], stages.sum_last[i], true);
  return variables;
}

Rows list_rows(const Stages& stages, const Variables& variables) {
  Rows rows;
  Ints kinds = stages.kinds;
  for (const int row : stages.dynamics_rows) kinds[row] = kFree;
  rows.of_place.assign(kinds.size(), kNone);
  for (int place = 0; place < length(kinds); ++place) {
    if (kinds[place] == kFree) continue;
    const Block block = kinds[place] == kEquality ? kEqualities : kInequalities;
    rows.of_place[place] = rows.add(place, stages.stage_of[place], block, 0);
  }
  rows.into.assign(variables.size(), kNone);
  for (int v = 0; v < variables.size(); ++v) {
    const int stage = variables.stage[v];
    if (variables.is_state[v] && stage > 0) rows.into[v] = rows.add(kNone, stage - 1, kDynamics, v);
  }
  for (int i = 0; i < length(stages.next_states); ++i) {
    const int j = stages.next_states[i], row = rows.into[variables.of(j, stages.first[j])];
    rows.source[row] = stages.dynamics_rows[i];
    rows.of_place[stages.dynamics_rows[i]] = row;
  }
  return rows;
}

Ints per_stage(const Rows& rows, Block block, int count) {
  Ints found(count);
  for (int r = 0; r < rows.size(); ++r) found[rows.stage[r]] += rows.block[r] == block;
  return found;
}

// A stage may not be empty, or have more equalities than variables.
void add_idle_controls(const Rows& rows, int count, Variables& variables) {
  const Ints equalities = per_stage(rows, kEqualities, count),
             sizes = tally(count, variables.stage);
  for (int k = 0; k < count; ++k) {
    for (int i = sizes[k]; i < std::max(equalities[k], 1); ++i)
      variables.add(kNone, k, false, false);
  }
}

void check_size(const Ints& counts, int limit, const char* what) {
  const auto most = std::max_element(counts.begin(), counts.end());
  if (*most <= limit) return;
  throw Refusal{"a stage may have at most " + std::to_string(limit) + " " + what + ", but stage " +
                    std::to_string(most - counts.begin()) + " has " + std::to_string(*most),
                "Split it into several stages"};
}

// `pivots` gets, for each stage row, the NLP's entry of the next state that it defines.
Entries jacobian_entries(const Incidence& incidence, const Stages& stages,
                         const Variables& variables, const Rows& rows, Ints& pivots) {
  const Staging& staging = stages.staging;
  const int sums = length(stages.spread_rows);
  Ints defines(stages.rows(), kNone), running_sum(stages.rows());
  for (int i = 0; i < length(stages.next_states); ++i)
    defines[stages.dynamics_rows[i]] = stages.next_states[i];
  for (int i = 0; i < sums; ++i) running_sum[stages.spread_rows[i]] = stages.variables() + i;
  pivots.assign(rows.size(), kNone);

  Entries entries;
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e], j = incidence.col[e];
    if (defines[row] == j) {
      pivots[rows.of_place[row]] = e;
    } else if (!stages.is_leaf[j]) {
      const int stage = staging.row_stage[row] == kSpread ? staging.home[j] : stages.stage_of[row];
      const bool is_early = stage < stages.stage_of[row];
      entries.add(
          is_early ? rows.into[variables.of(running_sum[row], stage + 1)] : rows.of_place[row],
          variables.of(j, stage), e);
    }
  }
  for (int j = 0; j < stages.variables(); ++j) {
    if (const int row = rows.of_place[stages.rows() + j]; row >= 0) {
      entries.add(row, variables.of(j, staging.home[j]), kNone);
    }
  }
  for (int v = 0; v < variables.size(); ++v) {
    if (variables.is_carried[v]) entries.add(rows.into[v], v - 1, kNone);
  }
  for (int i = 0; i < sums; ++i) {
    if (stages.sum_last[i] < stages.sum_first[i]) continue;
    entries.add(rows.of_place[stages.spread_rows[i]],
                variables.of(stages.variables() + i, stages.sum_last[i]), kNone);
  }
  return entries;
}

// Both triangles, each pair in the first stage that holds both of its variables.
Entries hessian_entries(const Couplings& pairs, const Stages& stages, const Variables& variables) {
  Entries entries;
  for (int j = 0; j < stages.variables(); ++j) {
    const int stage_variable = variables.of(j, stages.first[j]);
    if (pairs.has_diagonal[j] && !stages.is_leaf[j]) entries.add(stage_variable, stage_variable, j);
  }
  for (int v = 0; v < variables.size(); ++v) {
    if (variables.source[v] == kNone) entries.add(v, v, kNone);
  }
  for (int e = 0; e < pairs.size(); ++e) {
    const int stage = std::max(stages.first[pairs.low[e]], stages.first[pairs.high[e]]);
    const int left = variables.of(pairs.low[e], stage), right = variables.of(pairs.high[e], stage);
    entries.add(left, right, stages.variables() + e);
    entries.add(right, left, stages.variables() + e);
  }
  return entries;
}

// Each item's position in its list, or kNone.
Ints positions_in(const Lists& lists, int items) {
  Ints position(items, kNone);
  for (int k = 0; k < lists.size(); ++k) {
    for (int i = 0; i < lists[k].size(); ++i) position[lists[k][i]] = i;
  }
  return position;
}

// Which stage rows and stage variables are in the zero block of their stage's G_u.
ZeroBlock zero_blocks(const Lists& equalities, const Lists& controls, const Variables& variables,
                      const Rows& rows, const Entries& jacobian) {
  const Ints row_at = positions_in(equalities, rows.size());
  const Ints col_at = positions_in(controls, variables.size());
  const Lists inside = group(controls.size(), length(jacobian.row), [&](int e) {
    return std::min(row_at[jacobian.row[e]], col_at[jacobian.col[e]]) < 0
               ? -1
               : rows.stage[jacobian.row[e]];
  });
  std::unordered_map<Ints, ZeroBlock, HashOfInts> known;
  ZeroBlock all{Ints(rows.size()), Ints(variables.size())};
  Ints key;
  for (int k = 0; k < controls.size(); ++k) {
    key = {equalities[k].size(), controls[k].size()};
    if (key[0] == 0 || key[1] == 0) continue;
    for (const int e : inside[k]) {
      key.push_back(row_at[jacobian.row[e]]);
      key.push_back(col_at[jacobian.col[e]]);
    }
    const auto [found, is_new] = known.try_emplace(key);
    if (is_new) found->second = largest_zero_block(key[0], key[1], Span<int>(key).from(2));
    for (int i = 0; i < key[0]; ++i) all.rows[equalities[k][i]] = found->second.rows[i];
    for (int j = 0; j < key[1]; ++j) all.cols[controls[k][j]] = found->second.cols[j];
  }
  return all;
}

// `rows` has each stage's rows in order, and `col_at` each variable's position in its stage.
StageEntries in_stages(const Entries& entries, const Lists& rows, const Ints& col_at) {
  const Ints by_col = group(largest(col_at) + 1, length(entries.col), [&](int e) {
                        return col_at[entries.col[e]];
                      }).items;
  const Lists of_row = regroup(length(rows.items), by_col, [&](int e) { return entries.row[e]; });
  StageEntries made{{0}, {}, {}, {}};
  for (Ints* part : {&made.row, &made.col, &made.source}) part->reserve(by_col.size());
  for (int k = 0; k < rows.size(); ++k) {
    for (int i = 0; i < rows[k].size(); ++i) {
      for (const int e : of_row[rows[k][i]]) {
        made.row.push_back(i);
        made.col.push_back(col_at[entries.col[e]]);
        made.source.push_back(entries.source[e]);
      }
    }
    made.start.push_back(length(made.row));
  }
  return made;
}

pfm_ints view(const Ints& values) { return {values.data(), length(values)}; }

}  // namespace

pfm_stages Layout::stages() const {
  return {view(sizes),         view(jacobian.start), view(jacobian.row), view(jacobian.col),
          view(hessian.start), view(hessian.row),    view(hessian.col)};
}

Layout lay_out(const Incidence& incidence, const Stages& stages) {
  const int count = stages.count;
  check_size(stages.sizes(), PFM_MAX_STAGE_SIZE, "variables or equalities");
  Variables variables = list_variables(stages);
  const Rows rows = list_rows(stages, variables);
  add_idle_controls(rows, count, variables);
  const Ints inequalities = per_stage(rows, kInequalities, count);
  check_size(tally(count, variables.stage), PFM_MAX_STAGE_SIZE, "variables or equalities");
  check_size(inequalities, kMostStageInequalities, "inequalities");

  Ints pivots;
  const Entries jacobian = jacobian_entries(incidence, stages, variables, rows, pivots);
  const Lists equalities = group(
      count, rows.size(), [&](int r) { return rows.block[r] == kEqualities ? rows.stage[r] : -1; });
  const Lists controls = group(count, variables.size(), [&](int v) {
    return variables.is_state[v] ? -1 : variables.stage[v];
  });
  const ZeroBlock zero = zero_blocks(equalities, controls, variables, rows, jacobian);

  // The zero block's rows come first, and its columns last among the controls. Dynamics are in the
  // order of their states already.
  const Lists columns = regroup(
      count,
      group(4, variables.size(), [&](int v) { return 2 * variables.is_state[v] + zero.cols[v]; })
          .items,
      [&](int v) { return variables.stage[v]; });
  const Lists stage_rows = regroup(
      count,
      group(2 * kBlocks, rows.size(), [&](int r) { return 2 * rows.block[r] + !zero.rows[r]; })
          .items,
      [&](int r) { return rows.stage[r]; });
  const Ints col_at = positions_in(columns, variables.size());
  const Ints row_at = positions_in(stage_rows, rows.size());

  Layout layout;
  layout.jacobian = in_stages(jacobian, stage_rows, col_at);
  layout.hessian =
      in_stages(hessian_entries(*incidence.couplings, stages, variables), columns, col_at);
  for (int k = 0; k < count; ++k) {
    int zero_rows = 0, zero_cols = 0;
    for (const int r : equalities[k]) zero_rows += zero.rows[r];
    for (const int v : controls[k]) zero_cols += zero.cols[v];
    const int nu = controls[k].size();
    layout.sizes.insert(layout.sizes.end(), {nu, columns[k].size() - nu, equalities[k].size(),
                                             inequalities[k], zero_rows, zero_cols});
  }
  for (const int v : columns.items) {
    layout.variable_source.push_back(variables.source[v] < stages.variables() ? variables.source[v]
                                                                              : kNone);
  }
  for (int j = 0; j < stages.variables(); ++j) {
    const int k = stages.first[j];
    layout.variable_owner.push_back(
        stages.is_leaf[j] ? kNone : columns.start[k] + col_at[variables.of(j, k)]);
  }
  for (const int r :
       regroup(kBlocks, stage_rows.items, [&](int r) { return rows.block[r]; }).items) {
    layout.row_source.push_back(rows.source[r]);
    layout.row_pivot.push_back(pivots[r]);
  }
  for (const int r : equalities.items) layout.equality_position.push_back(row_at[r]);
  for (const int v : controls.items) layout.control_position.push_back(col_at[v]);
  return layout;
}

}  // namespace pfm::structure
