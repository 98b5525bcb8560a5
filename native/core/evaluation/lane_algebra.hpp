// Dense linear algebra with another matrix in each lane.
#pragma once

#include "support/simd.hpp"

namespace pfm::evaluation {

// Turns the row-major [A | B] into [anything | inverse(A) B]. A singular lane gets NaN or infinity.
void solve_in_lanes(Vec* augmented, int size, int right_sides);

// The largest magnitude in each lane, or NaN.
inline Vec norm_in_lanes(const Vec* values, int count) {
  Vec most{}, poison{};
  for (int i = 0; i < count; ++i) {
    most = larger(most, magnitude(values[i]));
    poison += values[i] - values[i];
  }
  return most + poison;
}

}  // namespace pfm::evaluation
