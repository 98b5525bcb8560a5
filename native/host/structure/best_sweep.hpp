// Tries likely initial states of one connected part, and keeps the sweep with the least work.
#pragma once

#include "structure/sweep.hpp"

namespace pfm::structure {

constexpr int kFewestStages = 3;

double work_of(const Ints& stage_sizes);
Assignment best_sweep(const Graph& graph, Sweep& sweep, Span<int> part, const Ints& is_fixed);

}  // namespace pfm::structure
