// The operations of a kernel, on one vector of instances.
#pragma once

#include "support/simd.hpp"

namespace pfm::evaluation {

// clang-format off
#define PFM_OPERATIONS(X) \
  X(constant) X(input) X(output) X(assign) X(add) X(sub) X(mul) X(div) X(neg) X(sq) X(twice) \
  X(inv) X(sqrt) X(fabs) X(lt) X(le) X(eq) X(ne) X(logic_not) X(logic_and) X(logic_or) \
  X(if_else_zero) X(sign) X(copysign) X(fmin) X(fmax) X(floor) X(ceil) X(fmod) X(remainder) \
  X(exp) X(expm1) X(log) X(log1p) X(pow) X(sin) X(cos) X(tan) X(asin) X(acos) X(atan) X(atan2) \
  X(sinh) X(cosh) X(tanh) X(asinh) X(acosh) X(atanh) X(erf) X(hypot)
// clang-format on

#define PFM_ENUMERATOR(name) name,
enum class Operation { PFM_OPERATIONS(PFM_ENUMERATOR) count };
#undef PFM_ENUMERATOR

const char* operation_names();

// Any operation from sqrt on. Compiled kernels call it too, so both give the same bits.
void apply(int operation, const Vec* a, const Vec* b, Vec* result);

struct Instruction {
  Operation operation;
  int result, a, b;
};

using CompiledKernel = void (*)(const Vec* inputs, double* outputs, Vec* work, decltype(&apply));

}  // namespace pfm::evaluation
