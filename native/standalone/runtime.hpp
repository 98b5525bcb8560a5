#pragma once

#include "standalone/controller.hpp"

namespace pfm::standalone {

// Sets a controller up in the caller's memory. Returns null if that is too small.
Controller* create(void* memory, std::size_t size, StoredImage stored,
                   const evaluation::CompiledKernel* functions,
                   Span<riccati::SpecialKernels> kernels);

}  // namespace pfm::standalone
