// What a kernel is made of. Nothing here depends on the vector width.
#pragma once

#include <cstdint>

#include "support/span.hpp"

namespace pfm::evaluation {

// Beside CasADi's scalar operations:
//   pass, invoke, take  put an argument in the frame, run a routine there, and read a result
//   fetch, recall       read the program's tables, or the solver's memory, at the place a
//   checked             is a, and fails the evaluation unless b is 1
// Only graphs have those from frozen to result; see symbolic/graph.hpp. Only listings have:
//   kept                reads an output that an earlier kernel of the same element wrote
//   sincos, cosine      the sine of a, and then the cosine that was found with it
//   mul_add, mul_sub, sub_mul   a b + c, a b - c and c - a b
// clang-format off
#define PFM_OPERATIONS(X) \
  X(constant) X(input) X(output) X(pass) X(invoke) X(take) X(assign) X(add) X(sub) X(mul) X(div) \
  X(neg) X(sq) X(twice) X(inv) X(sqrt) X(fabs) X(lt) X(le) X(eq) X(ne) X(logic_not) X(logic_and) \
  X(logic_or) X(if_else_zero) X(fetch) X(recall) X(checked) X(sign) X(copysign) X(fmin) X(fmax) \
  X(floor) X(ceil) X(fmod) X(remainder) X(exp) X(expm1) X(log) X(log1p) X(pow) X(sin) X(cos) \
  X(tan) X(asin) X(acos) X(atan) X(atan2) X(sinh) X(cosh) X(tanh) X(asinh) X(acosh) X(atanh) \
  X(erf) X(hypot) X(frozen) X(surrogate) X(call) X(result) X(kept) X(sincos) X(cosine) \
  X(mul_add) X(mul_sub) X(sub_mul)
// clang-format on

#define PFM_ENUMERATOR(name) name,
enum class Operation : std::int32_t { PFM_OPERATIONS(PFM_ENUMERATOR) count };
#undef PFM_ENUMERATOR

const char* operation_names();
// Any operation that reads no memory and cannot fail.
double apply_to_scalars(Operation operation, double a, double b);
bool has_fused_products();

// A unary operation has b == a. `pass` writes, and `take` reads, a place in the frame; `invoke` has
// the routine in a, and the place of its frame in b.
struct Instruction {
  Operation operation;
  int result, a, b, c = 0;
};

// A frame is a run of vectors. It starts with the inputs, and has room for the routines that are
// invoked from `calls_at` on.
struct Listing {
  Span<Instruction> code;
  Span<double> constants;
  int registers = 0, inputs = 0, outputs = 0;
  int calls_at = 0, call_room = 0;
  int output_stride = 0;  // in numbers, or 0 for whole vectors
};

}  // namespace pfm::evaluation
