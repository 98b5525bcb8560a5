// An LU that works on the nonzeros alone, by replaying a pivot order found earlier.
//
// Planning takes, among the entries that are large within their row, the one that causes the least
// fill (Markowitz). That finds identity blocks and block-triangular forms without being told of
// them. Each replay checks its pivots again, and fails if one has become small.
#pragma once

#include <cstdint>

#include "lu/sparse_factors.hpp"
#include "support/buffer.hpp"

namespace pfm::lu {

// The entries of a matrix. Those with col >= cols are passed over.
struct SparseMatrix {
  int rows, cols, size;
  const std::uint16_t *row, *col;
  const double* value;
};

struct PlanningSpace {
  PlanningSpace(Arena& arena, int max_rows, int max_cols);

  Permutation rows, cols;
  Buffer<double> dense, values, null_vector;
  Buffer<int> place, row_counts, col_counts;
};

class PlannedLu {
 public:
  // Whether the pattern is sparse enough for a plan to stand a chance.
  static bool suits(const SparseMatrix& matrix);

  PlannedLu(Arena& arena, const SparseMatrix& matrix);

  // Both return false if the matrix needs complete pivoting.
  bool plan(const SparseMatrix& matrix, double tolerance, PlanningSpace& space);
  // The factors refer to this plan's pattern, so they last until the next plan().
  bool replay(const SparseMatrix& matrix, double tolerance, PlanningSpace& space,
              SparseFactors& factors) const;

 private:
  struct Update {
    std::uint16_t target, left, right;
  };
  struct Scatter {
    std::uint16_t entry, target;
  };

  bool choose_pivots(const SparseMatrix& matrix, double threshold, double smallest,
                     PlanningSpace& space);
  bool marches(PlanningSpace& space) const;
  void number_entries(PlanningSpace& space);
  bool list_updates(PlanningSpace& space);

  // Values are kept as the entries of L, and then each row of U with its pivot first.
  int cols_, most_updates_, value_count_ = 0, scatter_count_ = 0;
  FactorPattern pattern_;
  Buffer<int> pivot_at_, update_start_;
  Buffer<Scatter> scatter_;
  Buffer<Update> updates_;
};

}  // namespace pfm::lu
