// The factors P G Q = L D U as lists of their nonzeros, with unit L and U.
//
// L has a row for every row of G. U covers the `rank` pivot columns only.
#pragma once

#include <cstdint>

#include "lu/pivoted_lu.hpp"
#include "support/buffer.hpp"

namespace pfm::lu {

// The places of a strictly triangular matrix's entries, sorted by row.
struct Triangle {
  Triangle(Arena& arena, int max_rows, std::size_t capacity);

  Buffer<int> start;
  Buffer<std::uint16_t> row, col;
};

struct FactorPattern {
  FactorPattern(Arena& arena, int max_rows, int max_cols);

  int rows = 0, rank = 0;
  Buffer<std::uint16_t> row_order, row_position, col_order;
  Triangle lower, upper;
};

struct SparseFactors {
  SparseFactors(Arena& arena, int max_rows, int max_cols);

  void take_from(const PivotedLu& lu, int row_count, int col_count, int found_rank);

  // y <- L^-1 y, and then its first `rank` entries <- U^-1 D^-1 of themselves.
  void solve(double* y) const;
  // The transpose of that map.
  void solve_transposed(double* y) const;
  void prefetch() const;

  // Stages that follow one plan share its pattern, which then stays in cache along the horizon.
  const FactorPattern* pattern = nullptr;
  Buffer<double> lower, upper, inverse_pivot;
  FactorPattern* own_pattern;
};

}  // namespace pfm::lu
