#include "lu/sparse_factors.hpp"

#include <algorithm>

#include "support/simd.hpp"

namespace pfm::lu {
namespace {

// Appends the nonzeros of one permuted row, without a branch on each value.
PFM_INLINE void append_row(Triangle& triangle, int i, const double* entries, const int* col_order,
                           int first, int last, double scale) {
  double* const value = triangle.value;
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

PFM_INLINE double row_product(const Triangle& triangle, int i, const double* y) {
  double sum = 0;
  for (int e = triangle.start[i], end = triangle.start[i + 1]; e < end; ++e) {
    sum += triangle.value[e] * y[triangle.col[e]];
  }
  return sum;
}

}  // namespace

Triangle::Triangle(int max_rows, std::size_t capacity)
    : start(max_rows + 1),
      row(Buffer<std::uint16_t>::uninitialised(capacity + 1)),
      col(Buffer<std::uint16_t>::uninitialised(capacity + 1)),
      value(Buffer<double>::uninitialised(capacity + 1)) {}

SparseFactors::SparseFactors(int max_rows, int max_cols)
    : row_order(max_rows),
      row_position(max_rows),
      col_order(max_cols),
      lower(max_rows, max_rows * std::min(max_rows, max_cols)),
      upper(max_cols, max_cols * std::min(max_rows, max_cols) / 2),
      inverse_pivot(max_cols) {}

void SparseFactors::take_from(const PivotedLu& lu, int row_count, int col_count, int found_rank) {
  rows = row_count;
  rank = found_rank;
  std::copy_n(lu.col_order(), col_count, col_order.data());
  for (int i = 0; i < rows; ++i) {
    row_order[i] = lu.row_order()[i];
    row_position[row_order[i]] = i;
    const double* entries = lu.row(row_order[i]);
    append_row(lower, i, entries, lu.col_order(), 0, std::min(i, rank), 1);
    if (i < rank) {
      inverse_pivot[i] = 1 / entries[col_order[i]];
      append_row(upper, i, entries, lu.col_order(), i + 1, rank, inverse_pivot[i]);
    }
  }
}

void SparseFactors::solve(double* y) const {
  for (int i = 1; i < rows; ++i) y[i] -= row_product(lower, i, y);
  for (int i = rank - 1; i >= 0; --i) y[i] = y[i] * inverse_pivot[i] - row_product(upper, i, y);
}

void SparseFactors::solve_transposed(double* y) const {
  for (int e = 0, end = upper.start[rank]; e < end; ++e) {
    y[upper.col[e]] -= upper.value[e] * y[upper.row[e]];
  }
  for (int i = 0; i < rank; ++i) y[i] *= inverse_pivot[i];
  for (int e = lower.start[rows] - 1; e >= 0; --e) {
    y[lower.col[e]] -= lower.value[e] * y[lower.row[e]];
  }
}

}  // namespace pfm::lu
