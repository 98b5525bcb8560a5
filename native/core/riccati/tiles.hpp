// Transposition, on whole tiles of 4x4.
#pragma once

#include "support/simd.hpp"

namespace pfm::riccati {

constexpr int kTile = 4;
constexpr int kTileVectors = kRegisters == 32 ? 5 : kLanes == 4 ? 3 : 2;

#if defined(__AVX2__)
struct Tile {
  __m256d row[kTile];
};

PFM_INLINE Tile read_transposed(const double* from, int stride) {
  const auto pair = [&](int row, int col) {
    return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(from + row * stride + col)),
                                _mm_loadu_pd(from + (row + 2) * stride + col), 1);
  };
  const __m256d a = pair(0, 0), b = pair(1, 0), c = pair(0, 2), d = pair(1, 2);
  return {{_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b), _mm256_unpacklo_pd(c, d),
           _mm256_unpackhi_pd(c, d)}};
}

PFM_INLINE void transpose_tile(const double* from, int from_stride, double* to, int to_stride) {
  const Tile tile = read_transposed(from, from_stride);
  PFM_UNROLL for (int r = 0; r < kTile; ++r) _mm256_storeu_pd(to + r * to_stride, tile.row[r]);
}

PFM_INLINE void mirror_tile(double* tile, int stride) {
  const Tile mirrored = read_transposed(tile, stride);
  const auto row_of = [&](int r) { return _mm256_loadu_pd(tile + r * stride); };
  _mm256_storeu_pd(tile, _mm256_blend_pd(row_of(0), mirrored.row[0], 0b1110));
  _mm256_storeu_pd(tile + stride, _mm256_blend_pd(row_of(1), mirrored.row[1], 0b1100));
  _mm256_storeu_pd(tile + 2 * stride, _mm256_blend_pd(row_of(2), mirrored.row[2], 0b1000));
}
#else
PFM_INLINE void transpose_tile(const double* from, int from_stride, double* to, int to_stride) {
  for (int i = 0; i < kTile; ++i) {
    for (int j = 0; j < kTile; ++j) to[j * to_stride + i] = from[i * from_stride + j];
  }
}

PFM_INLINE void mirror_tile(double* tile, int stride) {
  for (int i = 1; i < kTile; ++i) {
    for (int j = 0; j < i; ++j) tile[j * stride + i] = tile[i * stride + j];
  }
}
#endif

PFM_INLINE void mirror_lower_triangle(double* matrix, int stride, int size) {
  for (int j = 0; j < size; j += kTile) {
    mirror_tile(matrix + j * stride + j, stride);
    for (int i = j + kTile; i < size; i += kTile) {
      transpose_tile(matrix + i * stride + j, stride, matrix + j * stride + i, stride);
    }
  }
}

}  // namespace pfm::riccati
