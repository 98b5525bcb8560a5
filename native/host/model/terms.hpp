// Sums over the entries of memory, as set-up collects them.
#pragma once

#include "evaluation/linear_map.hpp"
#include "heap/lists.hpp"
#include "support/arena.hpp"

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

// Output i is sum chosen[i]. memory[one] must hold 1, and the seven after it must be finite.
LinearMap make_map(Arena& arena, const Sums& sums, const Ints& chosen, int one);

}  // namespace pfm::evaluation
