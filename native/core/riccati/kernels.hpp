// Dense kernels on row-major matrices whose rows are padded to whole vectors.
#pragma once

#include <algorithm>

#include "riccati/tiles.hpp"
#include "support/strip.hpp"

namespace pfm::riccati {

// Covers `width` columns with strips of at most kMost vectors: body(strip, first column).
template <int kMost = 8, typename Body>
PFM_INLINE void for_each_strip(int width, Body body) {
  for (int col = 0; col < width;) {
    const int vectors = std::min(kMost, (width - col + kLanes - 1) / kLanes);
#define PFM_STRIP(n)                                 \
  case n:                                            \
    if constexpr (n <= kMost) body(Strip<n>(), col); \
    break;
    switch (vectors) {
      PFM_STRIP(1)
      PFM_STRIP(2)
      PFM_STRIP(3)
      PFM_STRIP(4)
      PFM_STRIP(5)
      PFM_STRIP(6)
      PFM_STRIP(7)
      PFM_STRIP(8)
    }
#undef PFM_STRIP
    col += vectors * kLanes;
  }
}

// Short rows are the rule, where a library call would cost more than the work.
PFM_INLINE void clear_row(double* row, int stride) {
  for (int j = 0; j < stride; j += kLanes) store(row + j, opaque(Vec{}));
}

PFM_INLINE void copy_row(const double* from, double* to, int width) {
  for (int j = 0; j < width; j += kLanes) store(to + j, opaque(load(from + j)));
}

// `out` may be `values`.
inline void divide(const double* values, const double* by, int count, double* out) {
  int i = 0;
  for (; i + kLanes <= count; i += kLanes) store(out + i, load(values + i) / load(by + i));
  for (; i < count; ++i) out[i] = values[i] / by[i];
}

// One of x and the row must be zero in the padding.
PFM_INLINE double dot(const double* row, const double* x, int width) {
  Vec sum{};
  for (int j = 0; j < width; j += kLanes) sum += load(row + j) * load(x + j);
  return sum_of_lanes(sum);
}

// out += sign * M' y, for the first `width` columns of M, rounded up to whole vectors.
template <int kSign = 1>
PFM_INLINE void add_transposed(const double* matrix, int rows, int stride, int width,
                               const double* y, double* out) {
  if (rows == 0) return;
  for_each_strip(width, [&](auto sum, int col) {
    sum.read(out + col);
    const double* row = matrix + col;
    for (int i = 0; i < rows; ++i, row += stride) {
      kSign > 0 ? sum.add(y[i], row) : sum.subtract(y[i], row);
    }
    sum.write(out + col);
  });
}

// The terms of a sum of outer products, left[t]' right[t].
struct OuterProducts {
  const double** left;
  const double** right;
  int count = 0;

  void append(const double* left_row, const double* right_row) {
    left[count] = left_row;
    right[count++] = right_row;
  }
};

// to = from + sign * terms, on rows rounded up to 4. The first `lower_rows` rows are computed
// only up to the diagonal, rounded up to whole vectors.
void add_outer_products(const OuterProducts& terms, const double* from, int from_stride, double* to,
                        int to_stride, int rows, int cols, int lower_rows);
void subtract_outer_products(const OuterProducts& terms, const double* from, int from_stride,
                             double* to, int to_stride, int rows, int cols, int lower_rows);

// Works on whole 4x4 tiles.
void transpose(const double* from, int from_stride, double* to, int to_stride, int rows, int cols);

}  // namespace pfm::riccati
