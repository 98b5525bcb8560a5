#include "riccati/pattern.hpp"

#include <algorithm>
#include <numeric>

#include "support/checks.hpp"

namespace pfm::riccati {
namespace {

// Narrower than the widest vector, so that few entries are left over.
constexpr int kWidth = kLanes < 4 ? kLanes : 4;
constexpr int kShortestRun = 8;
typedef double Short __attribute__((vector_size(8 * kWidth), aligned(8)));

PFM_INLINE const Short& at(const double* values) { return *reinterpret_cast<const Short*>(values); }

}  // namespace

Pattern::Pattern(Arena& arena, int rows, int cols, const int* row_of, const int* col_of, int count,
                 int first_row)
    : start(arena, rows + 1), row(arena, count), col(arena, count) {
  for (int i = 0; i <= rows; ++i) start.push_back(0);
  for (int e = 0; e < count; ++e) {
    const int i = row_of[e] - first_row, j = col_of[e];
    const bool is_sorted = e == 0 || i > row.back() || (i == row.back() && j > col.back());
    require(i >= 0 && i < rows && j >= 0 && j < cols && is_sorted,
            "entries must be distinct, sorted and inside their block");
    ++start[i + 1];
    row.push_back(i);
    col.push_back(j);
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
  find_runs(arena);
}

void Pattern::find_runs(Arena& arena) {
  const auto has_long_row = [](int first, int next) { return next - first >= kShortestRun; };
  if (std::adjacent_find(start.begin(), start.end(), has_long_row) == start.end()) return;
  runs_ = {arena, size() / std::size_t{kShortestRun}};
  singles_ = List<Run>(arena, size());
  for (int e = 0; e < size();) {
    int length = 1;
    while (e + length < start[row[e] + 1] && col[e + length] == col[e] + length) ++length;
    length = length < kShortestRun ? 1 : length / kWidth * kWidth;
    (length > 1 ? runs_ : singles_).push_back({e, row[e], col[e], static_cast<LocalIndex>(length)});
    e += length;
  }
  if (2 * singles_.size() > size()) runs_ = singles_ = {};
}

void Pattern::add_product_by_runs(const double* values, const double* x, double* out) const {
  for (const Run run : runs_) {
    Short sum{};
    for (int j = 0; j < run.length; j += kWidth)
      sum += at(values + run.entry + j) * at(x + run.col + j);
    double total = out[run.row];
    PFM_UNROLL for (int lane = 0; lane < kWidth; ++lane) total += sum[lane];
    out[run.row] = total;
  }
  for (const Run single : singles_) out[single.row] += values[single.entry] * x[single.col];
}

void Pattern::add_transposed_by_runs(const double* values, const double* y, double* out) const {
  for (const Run run : runs_) {
    const double factor = y[run.row];
    for (int j = 0; j < run.length; j += kWidth) {
      *reinterpret_cast<Short*>(out + run.col + j) += factor * at(values + run.entry + j);
    }
  }
  for (const Run single : singles_) out[single.col] += values[single.entry] * y[single.row];
}

}  // namespace pfm::riccati
