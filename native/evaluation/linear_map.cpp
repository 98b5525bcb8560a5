#include "evaluation/linear_map.hpp"

#include <algorithm>
#include <numeric>
#include <tuple>

#include "support/simd.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kLongSum = 16;
constexpr int kTileShift = 8;  // further terms go tile by tile, to keep their outputs in cache

}  // namespace

void LinearMap::Terms::add(int from, double factor) {
  source.push_back(from);
  weight.push_back(factor);
}

LinearMap::LinearMap(const pfm_map& map, int first, int last, int one, std::int64_t memory_size) {
  require(map.target.size == map.source.size && map.target.size == map.weight.size &&
          last <= map.base.size && one < memory_size);
  const std::vector<int> target = checked_indices(map.target, 0, map.base.size);
  const std::vector<int> source = checked_indices(map.source, 0, memory_size);
  std::vector<int> order(target.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return target[a] < target[b]; });

  std::vector<std::tuple<int, int, int, int>> further;  // tile, depth, output, term
  auto term =
      std::partition_point(order.begin(), order.end(), [&](int e) { return target[e] < first; });
  for (int i = first; i < last; ++i) {
    const auto end = std::find_if(term, order.end(), [&](int e) { return target[e] != i; });
    if (map.base.data[i] != 0 || term == end) {
      leading_.add(one, map.base.data[i]);
    } else {
      leading_.add(source[*term], map.weight.data[*term]);
      ++term;
    }
    if (end - term >= kLongSum) {
      for (; term != end; ++term) long_.add(source[*term], map.weight.data[*term]);
      long_target_.push_back(i - first);
      long_start_.push_back(static_cast<int>(long_.source.size()));
    }
    for (int depth = 0; term != end; ++term)
      further.emplace_back(i >> kTileShift, depth++, i - first, *term);
  }
  std::sort(further.begin(), further.end());
  for (const auto& [tile, depth, output, e] : further) {
    further_.add(source[e], map.weight.data[e]);
    further_target_.push_back(output);
  }
}

void LinearMap::apply(const double* memory, double* out) const {
  const int* source = leading_.source.data();
  const double* weight = leading_.weight.data();
  const int count = static_cast<int>(leading_.source.size());
  int i = 0;
  for (; i + kLanes <= count; i += kLanes)
    store(out + i, load(weight + i) * gather(memory, source + i));
  for (; i < count; ++i) out[i] = weight[i] * memory[source[i]];

  source = further_.source.data();
  weight = further_.weight.data();
  const int* const target = further_target_.data();
  const int further = static_cast<int>(further_target_.size());
#pragma GCC unroll 4
  for (int e = 0; e < further; ++e) out[target[e]] += weight[e] * memory[source[e]];

  source = long_.source.data();
  weight = long_.weight.data();
  for (std::size_t s = 0; s < long_target_.size(); ++s) {
    Vec partial{};
    int e = long_start_[s];
    for (; e + kLanes <= long_start_[s + 1]; e += kLanes)
      partial += load(weight + e) * gather(memory, source + e);
    double sum = sum_of_lanes(partial);
    for (; e < long_start_[s + 1]; ++e) sum += weight[e] * memory[source[e]];
    out[long_target_[s]] += sum;
  }
}

}  // namespace pfm::evaluation
