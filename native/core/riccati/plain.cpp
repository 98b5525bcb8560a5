#include "riccati/plain_kernels.hpp"

namespace pfm::riccati {
namespace {

struct AnyShape : PlainSizes {
  static constexpr bool kIsFixed = false, kIsUnrolled = false;
  static constexpr PlainSizes kFixed{};
  explicit AnyShape(const PlainSizes& sizes) : PlainSizes(sizes) {}
};

}  // namespace

PlainKernels kernels_for_any_size() { return Plain<AnyShape>::kernels(); }

}  // namespace pfm::riccati
