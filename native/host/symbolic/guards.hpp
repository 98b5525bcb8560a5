// Arithmetic on derivatives that keeps a branch which is not taken out of them.
//
// What passes an if_else_zero is guarded: if_else_zero(condition, change). Its next factor may be
// NaN just where the condition fails, so products and sums keep the guard outermost. CasADi does so
// for equal conditions; these also join different ones. The inner guards of a chain are left
// unread.
#pragma once

#include "symbolic/graph.hpp"

namespace pfm::symbolic {

inline bool is_guarded(const Graph& graph, int node) {
  return graph.is(node, Operation::if_else_zero);
}

// A condition of kNone always holds.
int guarded(Graph& graph, int condition, int change);
int guarded_product(Graph& graph, int a, int b);
int guarded_sum(Graph& graph, int a, int b);
// Where any of these is not zero, or kNone unless all are guarded or zero.
int common_guard(Graph& graph, Span<int> changes);
// For a change whose guard is out of sight, behind a call or in memory: its own zero stands in.
inline int guarded_by_itself(Graph& graph, int change) { return guarded(graph, change, change); }

}  // namespace pfm::symbolic
