#include "evaluation/lane_algebra.hpp"

#include <algorithm>

#include "evaluation/operations.hpp"
#include "evaluation/routines.hpp"

namespace pfm::evaluation {
namespace {

constexpr double kWorthASwap = 2;  // times the pivot so far

class ProductRoutine final : public Routine {
 public:
  explicit ProductRoutine(Product recipe)
      : Routine((recipe.constant.empty() ? recipe.rows * recipe.cols : 0) +
                    recipe.batch * (recipe.is_transposed ? recipe.rows : recipe.cols),
                recipe.batch * (recipe.is_transposed ? recipe.cols : recipe.rows)),
        batch_(recipe.batch),
        height_(recipe.is_transposed ? recipe.cols : recipe.rows),
        width_(recipe.is_transposed ? recipe.rows : recipe.cols),
        down_(recipe.is_transposed ? recipe.rows : 1),
        across_(recipe.is_transposed ? 1 : recipe.rows),
        constant_(recipe.constant) {}

  void run(Vec* frame, Context&) const override {
    const Vec* const vectors = frame + inputs - batch_ * width_;
    constant_.size() ? multiply(constant_.data(), vectors, frame + inputs)
                     : multiply(static_cast<const Vec*>(frame), vectors, frame + inputs);
  }

 private:
  template <typename Entry>
  void multiply(const Entry* matrix, const Vec* x, Vec* y) const {
    constexpr int kRows = kRegisters / 8 + 1;
    int done = 0;
    for (; done + 3 <= batch_; done += 3)
      tiles<kRows + 1, 3>(matrix, x + done * width_, y + done * height_);
    if (batch_ - done == 2) tiles<kRows + 1, 2>(matrix, x + done * width_, y + done * height_);
    if (batch_ - done == 1) tiles<8, 1>(matrix, x + done * width_, y + done * height_);
  }

  template <int kRows, int kVectors, typename Entry>
  void tiles(const Entry* matrix, const Vec* x, Vec* y) const {
    int i = 0;
    for (; i + kRows <= height_; i += kRows) tile<kRows, kVectors>(matrix + i * down_, x, y + i);
    for (; i + 2 <= height_; i += 2) tile<2, kVectors>(matrix + i * down_, x, y + i);
    if (i < height_) tile<1, kVectors>(matrix + i * down_, x, y + i);
  }

  template <int kRows, int kVectors, typename Entry>
  PFM_INLINE void tile(const Entry* matrix, const Vec* x, Vec* y) const {
    Vec sums[kRows][kVectors] = {};
    for (int k = 0; k < width_; ++k, matrix += across_) {
      PFM_UNROLL for (int i = 0; i < kRows; ++i) {
        PFM_UNROLL for (int v = 0; v < kVectors; ++v) sums[i][v] +=
            matrix[i * down_] * x[v * width_ + k];
      }
    }
    PFM_UNROLL for (int i = 0; i < kRows; ++i) {
      PFM_UNROLL for (int v = 0; v < kVectors; ++v) y[v * height_ + i] = sums[i][v];
    }
  }

  const int batch_, height_, width_, down_, across_;
  const Span<double> constant_;
};

class SolveRoutine final : public Routine {
 public:
  SolveRoutine(int size, Span<int> row, Span<int> col, int batch)
      : Routine(length(row) + batch * size, batch * size, std::size_t{1} * size * (size + batch)),
        size_(size),
        batch_(batch),
        row_(row),
        col_(col) {}

  void run(Vec* frame, Context&) const override {
    const int stride = size_ + batch_;
    const Vec* const given = frame + row_.size();
    Vec *const results = frame + inputs, *const matrix = results + outputs;
    std::fill_n(matrix, size_ * stride, Vec{});
    for (int e = 0; e < length(row_); ++e) matrix[row_[e] * stride + col_[e]] = frame[e];
    for (int v = 0; v < batch_; ++v) {
      for (int i = 0; i < size_; ++i) matrix[i * stride + size_ + v] = given[v * size_ + i];
    }
    solve_in_lanes(matrix, size_, batch_);
    for (int v = 0; v < batch_; ++v) {
      for (int i = 0; i < size_; ++i) results[v * size_ + i] = matrix[i * stride + size_ + v];
    }
  }

 private:
  const int size_, batch_;
  const Span<int> row_, col_;
};

// row -= factor * other, in the lanes where the factor is not zero.
PFM_INLINE void subtract(Vec* __restrict row, Vec factor, const Vec* __restrict other, int count) {
  const Bits is_used = factor != 0;
  if (!any_lane(is_used)) return;
  for (int j = 0; j < count; ++j) row[j] = is_used ? row[j] - factor * other[j] : row[j];
}

}  // namespace

void solve_in_lanes(Vec* augmented, int size, int right_sides) {
  const int stride = size + right_sides;
  for (int k = 0; k < size; ++k) {
    Vec* const pivot = augmented + k * stride;
    for (int i = k + 1; i < size; ++i) {
      Vec* const row = augmented + i * stride;
      const Bits is_better = magnitude(row[k]) > kWorthASwap * magnitude(pivot[k]);
      if (!any_lane(is_better)) continue;
      for (int j = k; j < stride; ++j) {
        const Vec above = pivot[j];
        pivot[j] = is_better ? row[j] : above;
        row[j] = is_better ? above : row[j];
      }
    }
    const Vec inverse = 1.0 / pivot[k];
    int end = size;  // of the row's nonzeros, which keeps a band cheap
    while (end > k + 1 && !any_lane(pivot[end - 1] != 0)) --end;
    for (int j = k + 1; j < end; ++j) pivot[j] *= inverse;
    for (int j = size; j < stride; ++j) pivot[j] *= inverse;
    for (int i = k + 1; i < size; ++i) {
      Vec* const row = augmented + i * stride;
      subtract(row + k + 1, row[k], pivot + k + 1, end - k - 1);
      subtract(row + size, row[k], pivot + size, right_sides);
    }
  }
  for (int i = size - 2; i >= 0; --i) {
    Vec* const row = augmented + i * stride;
    for (int k = i + 1; k < size; ++k)
      subtract(row + size, row[k], augmented + k * stride + size, right_sides);
  }
}

Routine* build(Arena& arena, const Product& recipe) { return &arena.make<ProductRoutine>(recipe); }

Routine* build(Arena& arena, const Solve& recipe) {
  return &arena.make<SolveRoutine>(recipe.size, recipe.row, recipe.col, recipe.batch);
}

}  // namespace pfm::evaluation
