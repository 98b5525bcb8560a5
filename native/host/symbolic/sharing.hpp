// Divides an element's work among its kernels: values, then Jacobian, then Hessian.
//
// They run in that order at one point, so each hands on what a later one would find costly to
// compute again, and none repeats another's result.
#pragma once

#include "symbolic/listing.hpp"

namespace pfm::symbolic {

struct Sharing {
  // Takes the nodes that each kernel must give, none of them an input, and the most to hand on
  // beside the costliest.
  Sharing(const Graph& graph, const std::vector<Ints>& wanted, int most_handed_on);

  std::vector<Task> tasks;
  Ints slot_of;  // each node, or kNone
  int slots = 0;
};

}  // namespace pfm::symbolic
