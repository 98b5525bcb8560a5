// Reductions over plain arrays, written so that the compiler may vectorise them.
#pragma once

#include <algorithm>
#include <cmath>

#include "support/simd.hpp"

namespace pfm::ipm {

inline double sum_of_magnitudes(const double* values, int count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int i = 0; i < count; ++i) sum += std::abs(values[i]);
  return sum;
}

inline double dot(const double* a, const double* b, int count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int i = 0; i < count; ++i) sum += a[i] * b[i];
  return sum;
}

// Of positive numbers. Adding the exponents and multiplying the mantissas needs few logarithms.
inline double sum_of_logs(const double* values, int count) {
  constexpr int kChunk = 1000;  // mantissas are below 2, so their product cannot overflow
  constexpr std::int64_t kMantissa = (std::int64_t{1} << 52) - 1, kBias = 1023;
  double sum = 0;
  for (int first = 0; first < count; first += kChunk) {
    const int last = std::min(count, first + kChunk);
    double product = 1;
    std::int64_t exponent = 0;
#pragma omp simd reduction(* : product) reduction(+ : exponent)
    for (int i = first; i < last; ++i) {
      const std::int64_t bits = bits_of(values[i]);
      exponent += (bits >> 52) - kBias;
      product *= from_bits((bits & kMantissa) | (kBias << 52));
    }
    int more = 0;
    const double rest = std::frexp(product, &more);
    sum += std::log(rest) + static_cast<double>(exponent + more) * 0.693147180559945309;
  }
  return sum;
}

// The largest size up to 1 that keeps values + size * steps above (1 - tau) values.
inline double step_to_boundary(const double* values, const double* steps, int count, double tau) {
  double steepest = tau;
#pragma omp simd reduction(max : steepest)
  for (int i = 0; i < count; ++i) {
    const double rate = -steps[i] / values[i];
    steepest = rate > steepest ? rate : steepest;
  }
  return tau / steepest;
}

// Mehrotra's mu: the mean of gap * z, times the cube of the share of it that these steps leave.
inline double probed_mu(const double* gap, double primal, const double* gap_step, const double* z,
                        double dual, const double* z_step, int count) {
  double reached = 0;
#pragma omp simd reduction(+ : reached)
  for (int b = 0; b < count; ++b)
    reached += (gap[b] + primal * gap_step[b]) * (z[b] + dual * z_step[b]);
  const double mean = dot(gap, z, count) / count, share = std::min(reached / count / mean, 1.0);
  return share * share * share * mean;
}

// to = from + size * step
inline void advance(const double* from, double size, const double* step, int count, double* to) {
#pragma omp simd
  for (int i = 0; i < count; ++i) to[i] = from[i] + size * step[i];
}

}  // namespace pfm::ipm
