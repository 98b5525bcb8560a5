#include "structure/detection.hpp"

#include "structure/best_sweep.hpp"
#include "structure/leaves.hpp"

namespace pfm::structure {
namespace {

constexpr int kSharedStageSize = 64;  // independent parts share stages up to this size
constexpr int kSmallPart = 6, kSmallStage = 24;

// By its bounds, or by an equality that holds it alone.
Ints fixed_variables(const Incidence& incidence, const Ints& kinds) {
  Ints is_fixed(incidence.variables);
  for (int j = 0; j < incidence.variables; ++j)
    is_fixed[j] = kinds[incidence.rows + j] == kEquality;
  const Ints sizes = tally(incidence.rows, incidence.row);
  for (int e = 0; e < incidence.size(); ++e) {
    const int row = incidence.row[e];
    is_fixed[incidence.col[e]] |= sizes[row] == 1 && kinds[row] == kEquality;
  }
  return is_fixed;
}

Assignment in_one_stage(const Graph& graph, Span<int> part) {
  Assignment made;
  for (const int j : part) {
    made.variables.emplace_back(j, 0);
    for (const int link : graph.links[j]) made.links.emplace_back(link, 0);
  }
  return made;
}

// Stages for the links and their variables, and -1 for everything else.
Staging place_components(const Graph& graph, const Ints& is_fixed) {
  Staging staging{Ints(graph.rows, -1), Ints(graph.variables, -1), {}};
  const Lists parts = graph.components();
  Ints order = count_up(parts.size());
  std::stable_sort(order.begin(), order.end(),
                   [&](int a, int b) { return parts[a].size() > parts[b].size(); });
  Sweep sweep(graph);
  int offset = 0, end = 0, shared_size = 0;
  for (const int i : order) {
    const Assignment assignment = parts[i].size() < kSmallPart
                                      ? in_one_stage(graph, parts[i])
                                      : best_sweep(graph, sweep, parts[i], is_fixed);
    Ints sizes;
    for (const auto& [j, home] : assignment.variables) {
      sizes.resize(std::max(length(sizes), home + 1));
      ++sizes[home];
    }
    if (shared_size + largest(sizes) > kSharedStageSize) offset = end, shared_size = 0;
    shared_size += largest(sizes);
    for (const auto& [j, home] : assignment.variables) staging.home[j] = offset + home;
    for (const auto& [link, stage] : assignment.links) {
      if (link < graph.rows) staging.row_stage[link] = offset + stage;
    }
    end = std::max(end, offset + length(sizes));
  }
  return staging;
}

// A variable without links joins the one before it, unless that makes a stage large.
void place_loose_variables(const Graph& graph, const Ints& is_left_out, Ints& home) {
  const int stages = largest(home, -1) + 1;
  const auto first_placed = std::find_if(home.begin(), home.end(), [](int k) { return k >= 0; });
  int before = stages ? *first_placed : 0;
  Ints loose, added(stages + 1);
  for (int j = 0; j < graph.variables; ++j) {
    if (home[j] >= 0) {
      before = home[j];
    } else if (graph.hub_variables[j] || is_left_out[j]) {
      home[j] = 0;
    } else {
      loose.push_back(j);
      ++added[home[j] = before];
    }
  }
  if (stages && largest(added) <= kSharedStageSize) return;
  for (int i = 0; i < length(loose); ++i) home[loose[i]] = stages + i / (kSharedStageSize / 4);
}

Staging assign(const Incidence& incidence, const Ints& kinds, const Ints& is_left_out) {
  const Graph graph = graph_without_hubs(incidence, kinds);
  const Ints is_fixed = fixed_variables(incidence, kinds);
  Staging staging = place_components(graph, is_fixed);
  place_loose_variables(graph, is_left_out, staging.home);

  Ints latest(graph.rows);
  for (int e = 0; e < incidence.size(); ++e) {
    latest[incidence.row[e]] = std::max(latest[incidence.row[e]], staging.home[incidence.col[e]]);
  }
  for (int i = 0; i < graph.rows; ++i) {
    if (staging.row_stage[i] < 0) staging.row_stage[i] = graph.hub_rows[i] ? kSpread : latest[i];
  }
  for (int j = 0; j < graph.variables; ++j) {
    staging.initial_state.push_back(is_fixed[j] && staging.home[j] == 0);
  }
  return staging;
}

}  // namespace

Stages find_stages(const Incidence& incidence, const Ints& kinds, int max_stage_size,
                   bool folds_leaves) {
  refuse_dense_hessian(incidence, max_stage_size);
  const int variables = incidence.variables;
  const Ints row_of = rows_of_leaves(incidence, kinds);
  const auto complete = [&](Staging staging) {
    Stages stages(incidence, kinds, std::move(staging));
    return folds_leaves ? fold_leaves(incidence, std::move(stages)) : stages;
  };
  const auto without = [&](const Ints& is_leaf) {
    if (largest(is_leaf) == 0) return complete(assign(incidence, kinds, is_leaf));
    const Incidence rest = incidence.select([&](int e) { return !is_leaf[incidence.col[e]]; });
    return complete(beside_their_rows(assign(rest, kinds, is_leaf), row_of, is_leaf));
  };

  // Slacks only blur the graph. A leaf of an equality may be one too, or else a state or control.
  Ints is_leaf(variables), is_slack(variables);
  int doubtful = 0;
  for (int j = 0; j < variables; ++j) {
    is_leaf[j] = row_of[j] >= 0;
    is_slack[j] = is_leaf[j] && kinds[row_of[j]] != kEquality;
    doubtful += is_leaf[j] - is_slack[j];
  }
  Stages stages = without(is_slack);
  if (4 * doubtful > variables && largest(stages.sizes()) > kSmallStage) {
    Stages other = without(is_leaf);
    if (work_of(other.sizes()) < work_of(stages.sizes())) stages = std::move(other);
  }

  const Ints sizes = stages.sizes();
  const int inside = variables - std::accumulate(stages.is_leaf.begin(), stages.is_leaf.end(), 0);
  if (length(sizes) < kFewestStages || work_of(sizes) >= work_of({inside})) {
    Stages whole = complete(Staging::as_one(incidence.rows, variables));
    if (whole.sizes()[0] <= max_stage_size) return whole;
  }
  if (largest(sizes) > max_stage_size) throw no_stages(incidence, max_stage_size);
  return stages;
}

}  // namespace pfm::structure
