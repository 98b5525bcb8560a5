#include <cmath>

#include "evaluation/lane_operations.hpp"

namespace pfm::evaluation {
namespace {

__attribute__((noinline)) void apply_rare(int operation, const Vec* a, const Vec* b, Vec* result) {
  if (apply_vector_math(operation, a, b, result)) return;
  Vec found{};
  for (int lane = 0; lane < kLanes; ++lane)
    found[lane] = apply_to_scalars(static_cast<Operation>(operation), (*a)[lane], (*b)[lane]);
  *result = found;
}

}  // namespace

const char* operation_names() {
#define PFM_WORD(name) #name " "
  return PFM_OPERATIONS(PFM_WORD);
#undef PFM_WORD
}

bool has_fused_products() { return kFusesProducts; }

double apply_to_scalars(Operation operation, double a, double b) {
#define PFM_UNARY(name) \
  case Operation::name: \
    return std::name(a);
#define PFM_BINARY(name) \
  case Operation::name:  \
    return std::name(a, b);
  switch (operation) {
      // clang-format off
    case Operation::assign: return a;
    case Operation::add: return a + b;
    case Operation::sub: return a - b;
    case Operation::mul: return a * b;
    case Operation::div: return a / b;
    case Operation::neg: return -a;
    case Operation::sq: return a * a;
    case Operation::twice: return a + a;
    case Operation::inv: return 1 / a;
    PFM_UNARY(floor) PFM_UNARY(ceil) PFM_UNARY(exp) PFM_UNARY(expm1) PFM_UNARY(log)
    PFM_UNARY(log1p) PFM_UNARY(sin) PFM_UNARY(cos) PFM_UNARY(tan) PFM_UNARY(asin) PFM_UNARY(acos)
    PFM_UNARY(atan) PFM_UNARY(sinh) PFM_UNARY(cosh) PFM_UNARY(tanh) PFM_UNARY(asinh)
    PFM_UNARY(acosh) PFM_UNARY(atanh) PFM_UNARY(erf) PFM_BINARY(copysign) PFM_BINARY(fmod)
    PFM_BINARY(remainder) PFM_BINARY(pow) PFM_BINARY(atan2) PFM_BINARY(hypot)
    default: break;
      // clang-format on
  }
  Context unused{};
  Vec operands[] = {broadcast(a), broadcast(b)};
  apply(static_cast<int>(operation), operands, operands + 1, operands, &unused);
  return operands[0][0];
#undef PFM_UNARY
#undef PFM_BINARY
}

void apply(int operation, const Vec* a, const Vec* b, Vec* result, Context* context) {
  if (operation >= kFirstRoutine) {
    return context->routines[operation - kFirstRoutine]->run(result, *context);
  }
  switch (static_cast<Operation>(operation)) {
#define PFM_CASE(name)  \
  case Operation::name: \
    return void(*result = operate<Operation::name>(*a, *b, *context));
    PFM_INLINE_OPERATIONS(PFM_CASE)
#undef PFM_CASE
    default:
      apply_rare(operation, a, b, result);
  }
}

}  // namespace pfm::evaluation
