// From a graph whose calls are all primitives, to instructions.
#pragma once

#include "symbolic/library.hpp"

namespace pfm::symbolic {

// weight * node, or only the weight at kNone.
struct Weighted {
  int node;
  double weight;
};

// The same values, from nodes that a listing can compute.
Ints without_markers(Graph& graph, Ints nodes);
// Also takes off the constant factors, which cost nothing as weights.
std::vector<Weighted> peel(Graph& graph, Ints nodes);

// Numbers distinct nodes.
struct Outputs {
  int number_of(int node) {
    const auto [found, is_new] = numbers.try_emplace(node, length(nodes));
    if (is_new) nodes.push_back(node);
    return found->second;
  }
  Ints nodes;
  std::unordered_map<int, int> numbers;
};

// For a kernel. Its frame has only the inputs that are used, whose numbers go to `used_inputs`.
evaluation::Listing make_listing(const Graph& graph, const Ints& outputs, Ints& used_inputs);
// Its frame has so many inputs, and then its outputs.
evaluation::RoutinePointer make_routine(Graph& graph, int inputs, const Ints& outputs);

}  // namespace pfm::symbolic
