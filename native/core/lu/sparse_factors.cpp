#include "lu/sparse_factors.hpp"

#include <algorithm>

#include "support/simd.hpp"

namespace pfm::lu {
namespace {

std::size_t lower_capacity(int rows, int cols) { return rows * std::min(rows, cols) + 1; }
std::size_t upper_capacity(int rows, int cols) { return cols * std::min(rows, cols) / 2 + 1; }

// Appends the nonzeros of one permuted row, without a branch on each value.
PFM_INLINE void append_row(Triangle& triangle, double* value, int i, const double* entries,
                           const int* col_order, int first, int last, double scale) {
  std::uint16_t* const col = triangle.col;
  int count = triangle.start[i];
  for (int j = first; j < last; ++j) {
    const double entry = entries[col_order[j]];
    value[count] = entry;
    col[count] = j;
    count += is_nonzero(entry);
  }
  for (int e = triangle.start[i]; e < count; ++e) {
    value[e] *= scale;
    triangle.row[e] = i;
  }
  triangle.start[i + 1] = count;
}

PFM_INLINE double row_product(const Triangle& triangle, const double* value, int i,
                              const double* y) {
  double sum = 0;
  for (int e = triangle.start[i], end = triangle.start[i + 1]; e < end; ++e) {
    sum += value[e] * y[triangle.col[e]];
  }
  return sum;
}

}  // namespace

Triangle::Triangle(Arena& arena, int max_rows, std::size_t capacity)
    : start(arena, max_rows + 1),
      row(Buffer<std::uint16_t>::uninitialised(arena, capacity)),
      col(Buffer<std::uint16_t>::uninitialised(arena, capacity)) {}

FactorPattern::FactorPattern(Arena& arena, int max_rows, int max_cols)
    : row_order(arena, max_rows),
      row_position(arena, max_rows),
      col_order(arena, max_cols),
      lower(arena, max_rows, lower_capacity(max_rows, max_cols)),
      upper(arena, max_cols, upper_capacity(max_rows, max_cols)) {}

SparseFactors::SparseFactors(Arena& arena, int max_rows, int max_cols)
    : lower(Buffer<double>::uninitialised(arena, lower_capacity(max_rows, max_cols))),
      upper(Buffer<double>::uninitialised(arena, upper_capacity(max_rows, max_cols))),
      inverse_pivot(arena, max_cols),
      own_pattern(&arena.make<FactorPattern>(arena, max_rows, max_cols)) {
  pattern = own_pattern;
}

void SparseFactors::take_from(const PivotedLu& lu, int row_count, int col_count, int found_rank) {
  FactorPattern& new_pattern = *own_pattern;
  pattern = &new_pattern;
  new_pattern.rows = row_count;
  new_pattern.rank = found_rank;
  std::copy_n(lu.col_order(), col_count, new_pattern.col_order.data());
  for (int i = 0; i < new_pattern.rows; ++i) {
    new_pattern.row_order[i] = lu.row_order()[i];
    new_pattern.row_position[new_pattern.row_order[i]] = i;
    const double* entries = lu.row(new_pattern.row_order[i]);
    append_row(new_pattern.lower, lower, i, entries, lu.col_order(), 0,
               std::min(i, new_pattern.rank), 1);
    if (i < new_pattern.rank) {
      inverse_pivot[i] = 1 / entries[new_pattern.col_order[i]];
      append_row(new_pattern.upper, upper, i, entries, lu.col_order(), i + 1, new_pattern.rank,
                 inverse_pivot[i]);
    }
  }
}

void SparseFactors::solve(double* y) const {
  const FactorPattern& at = *pattern;
  for (int i = 1; i < at.rows; ++i) y[i] -= row_product(at.lower, lower, i, y);
  for (int i = at.rank - 1; i >= 0; --i) {
    y[i] = y[i] * inverse_pivot[i] - row_product(at.upper, upper, i, y);
  }
}

void SparseFactors::solve_transposed(double* y) const {
  const FactorPattern& at = *pattern;
  for (int e = 0, end = at.upper.start[at.rank]; e < end; ++e) {
    y[at.upper.col[e]] -= upper[e] * y[at.upper.row[e]];
  }
  for (int i = 0; i < at.rank; ++i) y[i] *= inverse_pivot[i];
  for (int e = at.lower.start[at.rows] - 1; e >= 0; --e) {
    y[at.lower.col[e]] -= lower[e] * y[at.lower.row[e]];
  }
}

void SparseFactors::prefetch() const {
  pfm::prefetch(lower.data(), pattern->lower.start[pattern->rows]);
  pfm::prefetch(upper.data(), pattern->upper.start[pattern->rank]);
  pfm::prefetch(inverse_pivot.data(), pattern->rank);
}

}  // namespace pfm::lu
