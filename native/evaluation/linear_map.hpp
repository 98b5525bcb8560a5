// Adds the kernels' outputs straight into the solver's blocks.
#pragma once

#include "support/span.hpp"

namespace pfm::evaluation {

struct LinearMap {
  struct Summands {
    Span<int> source;
    Span<double> weight;
  };

  void apply(const double* memory, double* out) const;

  // Most outputs have one term, which is a plain gather. The other terms are ordered so that
  // neighbours add to different outputs, except those of long sums, which are dot products.
  Summands leading, further, long_terms;
  Span<int> further_target, long_target, long_start;
};

}  // namespace pfm::evaluation
