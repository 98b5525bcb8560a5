// glibc's vector versions of the rarer elementary functions. Which ones exist depends on its age.
#include <array>
#include <string>

#include "evaluation/operations.hpp"
#include "platform/platform.hpp"

namespace pfm::evaluation {
namespace {

constexpr int kCount = static_cast<int>(Operation::frozen);

#define PFM_NAME(name) #name,
constexpr const char* kNames[] = {PFM_OPERATIONS(PFM_NAME)};
#undef PFM_NAME

struct VectorMath {
  VectorMath() {
    void* library = kLanes > 2 ? platform::open_library(platform::kVectorMathLibrary) : nullptr;
    const std::string prefix = kLanes == 8 ? "_ZGVeN8" : "_ZGVdN4";
    for (int op = static_cast<int>(Operation::exp); library && op < kCount; ++op) {
      const auto find = [&](const char* arguments) {
        return platform::find_symbol(library, prefix + arguments + kNames[op]);
      };
      unary[op] = reinterpret_cast<Vec (*)(Vec)>(find("v_"));
      binary[op] = reinterpret_cast<Vec (*)(Vec, Vec)>(find("vv_"));
    }
  }
  std::array<Vec (*)(Vec), kCount> unary{};
  std::array<Vec (*)(Vec, Vec), kCount> binary{};
};

const VectorMath kVectorMath;

}  // namespace

bool apply_vector_math(int operation, const Vec* a, const Vec* b, Vec* result) {
  if (const auto unary = kVectorMath.unary[operation]) return *result = unary(*a), true;
  if (const auto binary = kVectorMath.binary[operation]) return *result = binary(*a, *b), true;
  return false;
}

}  // namespace pfm::evaluation
