#define PFM_NARROW_VECTORS
#include "lu/pivoted_lu.hpp"

#include <algorithm>
#include <cmath>

#include "support/checks.hpp"
#include "support/simd.hpp"

namespace pfm::lu {
namespace {

// A key is an entry's magnitude with its row and column in the lowest bits of the mantissa. The
// largest key then names the pivot with no second search; magnitudes within 4e-9 count as a tie.
constexpr int kIndexBits = 12;
constexpr std::int64_t kIndexMask = (1 << kIndexBits) - 1;
constexpr std::int64_t kMagnitudeMask = INT64_MAX >> (2 * kIndexBits) << (2 * kIndexBits);
static_assert(PivotedLu::kMaxSize == kIndexMask + 1);

PFM_INLINE Vec keys_of(Vec values, const std::int64_t* masks, const std::int64_t* tags) {
  return (Vec)(((Bits)values & load(masks)) | load(tags));
}

PFM_INLINE double row_key(Vec keys, int row) {
  return from_bits(bits_of(largest_lane(keys)) | (kIndexMask - row) << kIndexBits);
}

}  // namespace

PivotedLu::PivotedLu(Arena& arena, int max_rows, int max_cols)
    : entries_(arena, static_cast<std::size_t>(max_rows) * room_for(max_cols)),
      pivot_row_(arena, room_for(max_cols)),
      row_keys_(arena, room_for(max_rows)),
      key_masks_(arena, room_for(max_cols)),
      col_tags_(arena, room_for(max_cols)),
      live_masks_(arena, room_for(max_cols)),
      touched_(arena, max_rows + 1),
      rows_(arena, max_rows),
      cols_(arena, max_cols) {
  for (int j = 0; j < padded(max_cols); ++j) col_tags_[j] = (kIndexMask - j) & kIndexMask;
}

void Permutation::reset(int count) {
  for (int i = 0; i < count; ++i) order[i] = position[i] = i;
}

void Permutation::move_to(int step, int index) {
  const int from = position[index], displaced = order[step];
  swaps[step] = from;
  order[from] = displaced;
  position[displaced] = from;
  order[step] = index;
  position[index] = step;
}

void PivotedLu::resize(int rows, int pivot_cols, int cols) {
  require(std::max(rows, pivot_cols) <= kMaxSize,
          "the LU takes at most 4096 rows and 4096 columns");
  row_count_ = rows;
  pivot_cols_ = pivot_cols;
  has_trailing_ = cols > pivot_cols;
  stride_ = padded(cols);
}

void PivotedLu::fill_with_zeros() { std::fill_n(entries_.data(), row_count_ * stride_, 0.0); }

bool PivotedLu::is_zero(ZeroBlock block) const {
  std::uint64_t seen = 0;
  for (int i = 0; i < block.rows; ++i) {
    const double* corner = row(i) + pivot_cols_ - block.cols;
    for (int j = 0; j < block.cols; ++j) seen |= bits_of(corner[j]);
  }
  return (seen << 1) == 0;
}

double PivotedLu::largest_entry() const {
  double largest = 0;
  for (int i = 0; i < row_count_; ++i) largest = std::max(largest, max_norm(row(i), pivot_cols_));
  return largest;
}

double PivotedLu::largest_entry_of_u() const {
  double largest = 0;
  for (int i = 0; i < rank_; ++i) {
    for (int j = i; j < pivot_cols_; ++j) {
      largest = std::max(largest, std::abs(row(rows_.order[i])[cols_.order[j]]));
    }
  }
  return largest;
}

int PivotedLu::factor(ZeroBlock block, double tolerance, double threshold) {
  rank_ = 0;
  rows_.reset(row_count_);
  cols_.reset(pivot_cols_);
  std::fill_n(key_masks_.data(), pivot_cols_, kMagnitudeMask);
  std::fill(key_masks_ + pivot_cols_, key_masks_ + stride_, 0);
  std::fill_n(live_masks_.data(), stride_, -1);
  if (block.rows > 0 && block.cols > 0)
    eliminate(block.rows, pivot_cols_ - block.cols, tolerance, threshold);
  eliminate(row_count_, pivot_cols_, tolerance, 0);
  return rank_;
}

double PivotedLu::largest_below(int first_row, int col) const {
  std::int64_t largest = 0;  // as bits, which order like the magnitudes
  for (int i = first_row; i < row_count_; ++i)
    largest = std::max(largest, bits_of(row(i)[col]) & INT64_MAX);
  return from_bits(largest);
}

// Takes pivots from the top-left corner until none reaches the tolerance.
void PivotedLu::eliminate(int candidate_rows, int candidate_cols, double tolerance,
                          double threshold) {
  const int steps = std::min(candidate_rows, candidate_cols);
  if (rank_ >= steps) return;
  const int last = round_up(candidate_cols, kLanes), key_count = padded(candidate_rows);
  int first = 0;  // columns before this one are all eliminated
  double* const keys = row_keys_;

  std::fill_n(keys, key_count, 0.0);
  for (int position = rank_; position < candidate_rows; ++position) {
    const int i = rows_.order[position];
    Vec largest{};
    for (int j = 0; j < last; j += kLanes) {
      largest = larger(largest, keys_of(load(row(i) + j), key_masks_ + j, col_tags_ + j));
    }
    keys[i] = row_key(largest, i);
  }

  while (rank_ < steps) {
    Vec largest = load(keys);
    for (int i = kLanes; i < key_count; i += kLanes) largest = larger(largest, load(keys + i));
    const std::int64_t key = bits_of(largest_lane(largest));
    if ((key & kMagnitudeMask) == 0) return;
    const int pivot_row = kIndexMask - (key >> kIndexBits & kIndexMask);
    const int pivot_col = kIndexMask - (key & kIndexMask);
    const double pivot = std::abs(row(pivot_row)[pivot_col]);
    if (!(pivot >= tolerance)) return;
    if (threshold > 0 && pivot < threshold * largest_below(candidate_rows, pivot_col)) return;

    keys[pivot_row] = 0;
    key_masks_[pivot_col] = live_masks_[pivot_col] = 0;
    rows_.move_to(rank_, pivot_row);
    cols_.move_to(rank_, pivot_col);
    ++rank_;
    while (first < candidate_cols && live_masks_[first] == 0) ++first;
    update_rows(pivot_row, pivot_col, candidate_rows, first & -kLanes, last);
  }
}

// Clears the pivot column, and renews the keys of the candidate rows in the same pass. The pivot
// row is zero between column `last` and the trailing columns.
PFM_INLINE void PivotedLu::update_rows(int pivot_row, int pivot_col, int candidate_rows, int first,
                                       int last) {
  const int stride = stride_;
  double* const entries = entries_;
  int* const touched = touched_;
  const int* const order = rows_.order;
  int count = 0;
  for (int position = rank_, end = row_count_; position < end; ++position) {
    const int i = order[position];
    touched[count] = i;
    count += is_nonzero(entries[i * stride + pivot_col]);
  }
  if (count == 0) return;

  const double* const source = entries + pivot_row * stride;
  const double inverse = 1 / source[pivot_col];
  const int trailing = has_trailing_ ? std::max(last, pivot_cols_ & -kLanes) : stride;
  const std::int64_t *const masks = key_masks_, *const tags = col_tags_;
  double* const live = pivot_row_;
  // Eliminated columns hold multipliers, which the update must leave alone.
  for (int j = first; j < last; j += kLanes) {
    store(live + j, (Vec)((Bits)load(source + j) & load(live_masks_ + j)));
  }

  for (int t = 0; t < count; ++t) {
    const int i = touched[t];
    double* const target = entries + i * stride;
    const double multiplier = target[pivot_col] * inverse;
    if (i < candidate_rows) {
      Vec largest{};
      for (int j = first; j < last; j += kLanes) {
        const Vec updated = load(target + j) - multiplier * load(live + j);
        store(target + j, updated);
        largest = larger(largest, keys_of(updated, masks + j, tags + j));
      }
      row_keys_[i] = row_key(largest, i);
    } else {
      for (int j = first; j < last; j += kLanes) {
        store(target + j, load(target + j) - multiplier * load(live + j));
      }
    }
    for (int j = trailing; j < stride; j += kLanes) {
      store(target + j, load(target + j) - multiplier * load(source + j));
    }
    target[pivot_col] = multiplier;
  }
}

}  // namespace pfm::lu
