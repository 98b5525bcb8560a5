// Rank-revealing LU with complete pivoting, P [G trailing] Q = L U, on a row-major matrix.
//
// Pivots come from G alone, and every row operation also goes to the trailing columns. Nothing is
// moved: entry (i, j) of the packed factors is row(row_order()[i])[col_order()[j]]. What is left
// below the tolerance stays in place, so the identity holds exactly whatever the rank.
//
// With a zero block, G = [M1 0; M2 M3], this is the structure-exploiting algorithm of Callens and
// Decre: M1 is factored first, which leaves the right-hand columns alone, and then the rest.
#pragma once

#include <cstdint>

#include "lu/mode.hpp"
#include "support/buffer.hpp"

namespace pfm::lu {

struct Permutation {
  Permutation(Arena& arena, int capacity)
      : order(arena, capacity), position(arena, capacity), swaps(arena, capacity) {}
  void reset(int count);
  void move_to(int step, int index);
  Buffer<int> order, position, swaps;
};

class PivotedLu {
 public:
  static constexpr int kMaxSize = 4096;  // rows and pivot columns

  PivotedLu(Arena& arena, int max_rows, int max_cols);

  // Sets the shape. The caller then writes each row, with zeros up to stride().
  void resize(int rows, int pivot_cols, int cols);
  void fill_with_zeros();
  double* row(int i) const { return entries_ + i * stride_; }
  int stride() const { return stride_; }

  bool is_zero(ZeroBlock block) const;
  double largest_entry() const;
  double largest_entry_of_u() const;

  // Returns the rank. An empty block gives plain complete pivoting. M1 loses its precedence at the
  // first pivot that is below `threshold` times an entry under it.
  int factor(ZeroBlock block, double tolerance, double threshold = 0);

  const int* row_order() const { return rows_.order; }
  const int* col_order() const { return cols_.order; }
  // The orders as LAPACK-style interchanges: step i swapped positions i and swaps[i].
  const int* row_swaps() const { return rows_.swaps; }
  const int* col_swaps() const { return cols_.swaps; }

 private:
  void eliminate(int candidate_rows, int candidate_cols, double tolerance, double threshold);
  double largest_below(int first_row, int col) const;
  void update_rows(int pivot_row, int pivot_col, int candidate_rows, int first, int last);

  int row_count_ = 0, pivot_cols_ = 0, stride_ = 0, rank_ = 0;
  bool has_trailing_ = false;
  Buffer<double> entries_, pivot_row_, row_keys_;
  Buffer<std::int64_t> key_masks_, col_tags_, live_masks_;
  Buffer<int> touched_;
  Permutation rows_, cols_;
};

}  // namespace pfm::lu
