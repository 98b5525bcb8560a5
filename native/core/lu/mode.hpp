// The LU modes, the choice between them, and the record of which one ran.
#pragma once

#include <cstdint>

#include "support/timer.hpp"

namespace pfm::lu {

// kStandard is Fatrop's own routine. kSparse replays a pivot order on the sparsity pattern; only
// kAuto leads to it, and only in our recursion.
enum class Mode { kStandard, kDense, kStructured, kAuto, kSparse };

// The top-right corner of the pivot columns that is known to be zero.
struct ZeroBlock {
  int rows = 0;
  int cols = 0;
};

// Picks the mode for a matrix with `cols` pivot columns. Only Fatrop's recursion has trailing
// columns, and only there is kStandard among the choices.
Mode cheapest_mode(int rows, int cols, int trailing_cols, ZeroBlock block);

// Whether the sizes alone leave rows without a pivot. It then matters which rows get one: a weak
// row of M1 that goes before a strong row under it makes the eliminated controls needlessly large.
inline bool has_spare_rows(int rows, int cols, ZeroBlock block) {
  return rows > cols || block.rows > cols - block.cols;
}

struct Statistics {
  Timer timer;
  std::int64_t calls[5] = {};  // by Mode
  double growth = 0;           // the largest max|U| / max|G| seen, where that is tracked

  void count(Mode mode) { ++calls[static_cast<int>(mode)]; }
};

}  // namespace pfm::lu
