#include "riccati/kernels.hpp"

namespace pfm::riccati {
namespace {

template <int kSign>
void outer_products(const OuterProducts& terms, const double* from, int from_stride, double* to,
                    int to_stride, int rows, int cols, int lower_rows) {
  for (int i = 0; i < rows; i += kTile) {
    const int width = i + kTile <= lower_rows ? i + kTile : cols;
    for_each_strip<kTileVectors>(width, [&](auto right, int col) {
      decltype(right) sum[kTile];
      constexpr int kVectors = sizeof right / sizeof(Vec);
      PFM_UNROLL for (int r = 0; r < kTile; ++r) sum[r].read(from + (i + r) * from_stride + col);
      for (int t = 0; t < terms.count; ++t) {
        const double* left = terms.left[t] + i;
        right.read(terms.right[t] + col);
        PFM_UNROLL for (int r = 0; r < kTile; ++r) {
          const Vec factor = broadcast(left[r]);
          PFM_UNROLL for (int v = 0; v < kVectors; ++v) {
            sum[r].part[v] += (kSign > 0 ? factor : -factor) * right.part[v];
          }
        }
      }
      PFM_UNROLL for (int r = 0; r < kTile; ++r) sum[r].write(to + (i + r) * to_stride + col);
    });
  }
}

}  // namespace

void add_outer_products(const OuterProducts& terms, const double* from, int from_stride, double* to,
                        int to_stride, int rows, int cols, int lower_rows) {
  outer_products<1>(terms, from, from_stride, to, to_stride, rows, cols, lower_rows);
}

void subtract_outer_products(const OuterProducts& terms, const double* from, int from_stride,
                             double* to, int to_stride, int rows, int cols, int lower_rows) {
  outer_products<-1>(terms, from, from_stride, to, to_stride, rows, cols, lower_rows);
}

void transpose(const double* from, int from_stride, double* to, int to_stride, int rows, int cols) {
  for (int j = 0; j < cols; j += kTile) {
    for (int i = 0; i < rows; i += kTile) {
      transpose_tile(from + i * from_stride + j, from_stride, to + j * to_stride + i, to_stride);
    }
  }
}

}  // namespace pfm::riccati
