#include "replaced/panel_lu.hpp"

#include <stdexcept>

#include "support/simd.hpp"

namespace pfm::patch {
namespace {

// Over the upper triangle of the first `triangle_rows` rows, or over everything if that is -1.
double largest_entry(const PanelMatrix& matrix, int triangle_rows) {
  double largest = 0;
  for (int i = 0; i < (triangle_rows < 0 ? matrix.rows : triangle_rows); ++i) {
    for (int j = triangle_rows < 0 ? 0 : i; j < matrix.pivot_cols; ++j) {
      largest = std::max(largest, std::abs(matrix(i, j)));
    }
  }
  return largest;
}

}  // namespace

int PanelLu::factor(const PanelMatrix& matrix, lu::Mode mode, lu::ZeroBlock block, double tolerance,
                    double threshold, lu::Statistics& statistics, bool track_growth) {
  matrix.transposed->use_dA = 0;
  if (matrix.rows == 0) return 0;
  const double before = track_growth ? largest_entry(matrix, -1) : 0;
  if (mode == lu::Mode::kAuto) {
    mode =
        lu::cheapest_mode(matrix.rows, matrix.pivot_cols, matrix.cols - matrix.pivot_cols, block);
  }
  if (mode != lu::Mode::kStructured) block = {};
  statistics.count(mode);
  int rank = 0;
  if (const Timed timed(statistics.timer); mode == lu::Mode::kStandard) {
    rank = standard_lu(matrix, tolerance);
  } else {
    read(matrix);
    if (!lu_.is_zero(block)) {
      throw std::invalid_argument("the declared zero block has an entry that is not zero");
    }
    rank = lu_.factor(block, tolerance, threshold);
    write(matrix, rank);
  }
  if (before > 0) {
    statistics.growth = std::max(statistics.growth, largest_entry(matrix, rank) / before);
  }
  return rank;
}

void PanelLu::read(const PanelMatrix& matrix) {
  lu_.resize(matrix.rows, matrix.pivot_cols, matrix.cols);
  const int panel_stride = matrix.transposed->cn, whole = matrix.cols & -kPanel;
  for (int i = 0; i < matrix.rows; ++i) {
    const double* from = matrix.transposed->pA + i * kPanel;
    double* to = lu_.row(i);
    if (whole < lu_.stride()) std::memset(to + lu_.stride() - kRowGranule, 0, kRowGranule * 8);
    for (int j = 0; j < whole; j += kPanel)
      std::memcpy(to + j, from + j * panel_stride, kPanel * 8);
    for (int j = whole; j < matrix.cols; ++j) to[j] = from[whole * panel_stride + j - whole];
  }
}

void PanelLu::write(const PanelMatrix& matrix, int rank) {
  if (rank == 0) return;
  for (int i = 0; i < rank; ++i) {
    matrix.row_swaps[i] = lu_.row_swaps()[i];
    matrix.col_swaps[i] = lu_.col_swaps()[i];
  }
  const int panel_stride = matrix.transposed->cn, permuted = round_up(matrix.pivot_cols, kPanel);
  int* const order = col_order_;
  for (int j = 0; j < permuted; ++j) order[j] = j < matrix.pivot_cols ? lu_.col_order()[j] : j;
  for (int i = 0; i < matrix.rows; ++i) {
    const double* from = lu_.row(lu_.row_order()[i]);
    double* to = matrix.transposed->pA + i * kPanel;
    int j = 0;
    for (; j < permuted; j += kPanel, to += kPanel * panel_stride) {
      PFM_UNROLL for (int lane = 0; lane < kPanel; ++lane) to[lane] = from[order[j + lane]];
    }
    for (; j < matrix.cols; j += kPanel, to += kPanel * panel_stride) {
      std::memcpy(to, from + j, kPanel * 8);
    }
  }
}

}  // namespace pfm::patch
