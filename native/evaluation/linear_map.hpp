// Adds the kernels' outputs straight into the solver's blocks.
#pragma once

#include <vector>

#include "evaluation/checks.hpp"

namespace pfm::evaluation {

// The outputs [first, last) of a pfm_map. memory[one] must hold 1.
class LinearMap {
 public:
  LinearMap(const pfm_map& map, int first, int last, int one, std::int64_t memory_size);

  void apply(const double* memory, double* out) const;

 private:
  struct Terms {
    void add(int from, double factor);
    std::vector<int> source;
    std::vector<double> weight;
  };

  // Most outputs have one term, which is a plain gather. The other terms are ordered so that
  // neighbours add to different outputs, except those of long sums, which are dot products.
  Terms leading_, further_, long_;
  std::vector<int> further_target_, long_target_, long_start_{0};
};

}  // namespace pfm::evaluation
