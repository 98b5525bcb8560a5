// Work on some lanes of a vector, and across them. A count of lanes may be out of range.
#pragma once

#include <initializer_list>

#include "support/simd.hpp"

namespace pfm {
inline namespace PFM_VECTORS {

PFM_INLINE Bits lane_numbers() {
  Bits numbers{};
  PFM_UNROLL for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

PFM_INLINE Vec first_lanes(Vec value, int count) { return lane_numbers() < count ? value : Vec{}; }
PFM_INLINE Vec with_lane(Vec value, int lane, double entry) {
  return lane_numbers() == lane ? broadcast(entry) : value;
}

// The lanes from `first` to before `last` of the vector at values[offset], and zeros. No other
// memory is read.
PFM_INLINE Vec load_lanes(const double* values, int offset, int first, int last) {
#if defined(__AVX2__)
  const auto* const from = reinterpret_cast<const double*>(reinterpret_cast<std::intptr_t>(values) +
                                                           std::intptr_t{8} * offset);
  const Bits is_read = (lane_numbers() >= first) & (lane_numbers() < last);
#endif
#if defined(PFM_USE_AVX512)
  return _mm512_maskz_loadu_pd(_mm512_movepi64_mask((__m512i)is_read), from);
#elif defined(__AVX2__)
  return _mm256_maskload_pd(from, (__m256i)is_read);
#else
  return Vec{first <= 0 && last > 0 ? values[offset] : 0,
             first <= 1 && last > 1 ? values[offset + 1] : 0};
#endif
}

PFM_INLINE void store_lanes(double* to, Vec value, int count) {
  if (count >= kLanes) return store(to, value);
#if defined(PFM_USE_AVX512)
  _mm512_mask_storeu_pd(to, (1u << count) - 1, value);
#else
  PFM_UNROLL for (int lane = 0; lane < kLanes - 1; ++lane) {
    if (lane < count) to[lane] = value[lane];
  }
#endif
}

PFM_INLINE void transpose_lanes(Vec (&rows)[kLanes]) {
#if defined(PFM_USE_AVX512)
  Vec pairs[8], quads[8];
  PFM_UNROLL for (int i = 0; i < 8; i += 2) {
    pairs[i] = _mm512_unpacklo_pd(rows[i], rows[i + 1]);
    pairs[i + 1] = _mm512_unpackhi_pd(rows[i], rows[i + 1]);
  }
  PFM_UNROLL for (const int i : {0, 1, 4, 5}) {
    quads[i] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0x88);
    quads[i + 2] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0xdd);
  }
  PFM_UNROLL for (int i = 0; i < 4; ++i) {
    rows[i] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0x88);
    rows[i + 4] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0xdd);
  }
#elif defined(__AVX2__)
  const Vec pairs[] = {_mm256_unpacklo_pd(rows[0], rows[1]), _mm256_unpackhi_pd(rows[0], rows[1]),
                       _mm256_unpacklo_pd(rows[2], rows[3]), _mm256_unpackhi_pd(rows[2], rows[3])};
  PFM_UNROLL for (int i = 0; i < 2; ++i) {
    rows[i] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x20);
    rows[i + 2] = _mm256_permute2f128_pd(pairs[i], pairs[i + 2], 0x31);
  }
#else
  const Vec first{rows[0][0], rows[1][0]};
  rows[1] = Vec{rows[0][1], rows[1][1]};
  rows[0] = first;
#endif
}

// Lane i is the sum of the lanes of rows[i].
PFM_INLINE Vec sums_of_lanes(const Vec (&rows)[kLanes]) {
#if defined(PFM_USE_AVX512)
  const auto pairs = [&](int i) PFM_INLINE_LAMBDA {
    return _mm512_unpacklo_pd(rows[i], rows[i + 1]) + _mm512_unpackhi_pd(rows[i], rows[i + 1]);
  };
  const auto fold = [](Vec a, Vec b) PFM_INLINE_LAMBDA {
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
  };
  return fold(fold(pairs(0), pairs(2)), fold(pairs(4), pairs(6)));
#elif defined(__AVX2__)
  const Vec low = _mm256_hadd_pd(rows[0], rows[1]), high = _mm256_hadd_pd(rows[2], rows[3]);
  return _mm256_blend_pd(low, high, 0b1100) + _mm256_permute2f128_pd(low, high, 0x21);
#else
  return Vec{rows[0][0], rows[1][0]} + Vec{rows[0][1], rows[1][1]};
#endif
}

}  // namespace PFM_VECTORS
}  // namespace pfm
