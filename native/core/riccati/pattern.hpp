// The sparsity of one block, and products with it. The values live elsewhere, in the same order.
#pragma once

#include <cstdint>

#include "support/buffer.hpp"
#include "support/simd.hpp"

namespace pfm::riccati {

using LocalIndex = std::uint16_t;

class Pattern {
 public:
  Pattern() = default;
  // The entries are sorted by row, and their rows are numbered from `first_row`.
  Pattern(Arena& arena, int rows, int cols, const int* row, const int* col, int count,
          int first_row = 0);

  int size() const { return col.size(); }

  // out += M x
  PFM_INLINE void add_product(const double* values, const double* x, double* out) const {
    if (!runs_.empty()) return add_product_by_runs(values, x, out);
    const LocalIndex* const cols = col.data();
    const int* const starts = start.data();
    for (int i = 0, rows = start.size() - 1, e = 0; i < rows; ++i) {
      double sum = out[i];
      for (const int end = starts[i + 1]; e < end; ++e) sum += values[e] * x[cols[e]];
      out[i] = sum;
    }
  }

  // out += M' y
  PFM_INLINE void add_transposed(const double* values, const double* y, double* out) const {
    if (!runs_.empty()) return add_transposed_by_runs(values, y, out);
    const LocalIndex *const rows = row.data(), *const cols = col.data();
    const int count = size();
#pragma GCC unroll 4
    for (int e = 0; e < count; ++e) out[cols[e]] += values[e] * y[rows[e]];
  }

  List<int> start;
  List<LocalIndex> row, col;

 private:
  struct Run {
    int entry;
    LocalIndex row, col, length;
  };

  void find_runs(Arena& arena);
  void add_product_by_runs(const double* values, const double* x, double* out) const;
  void add_transposed_by_runs(const double* values, const double* y, double* out) const;

  // A mostly dense block is also kept as runs of adjacent entries, and the single ones left over.
  List<Run> runs_, singles_;
};

}  // namespace pfm::riccati
