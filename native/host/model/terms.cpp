#include "model/terms.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kLongSum = 16;
constexpr int kChunk = 256;  // further terms go chunk by chunk, to keep their outputs in cache
constexpr int kTile = LinearMap::kTile;
constexpr int kFewestInTile = 20;  // outputs that no other tile has
constexpr int kMostLayers = 4, kUncovered = -1;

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

// The chosen sums, with their constant terms added up and taken out.
struct Outputs {
  Outputs(const Sums& sums, const Ints& chosen) : constant(chosen.size()) {
    terms.start.reserve(chosen.size() + 1);
    terms.source.reserve(chosen.size());
    terms.weight.reserve(chosen.size());
    for (int i = 0; i < length(chosen); ++i) {
      for (int e = sums.start[chosen[i]]; e < sums.start[chosen[i] + 1]; ++e) {
        if (sums.source[e] == kNoSource) {
          constant[i] += sums.weight[e];
        } else {
          terms.source.push_back(sums.source[e]);
          terms.weight.push_back(sums.weight[e]);
        }
      }
      terms.start.push_back(length(terms.source));
    }
  }
  int size() const { return length(constant); }
  int count(int i) const { return terms.start[i + 1] - terms.start[i]; }

  Reals constant;
  Sums terms;
};

// Finds the outputs that neighbouring instances of a kernel fill alike, a fixed step apart.
class Tiler {
 public:
  Tiler(const Outputs& outputs, int one)
      : taken(outputs.size(), kUncovered), outputs_(outputs), terms_(outputs.terms), one_(one) {
    if (length(terms_.source) < kFewestInTile) return;
    const auto [lowest, highest] = std::minmax_element(terms_.source.begin(), terms_.source.end());
    first_reader_.resize(*highest + 2 - (lowest_ = *lowest));
    for (int i = outputs.size() - 1; i >= 0; --i) {
      if (outputs.count(i)) first_reader_[terms_.source[terms_.start[i]] - lowest_] = i;
    }
    for (int i = 0; i + kTile <= outputs.size(); ++i) {
      if (taken[i] == kUncovered) try_tile(i);
    }
  }

  Ints taken;  // of each output's terms, or kUncovered
  Ints places;
  Reals numbers;

 private:
  // How many of the first terms of output i the other has too, so many lanes on; or kUncovered.
  int shared_terms(int i, int other, int lane) const {
    if (outputs_.constant[i] != outputs_.constant[other]) return kUncovered;
    const int most = std::min({outputs_.count(i), outputs_.count(other), kMostLayers});
    int shared = 0;
    for (int a = terms_.start[i], b = terms_.start[other]; shared < most; ++a, ++b, ++shared) {
      if (terms_.source[b] != terms_.source[a] + lane || terms_.weight[a] != terms_.weight[b])
        break;
    }
    return shared;
  }

  void try_tile(int first) {
    const int term = terms_.start[first];
    if (term == terms_.start[first + kTile]) return;
    const int* const readers = &first_reader_[terms_.source[term] - lowest_];
    const int step = readers[1] - readers[0];
    if (readers[0] > first + kTile || step < kTile) return;
    const int most = std::min(kTile, (outputs_.size() - first - kTile) / step + 1);
    if (most < 2) return;
    int shared[kTile], lanes = 0, gained = 0;
    for (int i = 0; i < kTile; ++i) {
      if ((shared[i] = shared_terms(first + i, first + step + i, 1)) == kUncovered) return;
    }
    const auto follows = [&](int lane) {
      for (int i = 0; lane > 1 && i < kTile; ++i) {
        if (shared_terms(first + i, first + lane * step + i, lane) < shared[i]) return false;
      }
      return true;
    };
    for (; lanes < most && follows(lanes); ++lanes) {
      for (int i = 0; i < kTile; ++i)
        gained += taken[first + lanes * step + i] == kUncovered &&
                  shared[i] >= std::min(outputs_.count(first + i), 1);
    }
    if (gained >= kFewestInTile) add_tile(first, step, lanes, shared);
  }

  void add_tile(int first, int step, int lanes, const int* shared) {
    const int layers = largest({shared, kTile});
    extend(places, Ints{first, step, lanes, layers});
    extend(numbers, Span<double>(outputs_.constant).part(first, kTile));
    for (int layer = 0; layer < layers; ++layer) {
      for (int i = 0; i < kTile; ++i) {
        const int term = terms_.start[first + i] + layer;
        places.push_back(layer < shared[i] ? terms_.source[term] : one_);
        numbers.push_back(layer < shared[i] ? terms_.weight[term] : 0);
      }
    }
    for (int lane = 0; lane < lanes; ++lane)
      std::copy_n(shared, kTile, &taken[first + lane * step]);
  }

  const Outputs& outputs_;
  const Sums& terms_;
  const int one_;
  int lowest_ = 0;
  Ints first_reader_;  // of each place in memory, from the lowest on
};

}  // namespace

LinearMap make_map(Arena& arena, const Sums& sums, const Ints& chosen, int one) {
  const Outputs outputs(sums, chosen);
  const Tiler tiler(outputs, one);
  const Sums& terms = outputs.terms;

  struct Pending {
    int output, term, end;
  };
  Summands leading, further, long_terms;
  Ints runs, further_target, long_target, long_start{0};
  std::vector<Pending> pending;
  const auto take = [&](Pending& sum, Summands& to) {
    to.add(terms.source[sum.term], terms.weight[sum.term]);
    ++sum.term;
  };
  for (int i = 0; i < outputs.size(); ++i) {
    Pending sum{i, terms.start[i] + std::max(tiler.taken[i], 0), terms.start[i + 1]};
    if (tiler.taken[i] == kUncovered) {
      if (i == 0 || tiler.taken[i - 1] != kUncovered) extend(runs, Ints{i, 0});
      ++runs.back();
      const double constant = outputs.constant[i];
      constant != 0 || sum.term == sum.end ? leading.add(one, constant) : take(sum, leading);
    }
    if (sum.end - sum.term >= kLongSum) {
      while (sum.term < sum.end) take(sum, long_terms);
      long_target.push_back(i);
      long_start.push_back(length(long_terms.source));
    }
    if (sum.term < sum.end) pending.push_back(sum);
    while (!pending.empty() && ((i + 1) % kChunk == 0 || i + 1 == outputs.size())) {
      int kept = 0;
      for (Pending& waiting : pending) {
        take(waiting, further);
        further_target.push_back(waiting.output);
        if (waiting.term < waiting.end) pending[kept++] = waiting;
      }
      pending.resize(kept);
    }
  }
  return {arena.keep(tiler.places),   arena.keep(tiler.numbers), leading.kept_in(arena),
          further.kept_in(arena),     long_terms.kept_in(arena), arena.keep(runs),
          arena.keep(further_target), arena.keep(long_target),   arena.keep(long_start)};
}

}  // namespace pfm::evaluation
