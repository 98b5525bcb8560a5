#pragma once

#include "pyfatrop_mu.h"
#include "support/checks.hpp"
#include "support/lists.hpp"

namespace pfm::evaluation {

// Copies an index array, which must lie in [lowest, limit).
inline Ints checked_indices(pfm_ints indices, std::int64_t lowest, std::int64_t limit) {
  Ints copy(indices.data, indices.data + indices.size);
  for (const int index : copy) require(index >= lowest && index < limit);
  return copy;
}

}  // namespace pfm::evaluation
