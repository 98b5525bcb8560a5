#include "symbolic/guards.hpp"

namespace pfm::symbolic {
namespace {

using Op = Operation;

bool has_operand(const Graph& graph, int node, Op operation, int operand) {
  return graph.is(node, operation) &&
         (graph[node].operand[0] == operand || graph[node].operand[1] == operand);
}

int joined(Graph& graph, Op operation, int a, int b) {
  if (a == b || has_operand(graph, a, operation, b)) return a;
  if (has_operand(graph, b, operation, a)) return b;
  return graph.apply(operation, std::min(a, b), std::max(a, b));
}

// kNone for the two branches of one if_else.
int either(Graph& graph, int a, int b) {
  if (has_operand(graph, a, Op::logic_not, b) || has_operand(graph, b, Op::logic_not, a))
    return kNone;
  return joined(graph, Op::logic_or, a, b);
}

}  // namespace

int guarded(Graph& graph, int condition, int change) {
  if (condition == kNone) return change;
  if (is_guarded(graph, change)) {
    const auto [inner, rest] = graph[change].operand;
    return graph.apply(Op::if_else_zero, joined(graph, Op::logic_and, condition, inner), rest);
  }
  return graph.apply(Op::if_else_zero, condition, change);
}

int guarded_product(Graph& graph, int a, int b) {
  int conditions[] = {kNone, kNone}, factors[] = {a, b};
  for (const int side : {0, 1}) {
    if (!is_guarded(graph, factors[side])) continue;
    conditions[side] = graph[factors[side]].operand[0];
    factors[side] = graph[factors[side]].operand[1];
  }
  const int product = graph.mul(factors[0], factors[1]);
  return guarded(graph, conditions[0], guarded(graph, conditions[1], product));
}

int guarded_sum(Graph& graph, int a, int b) {
  if (!is_guarded(graph, a) || !is_guarded(graph, b)) return graph.add(a, b);
  const Node left = graph[a], right = graph[b];
  if (left.operand[0] == right.operand[0])
    return guarded(graph, left.operand[0], graph.add(left.operand[1], right.operand[1]));
  const int condition = either(graph, left.operand[0], right.operand[0]);
  return guarded(graph, condition, graph.add(a, b));
}

int common_guard(Graph& graph, Span<int> changes) {
  Ints conditions;
  for (const int change : changes) {
    if (graph.equals(change, 0)) continue;
    if (!is_guarded(graph, change)) return kNone;
    conditions.push_back(graph[change].operand[0]);
  }
  std::sort(conditions.begin(), conditions.end());
  conditions.erase(std::unique(conditions.begin(), conditions.end()), conditions.end());
  int common = conditions.empty() ? kNone : conditions[0];
  for (int i = 1; i < length(conditions) && common != kNone; ++i)
    common = either(graph, common, conditions[i]);
  return common;
}

}  // namespace pfm::symbolic
