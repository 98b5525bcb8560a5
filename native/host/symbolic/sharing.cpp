#include "symbolic/sharing.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;
using Flags = std::vector<char>;

// In additions. A store and a load cost a few, and far more once they leave the cache.
constexpr int kWorthSharing = 6, kGatherCost = 6, kQuotientCost = 6, kFunctionCost = 48;

int cost_of(Op operation) {
  if (operation <= Op::input) return operation == Op::input ? kGatherCost : 0;
  if (operation == Op::div || operation == Op::inv || operation == Op::sqrt) return kQuotientCost;
  return operation <= Op::if_else_zero ? 1 : kFunctionCost;
}

// What must be computed or read for the roots, if the known nodes can be read.
Flags reach(const Graph& graph, const Ints& roots, const Flags& is_known) {
  Flags is_reached(graph.size());
  for (const int root : roots) is_reached[root] = true;
  for (int node = largest(roots, kNone); node >= 0; --node) {
    if (!is_reached[node] || is_known[node]) continue;
    for (const int operand : graph.operands(node)) is_reached[operand] = true;
  }
  return is_reached;
}

// A sine comes with its cosine, and a call with all its results.
void add_by_products(const Graph& graph, const Flags& is_known, Flags& is_computed) {
  const auto is_wave = [&](int node) { return graph.is(node, Op::sin) || graph.is(node, Op::cos); };
  Flags is_angle(graph.size());
  for (int node = 0; node < graph.size(); ++node) {
    if (is_computed[node] && !is_known[node] && is_wave(node))
      is_angle[graph[node].operand[0]] = true;
  }
  for (int node = 0; node < graph.size(); ++node) {
    if (is_wave(node)) is_computed[node] |= is_angle[graph[node].operand[0]];
    if (graph.is(node, Op::result)) is_computed[node] |= is_computed[graph[node].operand[0]];
  }
}

// Cuts the work that leads to the later results wherever it has added up to `worth`.
Ints cut(const Graph& graph, const Flags& is_computed, const Ints& later, Flags is_known,
         int worth) {
  Ints cost(graph.size()), chosen;
  for (int node = 0; node < graph.size(); ++node) {
    if (!is_computed[node] || is_known[node] || graph.is(node, Op::call)) continue;
    int total = cost_of(graph[node].operation);
    for (const int operand : graph.operands(node)) total += cost[operand];
    if (total < worth) {
      cost[node] = total;
    } else {
      chosen.push_back(node);
      is_known[node] = true;
    }
  }
  const Flags is_read = reach(graph, later, is_known);
  chosen.erase(
      std::remove_if(chosen.begin(), chosen.end(), [&](int node) { return !is_read[node]; }),
      chosen.end());
  return chosen;
}

}  // namespace

Sharing::Sharing(const Graph& graph, const std::vector<Ints>& wanted, int most_handed_on)
    : slot_of(graph.size(), kNone) {
  Flags is_known(graph.size());
  const auto give_slot = [&](int node) {
    slot_of[node] = slots++;
    is_known[node] = true;
  };
  for (auto request = wanted.begin(); request != wanted.end(); ++request) {
    Task& task = tasks.emplace_back(Task{{}, {}, slots});
    Ints later;
    std::for_each(request + 1, wanted.end(), [&](const Ints& nodes) { extend(later, nodes); });
    Flags is_computed;
    if (!later.empty()) {
      is_computed = reach(graph, *request, is_known);
      add_by_products(graph, is_known, is_computed);
    }
    for (const int node : *request) {
      if (is_known[node]) continue;
      task.results.push_back(node);
      give_slot(node);
    }
    for (int worth = kWorthSharing; !later.empty() && worth <= kFunctionCost; worth *= 2) {
      task.handed_on = cut(graph, is_computed, later, is_known, worth);
      if (length(task.handed_on) <= most_handed_on) break;
    }
    for (const int node : task.handed_on) give_slot(node);
  }
}

}  // namespace pfm::symbolic
