// Finds the hubs, as outliers in their numbers of neighbours.
#include <cmath>
#include <optional>

#include "structure/graph.hpp"

namespace pfm::structure {
namespace {

constexpr int kMostHubs = 100, kRounds = 5, kFewestNeighbours = 6;
constexpr double kGap = 1.3;  // a hub has this many times the neighbours of the next vertex
constexpr double kRequiredHubGain = 0.7;
constexpr double kMostPaths = 5e7;  // of length two, when counting second neighbours

double cost_of(const Graph& graph) {
  const double hubs = std::accumulate(graph.hub_rows.begin(), graph.hub_rows.end(), 0) +
                      std::accumulate(graph.hub_variables.begin(), graph.hub_variables.end(), 0);
  const Lists parts = graph.components();
  double cost = (graph.variables - length(parts.items)) * (1 + hubs) * (1 + hubs);
  for (int part = 0; part < parts.size(); ++part) {
    const Lists levels = graph.lengthwise_levels(parts[part]);
    for (int k = 0; k < levels.size(); ++k) cost += std::pow(2 * levels[k].size() + hubs, 3);
  }
  return cost;
}

// The few vertices above the widest gap in the sorted counts.
Ints above_gap(const Ints& neighbours) {
  Ints top(std::min(length(neighbours), std::min(kMostHubs, 1 + length(neighbours) / 10) + 1));
  std::partial_sort_copy(neighbours.begin(), neighbours.end(), top.begin(), top.end(),
                         std::greater<>());
  double widest = 0;
  int least = 0;
  for (int i = 0; i + 1 < length(top) && top[i] >= kFewestNeighbours; ++i) {
    const double ratio = static_cast<double>(top[i]) / std::max(top[i + 1], 1);
    if (ratio > widest) widest = ratio, least = top[i];
  }
  Ints found;
  for (int i = 0; widest >= kGap && i < length(neighbours); ++i) {
    if (neighbours[i] >= least) found.push_back(i);
  }
  return found;
}

Ints degrees(const Lists& adjacent, int count) {
  Ints found(count);
  for (int i = 0; i < count; ++i) found[i] = adjacent[i].size();
  return found;
}

double paths_through(const Lists& adjacent) {
  double paths = 0;
  for (int i = 0; i < adjacent.size(); ++i) paths += 1.0 * adjacent[i].size() * adjacent[i].size();
  return paths;
}

Ints second_neighbours(const Lists& out, const Lists& back, int count) {
  Ints found(count);
  Marks seen(out.size());
  for (int i = 0; i < count; ++i, seen.clear()) {
    for (const int between : out[i]) {
      for (const int other : back[between]) found[i] += seen.add(other);
    }
  }
  return found;
}

std::pair<Ints, Ints> outliers(const Graph& graph) {
  Ints rows = above_gap(degrees(graph.members, graph.rows));
  Ints variables = above_gap(degrees(graph.links, graph.variables));
  if (!rows.empty() || !variables.empty() ||
      paths_through(graph.members) + paths_through(graph.links) > kMostPaths) {
    return {rows, variables};
  }
  // A sum over a short horizon has few entries, but they have no neighbours in common.
  return {above_gap(second_neighbours(graph.members, graph.links, graph.rows)),
          above_gap(second_neighbours(graph.links, graph.members, graph.variables))};
}

}  // namespace

// Peels off outliers for a few rounds, and keeps the graph with the cheapest levels.
Graph graph_without_hubs(const Incidence& incidence, const Ints& kinds) {
  Ints hub_rows(incidence.rows), hub_variables(incidence.variables);
  Graph best(incidence, kinds, hub_rows, hub_variables);
  std::optional<Graph> peeled;
  double best_cost = 0;
  for (int round = 0; round < kRounds; ++round) {
    const auto [rows, variables] = outliers(peeled ? *peeled : best);
    if (rows.empty() && variables.empty()) break;
    if (round == 0) best_cost = cost_of(best);
    for (const int i : rows) hub_rows[i] = true;
    for (const int j : variables) hub_variables[j] = true;
    peeled.emplace(incidence, kinds, hub_rows, hub_variables);
    if (const double cost = cost_of(*peeled); cost < kRequiredHubGain * best_cost) {
      best = std::move(*peeled);
      best_cost = cost;
      peeled.reset();
    }
  }
  return best;
}

}  // namespace pfm::structure
