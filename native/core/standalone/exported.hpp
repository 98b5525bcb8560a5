// The controller of an export: a driver for each arrangement of its image, and no sparse solver.
// It takes all its memory when it is constructed.
#pragma once

#include "control/controller.hpp"
#include "evaluation/runner.hpp"
#include "riccati/plain.hpp"
#include "standalone/image.hpp"

namespace pfm::standalone {

class Exported final : public control::Controller {
 public:
  // `exact` gives the gain if the image's own Hessian is not exact. It may be null.
  Exported(Arena& arena, const Image& image, Span<riccati::SpecialKernels> kernels,
           Controller* exact);

 private:
  bool select_driver(Range) override;
  bool suits(const Arranged& arranged) const;

  const Image& image_;
  evaluation::Runner runner_;
  List<control::LoopDriver*> drivers_;
};

// Sets a controller up in the caller's memory. Returns null if that is too small. The second image,
// for the gain, is interpreted. If there is none, its first word is negative.
control::Controller* create(void* memory, std::size_t size, StoredImage stored, StoredImage exact,
                            const evaluation::CompiledKernel* functions,
                            Span<riccati::SpecialKernels> kernels);

}  // namespace pfm::standalone
