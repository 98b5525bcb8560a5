// The common elementary functions on whole vectors, to about two units in the last place.
//
// Each reduces its argument and sums a Taylor series. Every product that is added goes through
// fused(), so the bits do not depend on what the compiler may contract. Lanes that are out of the
// usual range go to the C library.
#pragma once

#include "support/simd.hpp"

namespace pfm::evaluation {
namespace elementary {

// Adding it rounds to an integer, which then stands in the lowest bits.
constexpr double kRounder = 0x1.8p52;
// In parts so short that their products with a small integer are exact.
constexpr double kHalfPi[] = {0x1.921fb544p+0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};
constexpr double kLog2[] = {0x1.62e42fefap-1, 0x1.cf79abc9e3b3ap-40};

constexpr double over_factorial(int n) {
  double product = 1;
  for (int i = 2; i <= n; ++i) product *= i;
  return 1 / product;
}

// The sum of Series::term(i) x^(i - kFirst). Halves keep the chain of dependent operations short.
template <typename Series, int kCount, int kFirst = 0>
PFM_INLINE Vec sum_series(const Vec* powers) {
  if constexpr (kCount == 1) {
    constexpr double kTerm = Series::term(kFirst);
    return broadcast(kTerm);
  } else {
    constexpr int kLevel = kCount > 8 ? 3 : kCount > 4 ? 2 : kCount > 2 ? 1 : 0;
    constexpr int kHalf = 1 << kLevel;
    return fused(sum_series<Series, kCount - kHalf, kFirst + kHalf>(powers), powers[kLevel],
                 sum_series<Series, kHalf, kFirst>(powers));
  }
}

template <typename Series, int kCount>
PFM_INLINE Vec polynomial(Vec x) {
  const Vec square = x * x, fourth = square * square;
  const Vec powers[] = {x, square, fourth, fourth * fourth};
  return sum_series<Series, kCount>(powers);
}

// What is left of each series after its first terms.
struct Sine {
  static constexpr double term(int i) { return (i % 2 ? 1 : -1) * over_factorial(2 * i + 3); }
};
struct Cosine {
  static constexpr double term(int i) { return (i % 2 ? 1 : -1) * over_factorial(2 * i + 2); }
};
struct Exponential {
  static constexpr double term(int i) { return over_factorial(i + 2); }
};
struct Artanh {
  static constexpr double term(int i) { return 2.0 / (2 * i + 3); }
};

__attribute__((noinline, cold)) inline Vec mend(Vec found, Bits is_usual, Vec x,
                                                double (*exact)(double)) {
  for (int lane = 0; lane < kLanes; ++lane) {
    if (!is_usual[lane]) found[lane] = exact(x[lane]);
  }
  return found;
}

// exp(x) = scale (1 + the result), for |x| up to 700.
PFM_INLINE Vec reduced_exponential(Vec x, Vec& scale) {
  const Vec rounded = fused(x, broadcast(1 / (kLog2[0] + kLog2[1])), broadcast(kRounder));
  const Vec doublings = rounded - kRounder;
  PFM_UNROLL for (const double part : kLog2) x = fused(doublings, broadcast(-part), x);
  scale = (Vec)((((Bits)rounded + 1023) & 0x7ff) << 52);
  return fused(x * x, polynomial<Exponential, 12>(x), x);
}

}  // namespace elementary

PFM_INLINE Vec sine_and_cosine(Vec x, Vec& cosine) {
  using namespace elementary;
  const Vec rounded = fused(x, broadcast(1 / (kHalfPi[0] + kHalfPi[1])), broadcast(kRounder));
  const Vec quarters = rounded - kRounder;
  Vec r = x;
  PFM_UNROLL for (const double part : kHalfPi) r = fused(quarters, broadcast(-part), r);
  const Vec square = r * r;
  const Vec odd = fused(square * r, polynomial<Sine, 8>(square), r);
  const Vec even = fused(square, polynomial<Cosine, 8>(square), broadcast(1));
  const Bits turn = (Bits)rounded, is_swapped = (turn & 1) != 0;
  Vec sine = is_swapped ? even : odd;
  cosine = is_swapped ? odd : even;
  sine = (turn & 2) != 0 ? -sine : x == 0 ? x : sine;  // a zero keeps its sign
  cosine = ((turn + 1) & 2) != 0 ? -cosine : cosine;
  if (const Bits is_usual = magnitude(x) < 1e5; any_lane(~is_usual)) {
    sine = mend(sine, is_usual, x, [](double argument) { return __builtin_sin(argument); });
    cosine = mend(cosine, is_usual, x, [](double argument) { return __builtin_cos(argument); });
  }
  return sine;
}

PFM_INLINE Vec exponential(Vec x) {
  using namespace elementary;
  Vec scale;
  const Vec rest = reduced_exponential(x, scale), found = fused(scale, rest, scale);
  const Bits is_usual = magnitude(x) < 700;
  if (!any_lane(~is_usual)) return found;
  // Far tails of a bell curve are common, and the C library is slow on them.
  const Bits is_zero = x < -746;
  return mend(is_zero ? Vec{} : found, is_usual | is_zero, x,
              [](double argument) { return __builtin_exp(argument); });
}

PFM_INLINE Vec hyperbolic_tangent(Vec x) {
  const Vec size = magnitude(x) > 20 ? broadcast(20) : magnitude(x);
  Vec scale;
  const Vec rest = elementary::reduced_exponential(size + size, scale);
  const Vec less_one = fused(scale, rest, scale - 1);
  return (Vec)((Bits)(less_one / (less_one + 2)) | ((Bits)x & INT64_MIN));
}

// With x = 2^k (1 + f) and s = f / (2 + f), log(1 + f) = 2 artanh(s), and 2 s = f - s f.
PFM_INLINE Vec logarithm(Vec x) {
  using namespace elementary;
  const Bits is_usual = (x > 1e-300) & (x < 1e300);
  const Bits bits = (Bits)(is_usual ? x : broadcast(1));
  const Bits k = (bits - bits_of(0.7071)) >> 52;
  const Vec f = (Vec)(bits - k * (std::int64_t{1} << 52)) - 1, s = f / (f + 2), square = s * s;
  const Vec doublings = (Vec)(k + bits_of(kRounder)) - kRounder;
  Vec found = fused(s, fused(square, polynomial<Artanh, 10>(square), -f), f);
  found = fused(doublings, broadcast(kLog2[0]), fused(doublings, broadcast(kLog2[1]), found));
  if (!any_lane(~is_usual)) return found;
  return mend(found, is_usual, x, [](double argument) { return __builtin_log(argument); });
}

}  // namespace pfm::evaluation
