#include "evaluation/linear_map.hpp"

#include "support/simd.hpp"

namespace pfm::evaluation {

void LinearMap::apply(const double* memory, double* out) const {
  const int* source = leading.source.data();
  const double* weight = leading.weight.data();
  const int count = leading.source.size();
  int i = 0;
  for (; i + kLanes <= count; i += kLanes)
    store(out + i, load(weight + i) * gather(memory, source + i));
  for (; i < count; ++i) out[i] = weight[i] * memory[source[i]];

  source = further.source.data();
  weight = further.weight.data();
  const int* const target = further_target.data();
  const int more = further_target.size();
#pragma GCC unroll 4
  for (int e = 0; e < more; ++e) out[target[e]] += weight[e] * memory[source[e]];

  source = long_terms.source.data();
  weight = long_terms.weight.data();
  for (int s = 0; s < long_target.size(); ++s) {
    Vec partial{};
    int e = long_start[s];
    for (; e + kLanes <= long_start[s + 1]; e += kLanes)
      partial += load(weight + e) * gather(memory, source + e);
    double sum = sum_of_lanes(partial);
    for (; e < long_start[s + 1]; ++e) sum += weight[e] * memory[source[e]];
    out[long_target[s]] += sum;
  }
}

}  // namespace pfm::evaluation
