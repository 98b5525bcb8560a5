// Adds the kernels' outputs straight into the solver's blocks.
#pragma once

#include "support/span.hpp"

namespace pfm::evaluation {

struct LinearMap {
  struct Summands {
    Span<int> source;
    Span<double> weight;
  };

  // A tile is eight neighbouring outputs, of each of up to eight instances of a kernel. Output i
  // of instance l is first + l * step + i. It is constant[i], and for each of the tile's layers
  // weight[i] * memory[source[i] + l].
  static constexpr int kTile = 8;

  void apply(const double* memory, double* out) const;

  Span<int> tile_places;      // first, step, instances, layers, and the sources
  Span<double> tile_numbers;  // the constants, and the weights
  // The other outputs start as a plain gather, in runs that each have a first output and a length.
  // Further terms are ordered so that neighbours add to different outputs, except those of long
  // sums, which are dot products.
  Summands leading, further, long_terms;
  Span<int> runs, further_target, long_target, long_start;
};

}  // namespace pfm::evaluation
