// Finds what announces a switch or a pulse in a DAE; see evaluation/lookout.hpp.
#pragma once

#include "evaluation/routines.hpp"
#include "symbolic/graph.hpp"

namespace pfm::symbolic {

struct Signal {
  int node;
  evaluation::SignalKind kind;
  bool operator<(const Signal& other) const {
    return std::pair(node, kind) < std::pair(other.node, other.kind);
  }
};

// The graph's active inputs are those that change along the flow. `declared` are its tables'.
std::vector<Signal> find_signals(Graph& graph, const Ints& outputs,
                                 const std::vector<Signal>& declared);

}  // namespace pfm::symbolic
