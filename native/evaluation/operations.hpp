// The operations of a kernel, on one vector of instances.
#pragma once

#include "support/simd.hpp"

namespace pfm::evaluation {

// clang-format off
#define PFM_OPERATIONS(X) \
  X(constant) X(input) X(output) X(assign) X(add) X(sub) X(mul) X(div) X(neg) X(sq) X(twice) \
  X(inv) X(sqrt) X(fabs) X(lt) X(le) X(eq) X(ne) X(logic_not) X(logic_and) X(logic_or) \
  X(if_else_zero) X(fetch) X(sign) X(copysign) X(fmin) X(fmax) X(floor) X(ceil) X(fmod) X(remainder) \
  X(exp) X(expm1) X(log) X(log1p) X(pow) X(sin) X(cos) X(tan) X(asin) X(acos) X(atan) X(atan2) \
  X(sinh) X(cosh) X(tanh) X(asinh) X(acosh) X(atanh) X(erf) X(hypot)
// clang-format on

#define PFM_ENUMERATOR(name) name,
enum class Operation { PFM_OPERATIONS(PFM_ENUMERATOR) count };
#undef PFM_ENUMERATOR

const char* operation_names();

struct Context;

// Any operation from sqrt on. Compiled kernels call it too, so both give the same bits.
void apply(int operation, const Vec* a, const Vec* b, Vec* result, const Context* context);

// Compiled kernels rely on `call` coming first.
struct Context {
  decltype(&apply) call;
  const double* memory;  // `fetch` reads it at the place a, or at 0 if there is no such place
  double memory_size;
};

struct Instruction {
  Operation operation;
  int result, a, b;
};

using CompiledKernel = void (*)(const Vec* inputs, double* outputs, Vec* work, const Context*);

}  // namespace pfm::evaluation
