// Which way time runs through a chain of stages.
//
// Implicit Euler is explicit backwards in time, so the cheapest sweep is not always the right one.
// Run backwards, a stiff model is violently unstable, and the recursion loses all its digits.
#pragma once

#include "structure/sweep.hpp"

namespace pfm::structure {

Ints fixed_among(Span<int> variables, const Ints& is_fixed);
// Positive if time seems to run from the first level to the last, and from 1 on clearly so.
double evidence_for_forwards(const Lists& levels, const Ints& is_fixed);
// The fixed variables if they lie all along the levels, as a wide mesh's initial state does.
Ints fixed_edge(const Lists& levels, const Ints& is_fixed);
// Whether the sweep's explicit dynamics mostly multiply an error, by their constant terms.
bool amplifies(const Graph& graph, const Sweep& sweep);

}  // namespace pfm::structure
