#pragma once

#include "evaluation/operations.hpp"
#include "standalone/image.hpp"

namespace pfm::standalone {

// Without the functions, an image can be measured but not run.
const Image& read_image(Arena& arena, StoredImage stored,
                        const evaluation::CompiledKernel* functions);

}  // namespace pfm::standalone
