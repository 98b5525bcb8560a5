#include "evaluation/terms.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kLongSum = 16;
constexpr int kTile = 256;  // further terms go tile by tile, to keep their outputs in cache

struct Pending {
  int output, term, end;
};

struct Summands {
  void add(int from, double factor) {
    source.push_back(from);
    weight.push_back(factor);
  }
  LinearMap::Summands kept_in(Arena& arena) const {
    return {arena.keep(source), arena.keep(weight)};
  }
  Ints source;
  Reals weight;
};

}  // namespace

LinearMap make_map(Arena& arena, const Sums& sums, const Ints& chosen, int one) {
  Summands leading, further, long_terms;
  Ints further_target, long_target, long_start{0};
  const auto next_term = [&](Pending& sum) {
    while (sum.term < sum.end && sums.source[sum.term] == kNoSource) ++sum.term;
    return sum.term < sum.end;
  };
  const auto take = [&](Pending& sum, Summands& to) {
    to.add(sums.source[sum.term], sums.weight[sum.term]);
    ++sum.term;
  };
  leading.source.reserve(chosen.size());
  leading.weight.reserve(chosen.size());
  std::vector<Pending> tile;
  for (int i = 0; i < length(chosen); ++i) {
    Pending sum{i, sums.start[chosen[i]], sums.start[chosen[i] + 1]};
    double constant = 0;
    for (int e = sum.term; e < sum.end; ++e)
      constant += sums.source[e] == kNoSource ? sums.weight[e] : 0;
    constant != 0 || !next_term(sum) ? leading.add(one, constant) : take(sum, leading);
    if (sum.end - sum.term >= kLongSum) {
      while (next_term(sum)) take(sum, long_terms);
      long_target.push_back(i);
      long_start.push_back(length(long_terms.source));
    }
    if (next_term(sum)) tile.push_back(sum);
    while (!tile.empty() && ((i + 1) % kTile == 0 || i + 1 == length(chosen))) {
      int kept = 0;
      for (Pending& own : tile) {
        take(own, further);
        further_target.push_back(own.output);
        if (next_term(own)) tile[kept++] = own;
      }
      tile.resize(kept);
    }
  }
  return {leading.kept_in(arena),     further.kept_in(arena),  long_terms.kept_in(arena),
          arena.keep(further_target), arena.keep(long_target), arena.keep(long_start)};
}

}  // namespace pfm::evaluation
