// The derivatives of the scalar operations. At a kink they are CasADi's.
#pragma once

#include "symbolic/graph.hpp"

namespace pfm::symbolic {

// By the node's operand `side`. Not for if_else_zero, which masks and does not multiply.
int partial(Graph& graph, int node, int side);
// Of a unary operation, from its first derivative; or kNone if it has no short form.
int second_partial(Graph& graph, int node, int first);
// Whether its derivatives are numbers, or have no derivative themselves.
bool is_piecewise_linear(const Graph& graph, int node);

}  // namespace pfm::symbolic
