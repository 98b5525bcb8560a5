#include "lu/mode.hpp"

#include <algorithm>
#include <numeric>

namespace pfm::lu {
namespace {

constexpr int kTerms = 9;

// Nanoseconds for each term, by Mode, as benchmarks/fit_lu_cost.py prints them.
constexpr double kCosts[3][kTerms] = {
    {-301.7, 222.4, 7.108, 49.24, 2.923, 0.4907, 0.03893, -9.269, -0.5588},    // standard
    {684, -36.01, 3.569, 16.83, 0.567, 0.04974, -0.09332, -0.802, 0.996},      // dense
    {734.7, -60.24, 4.016, 20.26, 0.4273, 0.08171, -0.5403, -8.231, 0.5081}};  // structured

}  // namespace

Mode cheapest_mode(int rows, int cols, int trailing_cols, ZeroBlock block) {
  const int first_rank = std::min(block.rows, cols - block.cols);
  const double rank = first_rank + std::min(rows - block.rows, cols - first_rank);
  const double updates = rank * (rows - rank / 2), first = block.cols > 0 ? first_rank : 0;
  const double terms[kTerms] = {1,
                                rank,
                                1.0 * rows * (cols + trailing_cols),
                                updates,
                                updates * cols,
                                updates * trailing_cols,
                                first * (rows - first / 2) * block.cols,
                                first * (rows - block.rows),
                                1.0 * block.rows * block.cols};
  const auto cost = [&](Mode mode) {
    return std::inner_product(terms, terms + kTerms, kCosts[static_cast<int>(mode)], 0.0);
  };
  const bool has_block = block.rows > 0 && block.cols > 0;
  const Mode ours =
      has_block && cost(Mode::kStructured) < cost(Mode::kDense) ? Mode::kStructured : Mode::kDense;
  return trailing_cols > 0 && cost(Mode::kStandard) < cost(ours) ? Mode::kStandard : ours;
}

}  // namespace pfm::lu
