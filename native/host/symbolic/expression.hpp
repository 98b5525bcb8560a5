// A block's outputs as one graph, in which the functions that are used often stay calls.
#pragma once

#include "symbolic/library.hpp"

namespace pfm::symbolic {

// Its inputs are the block's variables, its parameters, and then the lifted variables.
struct Expression {
  // With `may_lift`, the states along a long chain of calls become variables.
  Expression(Library& library, const Callee& function, int variables, bool may_lift);

  // Also counts the new node among the readers.
  int append(Operation operation, int a, int b = kNone);
  int number(double value);

  Graph graph;
  Ints outputs;              // the function's, and then a row for each lifted variable
  Ints lifted, definitions;  // the nodes of those variables, and of their values
  Ints readers;              // of each node, counting only what the outputs need
};

// The nodes to lift, in ascending order.
Ints find_chain_states(const Graph& graph, const std::vector<char>& is_live);

}  // namespace pfm::symbolic
