// Checks on the description of a model, so that a fault in it cannot become a wild access.
#pragma once

#include <stdexcept>
#include <vector>

#include "pyfatrop_mu.h"

namespace pfm::evaluation {

inline void require(bool holds) {
  if (!holds) throw std::invalid_argument("the model's description is inconsistent");
}

// Copies an index array, which must lie in [lowest, limit).
inline std::vector<int> checked_indices(pfm_ints indices, std::int64_t lowest, std::int64_t limit) {
  std::vector<int> copy(indices.data, indices.data + indices.size);
  for (const int index : copy) require(index >= lowest && index < limit);
  return copy;
}

}  // namespace pfm::evaluation
