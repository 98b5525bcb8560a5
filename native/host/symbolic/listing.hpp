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

// What a kernel writes, among the outputs that it shares with the others of its element.
struct Task {
  Ints results;    // in a good order to compute them in
  Ints handed_on;  // to later kernels
  int first_slot;  // results, and then what is handed on, take the next ones
};

// For a kernel. `slot_of` says where each node is written, if it is; earlier slots are there to be
// read. Sums may fuse with products, unless they are `exact`. The frame has only the inputs that
// are used, whose numbers go to `used_inputs`.
evaluation::Listing make_listing(const Graph& graph, const Task& task, const Ints& slot_of,
                                 const std::vector<char>& is_exact, Ints& used_inputs);
// Its frame has so many inputs, and then its outputs.
evaluation::RoutinePointer make_routine(Graph& graph, int inputs, const Ints& outputs);

}  // namespace pfm::symbolic
