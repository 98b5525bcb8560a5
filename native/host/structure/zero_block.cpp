#include "structure/zero_block.hpp"

namespace pfm::structure {
namespace {

constexpr int kStarts = 3;

// Adds lines one by one, each time the line that spoils the fewest columns. `side` is 1 to take the
// matrix's columns for the lines.
ZeroBlock grow(int height, int width, Span<int> entries, int side) {
  const auto index = [&](int of) { return [=](int e) { return entries[2 * e + of]; }; };
  const Lists cols_of = group(height, entries.size() / 2, index(side), index(1 - side));
  const Lists lines_of = group(width, entries.size() / 2, index(1 - side), index(side));
  Ints order = count_up(height);
  std::stable_sort(order.begin(), order.end(),
                   [&](int a, int b) { return cols_of[a].size() < cols_of[b].size(); });

  ZeroBlock best{Ints(height), Ints(width)};
  int best_area = 0;
  for (int start = 0; start < std::min(kStarts, height); ++start) {
    Ints is_clear(width, true), would_spoil(height);
    for (int i = 0; i < height; ++i) would_spoil[i] = cols_of[i].size();
    int clear = width;
    for (int line = order[start * height / std::min(kStarts, height)]; line >= 0;) {
      for (const int j : cols_of[line]) {
        if (!is_clear[j]) continue;
        is_clear[j] = false;
        --clear;
        for (const int i : lines_of[j]) --would_spoil[i];
      }
      int inside = 0;
      line = -1;
      for (const int i : order) {
        inside += would_spoil[i] == 0;
        if (would_spoil[i] > 0 && (line < 0 || would_spoil[i] < would_spoil[line])) line = i;
      }
      if (inside * clear > best_area) {
        best_area = inside * clear;
        best.cols = is_clear;
        for (int i = 0; i < height; ++i) best.rows[i] = would_spoil[i] == 0;
      }
      if (height * clear <= best_area) break;
    }
  }
  return best;
}

int area_of(const ZeroBlock& block) {
  return std::accumulate(block.rows.begin(), block.rows.end(), 0) *
         std::accumulate(block.cols.begin(), block.cols.end(), 0);
}

}  // namespace

ZeroBlock largest_zero_block(int height, int width, Span<int> entries) {
  const ZeroBlock by_rows = grow(height, width, entries, 0);
  const ZeroBlock by_cols = grow(width, height, entries, 1);
  return area_of(by_cols) > area_of(by_rows) ? ZeroBlock{by_cols.cols, by_cols.rows} : by_rows;
}

}  // namespace pfm::structure
