// The widest vector of doubles that this build may use, and the few operations on it.
#pragma once

#if defined(__SSE2__)
#pragma GCC diagnostic push
#if !defined(__clang__)
// GCC 12 warns about the deliberately undefined operands in its own AVX-512 header.
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include <cstdint>
#include <cstring>

#define PFM_INLINE inline __attribute__((always_inline))
#define PFM_INLINE_LAMBDA __attribute__((always_inline))
#define PFM_UNROLL _Pragma("GCC unroll 16")

// Some CPUs lower their clock for a while after any 512-bit arithmetic. Code that runs in short
// bursts between BLASFEO's AVX2 kernels defines PFM_NARROW_VECTORS, so as not to slow those down.
#if defined(__AVX512DQ__) && !defined(PFM_NARROW_VECTORS)
#define PFM_USE_AVX512
#define PFM_VECTORS wide
#else
#define PFM_VECTORS narrow
#endif

namespace pfm {

constexpr int kWidestLanes = 8;

inline namespace PFM_VECTORS {

#if defined(PFM_USE_AVX512)
constexpr int kLanes = 8;
constexpr int kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
constexpr int kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kLanes = 2;
constexpr int kRegisters = 32;
#else
constexpr int kLanes = 2;
constexpr int kRegisters = 16;
#endif

// Rows of dense matrices hold a whole number of vectors, and of 4x4 tiles.
constexpr int kRowGranule = kLanes < 4 ? 4 : kLanes;

using Vec = double __attribute__((vector_size(8 * kLanes)));
using Bits = std::int64_t __attribute__((vector_size(8 * kLanes)));

constexpr int round_up(int count, int granule) { return (count + granule - 1) / granule * granule; }
constexpr int padded(int count) { return (count + kRowGranule - 1) & -kRowGranule; }
// What a padded row takes in any build.
constexpr int room_for(int count) { return round_up(count, kWidestLanes); }

// Clang lowers the alignment only in a typedef.
typedef double Unaligned __attribute__((vector_size(8 * kLanes), aligned(8)));

PFM_INLINE Vec load(const double* from) { return *reinterpret_cast<const Unaligned*>(from); }
PFM_INLINE void store(double* to, Vec value) { *reinterpret_cast<Unaligned*>(to) = value; }

PFM_INLINE Bits load(const std::int64_t* from) {
  Bits bits;
  std::memcpy(&bits, from, sizeof bits);
  return bits;
}

// Plain loads: the gather instruction is slower on CPUs with the Downfall microcode fix.
PFM_INLINE Vec gather(const double* from, const int* index) {
  Vec value{};
  PFM_UNROLL for (int lane = 0; lane < kLanes; ++lane) value[lane] = from[index[lane]];
  return value;
}

PFM_INLINE std::int64_t bits_of(double value) {
  std::int64_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

PFM_INLINE double from_bits(std::int64_t bits) {
  double value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// An integer test, which unlike != 0.0 costs no branch for NaN.
PFM_INLINE bool is_nonzero(double value) {
  return (static_cast<std::uint64_t>(bits_of(value)) << 1) != 0;
}

PFM_INLINE Vec broadcast(double value) { return value - Vec{}; }
PFM_INLINE Vec magnitude(Vec value) { return (Vec)((Bits)value & INT64_MAX); }

#if defined(PFM_USE_AVX512)
PFM_INLINE Vec larger(Vec a, Vec b) { return _mm512_max_pd(a, b); }
PFM_INLINE Vec square_root(Vec a) { return _mm512_sqrt_pd(a); }
PFM_INLINE double largest_lane(Vec a) { return _mm512_reduce_max_pd(a); }
PFM_INLINE double sum_of_lanes(Vec a) { return _mm512_reduce_add_pd(a); }
PFM_INLINE bool any_lane(Bits mask) { return _mm512_movepi64_mask((__m512i)mask); }
#elif defined(__AVX2__)
PFM_INLINE Vec larger(Vec a, Vec b) { return _mm256_max_pd(a, b); }
PFM_INLINE Vec square_root(Vec a) { return _mm256_sqrt_pd(a); }
PFM_INLINE double largest_lane(Vec a) {
  const __m128d half = _mm_max_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
  return _mm_max_sd(half, _mm_unpackhi_pd(half, half))[0];
}
PFM_INLINE double sum_of_lanes(Vec a) {
  const __m128d half = _mm256_castpd256_pd128(a) + _mm256_extractf128_pd(a, 1);
  return half[0] + half[1];
}
PFM_INLINE bool any_lane(Bits mask) { return _mm256_movemask_pd((Vec)mask); }
#elif defined(__SSE2__)
PFM_INLINE Vec larger(Vec a, Vec b) { return _mm_max_pd(a, b); }
PFM_INLINE Vec square_root(Vec a) { return _mm_sqrt_pd(a); }
PFM_INLINE double largest_lane(Vec a) { return _mm_max_sd(a, _mm_unpackhi_pd(a, a))[0]; }
PFM_INLINE double sum_of_lanes(Vec a) { return a[0] + a[1]; }
PFM_INLINE bool any_lane(Bits mask) { return _mm_movemask_pd((Vec)mask); }
#else
PFM_INLINE Vec larger(Vec a, Vec b) { return a > b ? a : b; }
PFM_INLINE Vec square_root(Vec a) { return Vec{__builtin_sqrt(a[0]), __builtin_sqrt(a[1])}; }
PFM_INLINE double largest_lane(Vec a) { return a[0] > a[1] ? a[0] : a[1]; }
PFM_INLINE double sum_of_lanes(Vec a) { return a[0] + a[1]; }
PFM_INLINE bool any_lane(Bits mask) { return (mask[0] | mask[1]) < 0; }
#endif

// a b + c, rounded once where the CPU can do that.
#if defined(__FMA__) || defined(__aarch64__)
constexpr bool kFusesProducts = true;
#else
constexpr bool kFusesProducts = false;
#endif
#if defined(PFM_USE_AVX512)
PFM_INLINE Vec fused(Vec a, Vec b, Vec c) { return _mm512_fmadd_pd(a, b, c); }
#elif defined(__AVX2__) && defined(__FMA__)
PFM_INLINE Vec fused(Vec a, Vec b, Vec c) { return _mm256_fmadd_pd(a, b, c); }
#elif defined(__aarch64__)
PFM_INLINE Vec fused(Vec a, Vec b, Vec c) { return vfmaq_f64(c, a, b); }
#else
PFM_INLINE Vec fused(Vec a, Vec b, Vec c) { return a * b + c; }
#endif

// Hides a value from the optimiser, so that a short loop does not become a library call.
template <typename Number>
PFM_INLINE Number opaque(Number value) {
#if defined(__SSE2__)
  __asm__("" : "+x"(value));
#elif defined(__aarch64__)
  __asm__("" : "+w"(value));
#endif
  return value;
}

// The largest magnitude, or infinity if any entry is NaN.
inline double max_norm(const double* values, int count) {
  Vec largest{}, poison{};
  int i = 0;
  for (; i + kLanes <= count; i += kLanes) {
    const Vec value = load(values + i);
    largest = larger(largest, magnitude(value));
    poison = (Vec)((Bits)poison | (Bits)(value - value));
  }
  double norm = largest_lane(largest), invalid = sum_of_lanes(poison);
  for (; i < count; ++i) {
    const double size = __builtin_fabs(values[i]);
    norm = size > norm ? size : norm;
    invalid += size - size;
  }
  return invalid == 0 ? norm : __builtin_inf();
}

}  // namespace PFM_VECTORS
}  // namespace pfm
