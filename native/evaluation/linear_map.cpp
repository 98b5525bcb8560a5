#include "evaluation/linear_map.hpp"

#include "support/simd.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kLongSum = 16;
constexpr int kTile = 256;  // further terms go tile by tile, to keep their outputs in cache

struct Pending {
  int output, term, end;
};

}  // namespace

void LinearMap::Summands::add(int from, double factor) {
  source.push_back(from);
  weight.push_back(factor);
}

LinearMap::LinearMap(const Sums& sums, const Ints& chosen, int one) {
  const auto next_term = [&](Pending& sum) {
    while (sum.term < sum.end && sums.source[sum.term] == kNoSource) ++sum.term;
    return sum.term < sum.end;
  };
  const auto take = [&](Pending& sum, Summands& to) {
    to.add(sums.source[sum.term], sums.weight[sum.term]);
    ++sum.term;
  };
  leading_.source.reserve(chosen.size());
  leading_.weight.reserve(chosen.size());
  std::vector<Pending> tile;
  for (int i = 0; i < length(chosen); ++i) {
    Pending sum{i, sums.start[chosen[i]], sums.start[chosen[i] + 1]};
    double constant = 0;
    for (int e = sum.term; e < sum.end; ++e)
      constant += sums.source[e] == kNoSource ? sums.weight[e] : 0;
    constant != 0 || !next_term(sum) ? leading_.add(one, constant) : take(sum, leading_);
    if (sum.end - sum.term >= kLongSum) {
      while (next_term(sum)) take(sum, long_);
      long_target_.push_back(i);
      long_start_.push_back(length(long_.source));
    }
    if (next_term(sum)) tile.push_back(sum);
    while (!tile.empty() && ((i + 1) % kTile == 0 || i + 1 == length(chosen))) {
      int kept = 0;
      for (Pending& own : tile) {
        take(own, further_);
        further_target_.push_back(own.output);
        if (next_term(own)) tile[kept++] = own;
      }
      tile.resize(kept);
    }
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
