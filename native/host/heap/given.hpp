// Reads the arrays that the C interface is given.
#pragma once

#include "heap/lists.hpp"
#include "pyfatrop_mu.h"
#include "support/checks.hpp"

namespace pfm {

inline Span<int> span_of(pfm_ints given) { return {given.data, static_cast<int>(given.size)}; }
inline Span<double> span_of(pfm_reals given) { return {given.data, static_cast<int>(given.size)}; }

// Copies an index array, which must lie in [lowest, limit).
inline Ints checked_indices(pfm_ints indices, std::int64_t lowest, std::int64_t limit) {
  Ints copy(indices.data, indices.data + indices.size);
  for (const int index : copy) require(index >= lowest && index < limit);
  return copy;
}

}  // namespace pfm
