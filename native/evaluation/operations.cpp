#include "evaluation/operations.hpp"

#include <dlfcn.h>

#include <array>
#include <cmath>
#include <string>

namespace pfm::evaluation {
namespace {

constexpr int kCount = static_cast<int>(Operation::frozen);

#define PFM_NAME(name) #name,
constexpr const char* kNames[] = {PFM_OPERATIONS(PFM_NAME)};
#undef PFM_NAME

// glibc's vector versions of the elementary functions. Which ones exist depends on its age.
struct VectorMath {
  VectorMath() {
    void* library = kLanes > 2 ? dlopen("libmvec.so.1", RTLD_NOW | RTLD_LOCAL) : nullptr;
    const std::string prefix = kLanes == 8 ? "_ZGVeN8" : "_ZGVdN4";
    for (int op = static_cast<int>(Operation::exp); library && op < kCount; ++op) {
      const auto find = [&](const char* arguments) {
        return dlsym(library, (prefix + arguments + kNames[op]).c_str());
      };
      unary[op] = reinterpret_cast<Vec (*)(Vec)>(find("v_"));
      binary[op] = reinterpret_cast<Vec (*)(Vec, Vec)>(find("vv_"));
    }
  }
  std::array<Vec (*)(Vec), kCount> unary{};
  std::array<Vec (*)(Vec, Vec), kCount> binary{};
};

const VectorMath kVectorMath;

Vec fetch(Vec place, Span<double> from) {
  place = ((place >= 0) & (place < static_cast<double>(from.size()))) ? place : Vec{};
  Vec found{};
  for (int lane = 0; lane < kLanes; ++lane) found[lane] = from[static_cast<int>(place[lane])];
  return found;
}

Vec apply_to_vectors(int operation, Vec a, Vec b) {
  const Vec zero{}, one = broadcast(1);
  // clang-format off
  switch (static_cast<Operation>(operation)) {
    case Operation::sqrt: return square_root(a);
    case Operation::fabs: return magnitude(a);
    case Operation::lt: return a < b ? one : zero;
    case Operation::le: return a <= b ? one : zero;
    case Operation::eq: return a == b ? one : zero;
    case Operation::ne: return a != b ? one : zero;
    case Operation::logic_not: return a == zero ? one : zero;
    case Operation::logic_and: return ((a != zero) & (b != zero)) ? one : zero;
    case Operation::logic_or: return ((a != zero) | (b != zero)) ? one : zero;
    case Operation::if_else_zero: return a != zero ? b : zero;
    case Operation::sign: return a < zero ? -one : a > zero ? one : a;
    case Operation::fmin: return ((a < b) | (b != b)) ? a : b;
    case Operation::fmax: return ((a > b) | (b != b)) ? a : b;
    default: break;
  }
  // clang-format on
  if (kVectorMath.unary[operation]) return kVectorMath.unary[operation](a);
  if (kVectorMath.binary[operation]) return kVectorMath.binary[operation](a, b);
  for (int lane = 0; lane < kLanes; ++lane) {
    a[lane] = apply_to_scalars(static_cast<Operation>(operation), a[lane], b[lane]);
  }
  return a;
}

}  // namespace

const char* operation_names() {
#define PFM_WORD(name) #name " "
  return PFM_OPERATIONS(PFM_WORD);
#undef PFM_WORD
}

int lanes() { return kLanes; }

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
    default: return apply_to_vectors(static_cast<int>(operation), broadcast(a), broadcast(b))[0];
      // clang-format on
  }
#undef PFM_UNARY
#undef PFM_BINARY
}

void apply(int operation, const Vec* a, const Vec* b, Vec* result, Context* context) {
  if (operation >= kFirstRoutine) {
    return context->routines[operation - kFirstRoutine]->run(result, *context);
  }
  switch (static_cast<Operation>(operation)) {
    case Operation::fetch:
      *result = fetch(*a, context->tables);
      break;
    case Operation::recall:
      *result = fetch(*a, context->memory);
      break;
    case Operation::checked:
      context->failed |= *b != 1;
      *result = *a;
      break;
    default:
      *result = apply_to_vectors(operation, *a, *b);
  }
}

}  // namespace pfm::evaluation
