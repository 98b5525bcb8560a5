// The operations that are short enough to be written out where they are used. Generated kernels
// include this, and apply() is made of the same functions, so both give the same bits.
#pragma once

#include "evaluation/elementary.hpp"
#include "evaluation/operations.hpp"

namespace pfm::evaluation {

// clang-format off
#define PFM_INLINE_OPERATIONS(X) \
  X(sqrt) X(fabs) X(lt) X(le) X(eq) X(ne) X(logic_not) X(logic_and) X(logic_or) X(if_else_zero) \
  X(fetch) X(recall) X(checked) X(sign) X(copysign) X(fmin) X(fmax) X(floor) X(ceil) X(exp) X(log) \
  X(sin) X(cos) X(tan) X(tanh) X(sincos)
// clang-format on

PFM_INLINE Vec entries_at(Vec place, Span<double> from) {
  using Indices = int __attribute__((vector_size(4 * kLanes)));
  place = ((place >= 0) & (place < static_cast<double>(from.size()))) ? place : Vec{};
  const Indices index = __builtin_convertvector(place, Indices);
  Vec found{};
  PFM_UNROLL for (int lane = 0; lane < kLanes; ++lane) found[lane] = from[index[lane]];
  return found;
}

PFM_INLINE Vec rounded_down(Vec a) {
  const Vec signed_power = (Vec)(((Bits)a & INT64_MIN) | bits_of(0x1p52));
  const Vec nearest = (Vec)((Bits)(a + signed_power - signed_power) | ((Bits)a & INT64_MIN));
  return magnitude(a) < 0x1p52 ? (nearest > a ? nearest - 1 : nearest) : a;
}

template <Operation kOperation>
__attribute__((noinline)) Vec call_out(Vec a, Vec b, Context& context) {
  context.call(static_cast<int>(kOperation), &a, &b, &a, &context);
  return a;
}

template <Operation kOperation>
PFM_INLINE Vec operate(Vec a, Vec b, Context& context) {
  using Op = Operation;
  const Vec zero{}, one = broadcast(1);
  [[maybe_unused]] Vec cosine;
  // clang-format off
  if constexpr (kOperation == Op::sqrt) return square_root(a);
  else if constexpr (kOperation == Op::fabs) return magnitude(a);
  else if constexpr (kOperation == Op::lt) return a < b ? one : zero;
  else if constexpr (kOperation == Op::le) return a <= b ? one : zero;
  else if constexpr (kOperation == Op::eq) return a == b ? one : zero;
  else if constexpr (kOperation == Op::ne) return a != b ? one : zero;
  else if constexpr (kOperation == Op::logic_not) return a == zero ? one : zero;
  else if constexpr (kOperation == Op::logic_and) return ((a != zero) & (b != zero)) ? one : zero;
  else if constexpr (kOperation == Op::logic_or) return ((a != zero) | (b != zero)) ? one : zero;
  else if constexpr (kOperation == Op::if_else_zero) return a != zero ? b : zero;
  else if constexpr (kOperation == Op::fetch) return entries_at(a, context.tables);
  else if constexpr (kOperation == Op::recall) return entries_at(a, context.memory);
  else if constexpr (kOperation == Op::checked) return context.failed |= b != 1, a;
  else if constexpr (kOperation == Op::sign) return a < zero ? -one : a > zero ? one : a;
  else if constexpr (kOperation == Op::copysign) return (Vec)((Bits)magnitude(a) | ((Bits)b & INT64_MIN));
  else if constexpr (kOperation == Op::fmin) return ((a < b) | (b != b)) ? a : b;
  else if constexpr (kOperation == Op::fmax) return ((a > b) | (b != b)) ? a : b;
  else if constexpr (kOperation == Op::floor) return rounded_down(a);
  else if constexpr (kOperation == Op::ceil) return -rounded_down(-a);
  else if constexpr (kOperation == Op::exp) return exponential(a);
  else if constexpr (kOperation == Op::log) return logarithm(a);
  else if constexpr (kOperation == Op::sin) return sine_and_cosine(a, cosine);
  else if constexpr (kOperation == Op::cos) return sine_and_cosine(a, cosine), cosine;
  else if constexpr (kOperation == Op::tan) return a = sine_and_cosine(a, cosine), a / cosine;
  else if constexpr (kOperation == Op::tanh) return hyperbolic_tangent(a);
  else if constexpr (kOperation == Op::sincos) return sine_and_cosine(a, context.cosine);
  else return call_out<kOperation>(a, b, context);
  // clang-format on
}

}  // namespace pfm::evaluation
