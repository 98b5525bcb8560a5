#pragma once

#include "support/simd.hpp"

namespace pfm {
inline namespace PFM_VECTORS {

// A stretch of a row that lives in registers.
template <int kVectors>
struct Strip {
  Vec part[kVectors];

  PFM_INLINE void clear() { PFM_UNROLL for (int v = 0; v < kVectors; ++v) part[v] = Vec{}; }
  PFM_INLINE void read(const double* from) {
    PFM_UNROLL for (int v = 0; v < kVectors; ++v) part[v] = load(from + v * kLanes);
  }
  PFM_INLINE void write(double* to) const {
    PFM_UNROLL for (int v = 0; v < kVectors; ++v) store(to + v * kLanes, part[v]);
  }
  PFM_INLINE void scale(double factor) {
    PFM_UNROLL for (int v = 0; v < kVectors; ++v) part[v] *= factor;
  }
  PFM_INLINE void add(double factor, const double* row) {
    PFM_UNROLL for (int v = 0; v < kVectors; ++v) part[v] += factor * load(row + v * kLanes);
  }
  PFM_INLINE void subtract(double factor, const double* row) {
    PFM_UNROLL for (int v = 0; v < kVectors; ++v) part[v] -= factor * load(row + v * kLanes);
  }
  PFM_INLINE void add_to(double factor, double* row) const {
    PFM_UNROLL for (int v = 0; v < kVectors; ++v) {
      store(row + v * kLanes, load(row + v * kLanes) + factor * part[v]);
    }
  }
};

}  // namespace PFM_VECTORS
}  // namespace pfm
