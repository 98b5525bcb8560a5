#include "lu/planned_lu.hpp"

#include <algorithm>
#include <climits>
#include <cmath>
#include <numeric>

#include "support/simd.hpp"

namespace pfm::lu {
namespace {

// A pivot is at least this fraction of the largest entry of its row, which bounds the growth. The
// gap between the two lets one plan serve many stages and iterations.
constexpr double kPlanningThreshold = 0.3, kReplayThreshold = 0.05;
// Rank decisions near the tolerance are left to complete pivoting.
constexpr double kToleranceMargin = 100;
constexpr double kMostBasisGrowth = 1e3;
constexpr int kMostValues = UINT16_MAX, kMostUpdates = 1 << 20;
constexpr int kAbsent = -1;

}  // namespace

PlanningSpace::PlanningSpace(Arena& arena, int max_rows, int max_cols)
    : rows(arena, max_rows),
      cols(arena, max_cols),
      dense(Buffer<double>::uninitialised(arena, max_rows * max_cols)),
      values(Buffer<double>::uninitialised(arena, std::min(max_rows * max_cols, kMostValues))),
      null_vector(arena, max_cols),
      place(Buffer<int>::uninitialised(arena, max_rows * max_cols)),
      row_counts(arena, max_rows),
      col_counts(arena, max_cols) {}

bool PlannedLu::suits(const SparseMatrix& matrix) {
  const auto entries =
      std::count_if(matrix.col, matrix.col + matrix.size, [&](int j) { return j < matrix.cols; });
  return entries > 0 && matrix.size < kMostValues && 5 * entries <= 2 * matrix.rows * matrix.cols;
}

PlannedLu::PlannedLu(Arena& arena, const SparseMatrix& matrix)
    : cols_(matrix.cols),
      // Beyond this many scalar updates, the vectorised LU is the faster one.
      most_updates_(std::min(matrix.rows * matrix.cols * (4 + matrix.rows / 16), kMostUpdates)),
      pattern_(arena, matrix.rows, matrix.cols),
      pivot_at_(arena, matrix.rows + 1),
      update_start_(arena, matrix.rows + 1),
      scatter_(arena, matrix.size),
      updates_(Buffer<Update>::uninitialised(arena, most_updates_)) {}

bool PlannedLu::plan(const SparseMatrix& matrix, double tolerance, PlanningSpace& space) {
  const double smallest = tolerance * kToleranceMargin;
  if (!choose_pivots(matrix, kPlanningThreshold, smallest, space)) return false;
  if (marches(space) && (!choose_pivots(matrix, 1, smallest, space) || marches(space)))
    return false;
  number_entries(space);
  if (value_count_ > kMostValues || !list_updates(space)) return false;
  scatter_count_ = 0;
  for (int e = 0; e < matrix.size; ++e) {
    if (matrix.col[e] >= cols_) continue;
    const int target = space.place[matrix.row[e] * cols_ + matrix.col[e]];
    scatter_[scatter_count_++] = {static_cast<std::uint16_t>(e),
                                  static_cast<std::uint16_t>(target)};
  }
  return true;
}

// Leaves the orders in the space, and in `place` which entries the factors have.
bool PlannedLu::choose_pivots(const SparseMatrix& matrix, double threshold, double smallest,
                              PlanningSpace& space) {
  const int rows = pattern_.rows = matrix.rows, cols = cols_;
  double* const dense = space.dense;
  int *const place = space.place, *const in_row = space.row_counts,
             *const in_col = space.col_counts;
  std::fill_n(dense, rows * cols, 0.0);
  std::fill_n(place, rows * cols, kAbsent);
  std::fill_n(in_row, rows, 0);
  std::fill_n(in_col, cols, 0);
  const auto insert = [&](int i, int j) {
    if (place[i * cols + j] != kAbsent) return;
    place[i * cols + j] = 0;
    ++in_row[i];
    ++in_col[j];
  };
  for (int e = 0; e < matrix.size; ++e) {
    if (matrix.col[e] >= cols) continue;
    insert(matrix.row[e], matrix.col[e]);
    dense[matrix.row[e] * cols + matrix.col[e]] = matrix.value[e];
  }
  const auto rows_with_entries = std::count_if(in_row, in_row + rows, [](int n) { return n > 0; });
  space.rows.reset(rows);
  space.cols.reset(cols);

  int updates = 0;
  for (int& rank = pattern_.rank = 0;; ++rank) {
    int pivot_row = -1, pivot_col = -1, least_fill = INT_MAX;
    double best_ratio = 0;
    for (int p = rank; p < rows && !(least_fill == 0 && best_ratio == 1); ++p) {
      const int i = space.rows.order[p];
      const double* const row = dense + i * cols;  // zero in the eliminated columns
      const double largest = max_norm(row, cols);
      const double floor = std::max({threshold * largest, smallest, 1e-300});
      for (int j = 0; j < cols; ++j) {
        if (!(std::abs(row[j]) >= floor)) continue;
        const int fill = (in_row[i] - 1) * (in_col[j] - 1);
        const double ratio = std::abs(row[j]) / largest;
        if (fill < least_fill || (fill == least_fill && ratio > best_ratio)) {
          pivot_row = i, pivot_col = j, least_fill = fill, best_ratio = ratio;
        }
      }
    }
    // Which rows are left over affects the accuracy, and only complete pivoting chooses them well.
    if (pivot_row < 0) return rank == rows_with_entries;
    if ((updates += least_fill) > most_updates_) return false;

    space.rows.move_to(rank, pivot_row);
    space.cols.move_to(rank, pivot_col);
    const double* const source = dense + pivot_row * cols;
    const auto for_each_in_pivot_row = [&](auto visit) {
      for (int q = rank + 1; q < cols; ++q) {
        if (const int j = space.cols.order[q]; place[pivot_row * cols + j] != kAbsent) visit(j);
      }
    };
    for_each_in_pivot_row([&](int j) { --in_col[j]; });
    for (int p = rank + 1; p < rows; ++p) {
      const int i = space.rows.order[p];
      if (place[i * cols + pivot_col] == kAbsent) continue;
      const double multiplier = dense[i * cols + pivot_col] / source[pivot_col];
      dense[i * cols + pivot_col] = 0;
      --in_row[i];
      for_each_in_pivot_row([&](int j) {
        insert(i, j);
        dense[i * cols + j] -= multiplier * source[j];
      });
    }
  }
}

// Fills in the pattern, and turns `place` into each entry's index among the values.
// Pivots beside the diagonal of a band cause no fill, but make each variable a multiple of the one
// before. The null space's basis then grows exponentially, although every pivot passed its test.
bool PlannedLu::marches(PlanningSpace& space) const {
  double* const null_vector = space.null_vector;
  std::fill_n(null_vector, cols_, 0.0);
  for (int q = pattern_.rank; q < cols_; ++q) null_vector[space.cols.order[q]] = std::cos(q * q);
  for (int k = pattern_.rank - 1; k >= 0; --k) {
    const double* const row = space.dense + space.rows.order[k] * cols_;
    const int j = space.cols.order[k];
    null_vector[j] = -std::inner_product(row, row + cols_, null_vector, 0.0) / row[j];
  }
  return max_norm(null_vector, cols_) > kMostBasisGrowth;
}

void PlannedLu::number_entries(PlanningSpace& space) {
  const int rows = pattern_.rows, rank = pattern_.rank;
  std::copy_n(space.cols.order.data(), cols_, pattern_.col_order.data());
  value_count_ = 0;
  const auto number_row = [&](Triangle& triangle, int i, int first, int last) {
    int count = triangle.start[i];
    for (int j = first; j < last; ++j) {
      int& place = space.place[space.rows.order[i] * cols_ + space.cols.order[j]];
      if (place == kAbsent) continue;
      place = value_count_++;
      if (j == i || j >= rank) continue;
      triangle.row[count] = i;
      triangle.col[count++] = j;
    }
    triangle.start[i + 1] = count;
  };
  for (int i = 0; i < rows; ++i) {
    pattern_.row_order[i] = space.rows.order[i];
    pattern_.row_position[space.rows.order[i]] = i;
    number_row(pattern_.lower, i, 0, std::min(i, rank));
  }
  for (int i = 0; i < rank; ++i) {
    pivot_at_[i] = value_count_;
    number_row(pattern_.upper, i, i, cols_);
  }
  pivot_at_[rank] = value_count_;
}

bool PlannedLu::list_updates(PlanningSpace& space) {
  int count = 0;
  for (int k = 0; k < pattern_.rank; ++k) {
    const int* const source = space.place + space.rows.order[k] * cols_;
    for (int p = k + 1; p < pattern_.rows; ++p) {
      const int* const row = space.place + space.rows.order[p] * cols_;
      const int left = row[space.cols.order[k]];
      for (int q = k + 1; left != kAbsent && q < cols_; ++q) {
        const int j = space.cols.order[q];
        if (source[j] == kAbsent) continue;
        if (count == most_updates_) return false;
        updates_[count++] = {static_cast<std::uint16_t>(row[j]), static_cast<std::uint16_t>(left),
                             static_cast<std::uint16_t>(source[j])};
      }
    }
    update_start_[k + 1] = count;
  }
  return true;
}

bool PlannedLu::replay(const SparseMatrix& matrix, double tolerance, PlanningSpace& space,
                       SparseFactors& factors) const {
  double* const values = space.values;
  std::fill_n(values, value_count_, 0.0);
  const Scatter* const scatter = scatter_;
  for (int s = 0; s < scatter_count_; ++s)
    values[scatter[s].target] = matrix.value[scatter[s].entry];

  double* const inverse_pivot = factors.inverse_pivot;
  const Update* const updates = updates_;
  const int rank = pattern_.rank, first_of_u = pivot_at_[0];
  for (int k = 0; k < rank; ++k) {
    const double pivot = values[pivot_at_[k]];
    if (!(std::abs(pivot) > tolerance * kToleranceMargin)) return false;
    const double inverse = inverse_pivot[k] = 1 / pivot;
    for (int u = update_start_[k], end = update_start_[k + 1]; u < end; ++u) {
      values[updates[u].target] -= values[updates[u].left] * values[updates[u].right] * inverse;
    }
  }

  // Row k of U is its pivot, its entries in later pivot columns, and those in the free columns.
  double largest = 0;
  double* upper = factors.upper;
  for (int k = 0; k < rank; ++k) {
    const double* entry = values + pivot_at_[k] + 1;
    const double* const end = values + pivot_at_[k + 1];
    for (int e = pattern_.upper.start[k], last = pattern_.upper.start[k + 1]; e < last; ++e) {
      upper[e] = *entry++ * inverse_pivot[k];
    }
    for (; entry < end; ++entry) largest = std::max(largest, std::abs(*entry * inverse_pivot[k]));
  }
  largest = std::max(largest, max_norm(upper, pattern_.upper.start[rank]));
  for (int e = 0; e < first_of_u; ++e) {
    factors.lower[e] = values[e] * inverse_pivot[pattern_.lower.col[e]];
  }
  factors.pattern = &pattern_;
  return largest * kReplayThreshold <= 1;
}

}  // namespace pfm::lu
