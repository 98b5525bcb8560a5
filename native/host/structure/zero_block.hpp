// Finds a large all-zero submatrix, to become the top-right block of a stage's G_u.
#pragma once

#include "heap/lists.hpp"

namespace pfm::structure {

// A flag for each row and each column.
struct ZeroBlock {
  Ints rows, cols;
};

// `entries` has a row and a column for each nonzero. The exact problem, a maximum edge biclique, is
// NP-hard. This grows the block greedily from a few starts, by rows and by columns.
ZeroBlock largest_zero_block(int height, int width, Span<int> entries);

}  // namespace pfm::structure
