// The pattern of a sparse matrix by rows, and products with it. The values live elsewhere.
#pragma once

#include <algorithm>

#include "support/span.hpp"

namespace pfm::nlp {

struct Sparsity {
  int rows() const { return start.size() - 1; }
  int size() const { return col.size(); }
  int row_of(int entry) const {
    return static_cast<int>(std::upper_bound(start.begin(), start.end(), entry) - start.begin()) -
           1;
  }

  // by_row += M x
  void add_product(const double* values, const double* x, double* by_row) const {
    for (int i = 0, count = rows(); i < count; ++i) {
      for (int e = start[i]; e < start[i + 1]; ++e) by_row[i] += values[e] * x[col[e]];
    }
  }

  // by_col += M' y
  void add_transposed(const double* values, const double* y, double* __restrict by_col) const {
    const int *const starts = start.data(), *const cols = col.data();
    for (int i = 0, count = rows(), e = 0; i < count; ++i) {
      const double factor = y[i];
      for (const int end = starts[i + 1]; e < end; ++e) by_col[cols[e]] += values[e] * factor;
    }
  }

  // by_row += M x and by_col += M' y, in one pass. The two may be the same vector.
  void add_both_products(const double* __restrict values, const double* __restrict x,
                         const double* __restrict y, double* by_row, double* by_col) const {
    const int *const starts = start.data(), *const cols = col.data();
    for (int i = 0, count = rows(), e = 0; i < count; ++i) {
      const double factor = y[i];
      double sum = 0;
      for (const int end = starts[i + 1]; e < end; ++e) {
        sum += values[e] * x[cols[e]];
        by_col[cols[e]] += values[e] * factor;
      }
      by_row[i] += sum;
    }
  }

  Span<int> start, col;
};

}  // namespace pfm::nlp
