// Adds the kernels' outputs straight into the solver's blocks.
#pragma once

#include "support/lists.hpp"

namespace pfm::evaluation {

constexpr int kNoSource = -1;  // of a term that is just its weight

// A matrix whose entry (row, col) is the sum of its terms, each weight * memory[source].
struct Terms {
  void add(int i, int j, int from, double factor) {
    row.push_back(i);
    col.push_back(j);
    source.push_back(from);
    weight.push_back(factor);
  }
  Ints row, col, source;
  Reals weight;
};

// Sums of such terms: sum i has those from start[i] to start[i + 1].
struct Sums {
  int size() const { return length(start) - 1; }
  Ints start{0}, source;
  Reals weight;
};

class LinearMap {
 public:
  LinearMap() = default;
  // Output i is sum chosen[i]. memory[one] must hold 1.
  LinearMap(const Sums& sums, const Ints& chosen, int one);

  void apply(const double* memory, double* out) const;

 private:
  struct Summands {
    void add(int from, double factor);
    Ints source;
    Reals weight;
  };

  // Most outputs have one term, which is a plain gather. The other terms are ordered so that
  // neighbours add to different outputs, except those of long sums, which are dot products.
  Summands leading_, further_, long_;
  Ints further_target_, long_target_, long_start_{0};
};

}  // namespace pfm::evaluation
