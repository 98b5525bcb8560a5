// Our LU behind the interface of Fatrop's: the matrix arrives transposed, in BLASFEO panels, and
// the permutations leave as lists of swaps.
#pragma once

#include "driver/fatrop.hpp"
#include "heap/heap_arena.hpp"
#include "lu/pivoted_lu.hpp"

namespace pfm::patch {

constexpr int kPanel = D_PS;
static_assert(kPanel == 4, "every BLASFEO build in use has panels of four rows");

struct PanelMatrix {
  int rows, cols, pivot_cols;
  blasfeo_dmat* transposed;
  fatrop::PermutationMatrix &row_swaps, &col_swaps;

  double& operator()(int i, int j) const { return BLASFEO_DMATEL(transposed, j, i); }
};

// Fatrop's own routine; interposition.cpp defines it.
int standard_lu(const PanelMatrix& matrix, double tolerance);

class PanelLu {
 public:
  PanelLu(int max_rows, int max_cols)
      : lu_(arena_, max_rows, max_cols), col_order_(arena_, max_cols + 4) {}

  // Returns the rank. Throws std::invalid_argument if a block that is used is not zero.
  int factor(const PanelMatrix& matrix, lu::Mode mode, lu::ZeroBlock block, double tolerance,
             double threshold, lu::Statistics& statistics, bool track_growth);

 private:
  void read(const PanelMatrix& matrix);
  void write(const PanelMatrix& matrix, int rank);

  HeapArena arena_;
  lu::PivotedLu lu_;
  Buffer<int> col_order_;
};

}  // namespace pfm::patch
