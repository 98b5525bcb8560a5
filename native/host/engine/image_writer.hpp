#pragma once

#include "model/program.hpp"
#include "standalone/image.hpp"

namespace pfm::standalone {

struct WrittenImage {
  // `compiled` lists the program's codes that have a function, in the order of those functions.
  WrittenImage(Image image, const evaluation::Program& program, Span<int> compiled);

  // Enough for a controller on any target.
  std::size_t memory_size() const;

  Ints words, ints;
  Reals reals;
};

}  // namespace pfm::standalone
