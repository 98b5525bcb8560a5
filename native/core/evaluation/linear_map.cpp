#include "evaluation/linear_map.hpp"

#include "support/lanes.hpp"

namespace pfm::evaluation {

namespace {

constexpr int kTile = LinearMap::kTile;

struct Tile {
  int first, step, instances, layers;
};

PFM_INLINE void apply_tile(Tile tile, const int* sources, const double* numbers,
                           const double* memory, double* out) {
  for (int lane = 0; lane < tile.instances; lane += kLanes) {
    PFM_UNROLL for (int i = 0; i < kTile; i += kLanes) {
      Vec rows[kLanes];
      PFM_UNROLL for (int r = 0; r < kLanes; ++r) rows[r] = broadcast(numbers[i + r]);
      for (int e = i; e < tile.layers * kTile; e += kTile) {
        PFM_UNROLL for (int r = 0; r < kLanes; ++r) rows[r] =
            fused(broadcast(numbers[kTile + e + r]), load(memory + sources[e + r] + lane), rows[r]);
      }
      transpose_lanes(rows);
      double* to = out + tile.first + lane * tile.step + i;
      PFM_UNROLL for (int r = 0; r < kLanes; ++r, to += tile.step) {
        if (lane + r < tile.instances) store(to, rows[r]);
      }
    }
  }
}

}  // namespace

void LinearMap::apply(const double* memory, double* out) const {
  const double* numbers = tile_numbers.data();
  for (const int* places = tile_places.begin(); places != tile_places.end();) {
    const Tile tile{places[0], places[1], places[2], places[3]};
    apply_tile(tile, places + 4, numbers, memory, out);
    places += 4 + tile.layers * kTile;
    numbers += (1 + tile.layers) * kTile;
  }

  const int* source = leading.source.data();
  const double* weight = leading.weight.data();
  for (int run = 0; run < runs.size(); run += 2) {
    double* const target = out + runs[run];
    const int count = runs[run + 1];
    int i = 0;
    for (; i + kLanes <= count; i += kLanes)
      store(target + i, load(weight + i) * gather(memory, source + i));
    for (; i < count; ++i) target[i] = weight[i] * memory[source[i]];
    source += count;
    weight += count;
  }

  source = further.source.data();
  weight = further.weight.data();
  const int* const target = further_target.data();
  const int more = further_target.size();
#pragma GCC unroll 4
  for (int e = 0; e < more; ++e) out[target[e]] += weight[e] * memory[source[e]];

  source = long_terms.source.data();
  weight = long_terms.weight.data();
  for (int s = 0; s < long_target.size(); ++s) {
    Vec partial{};
    int e = long_start[s];
    for (; e + kLanes <= long_start[s + 1]; e += kLanes)
      partial += load(weight + e) * gather(memory, source + e);
    double sum = sum_of_lanes(partial);
    for (; e < long_start[s + 1]; ++e) sum += weight[e] * memory[source[e]];
    out[long_target[s]] += sum;
  }
}

}  // namespace pfm::evaluation
