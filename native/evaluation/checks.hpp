// Checks on the description of a model, so that a fault in it cannot become a wild access.
#pragma once

#include <cstdint>
#include <vector>

#include "pyfatrop_mu.h"

namespace pfm::evaluation {

// Both throw std::invalid_argument.
void require(bool holds);
// Copies an index array, which must lie in [lowest, limit).
std::vector<int> checked_indices(pfm_ints indices, std::int64_t lowest, std::int64_t limit);

}  // namespace pfm::evaluation
