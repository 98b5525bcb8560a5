#include "riccati/problem.hpp"

#include <algorithm>
#include <numeric>

#include "support/checks.hpp"

namespace pfm::riccati {
namespace {

constexpr int kFields = 6;          // of a stage, among the sizes
constexpr int kShapesCompared = 4;  // recent shapes that a new stage may share

int count_of(const pfm_stages& all) { return static_cast<int>(all.sizes.size / kFields); }
const int* sizes_of(const pfm_stages& all, int k) { return all.sizes.data + kFields * k; }
int next_states(const pfm_stages& all, int k) {
  return k + 1 < count_of(all) ? sizes_of(all, k + 1)[1] : 0;
}

bool are_alike(const pfm_stages& all, int a, int b) {
  const auto match = [&](pfm_ints starts, pfm_ints index) {
    const int *const start = starts.data, *const entries = index.data;
    return std::equal(entries + start[a], entries + start[a + 1], entries + start[b],
                      entries + start[b + 1]);
  };
  return std::equal(sizes_of(all, a), sizes_of(all, a + 1), sizes_of(all, b)) &&
         next_states(all, a) == next_states(all, b) &&
         match(all.jacobian_start, all.jacobian_row) &&
         match(all.jacobian_start, all.jacobian_col) && match(all.hessian_start, all.hessian_row) &&
         match(all.hessian_start, all.hessian_col);
}

void check_zero_block(const StageShape& shape) {
  const lu::ZeroBlock block = shape.zero_block;
  require(block.rows >= 0 && block.rows <= shape.equalities && block.cols >= 0 &&
              block.cols <= shape.controls,
          "the zero block must lie inside the equalities' control columns");
  for (int e = 0; e < shape.equality.start[block.rows]; ++e) {
    const int col = shape.equality.col[e];
    require(col >= shape.controls || col < shape.controls - block.cols,
            "the declared zero block has an entry that is not zero");
  }
}

void derive_views(Arena& arena, StageShape& shape) {
  const Pattern& dynamics = shape.dynamics;
  const int count = dynamics.size();
  int* const entry = shape.dynamics_entry = Buffer<int>(arena, count);
  const Buffer<int> rows(arena, count), cols(arena, count), next(arena, shape.variables() + 1);
  for (const int j : dynamics.col) ++next[j + 1];
  std::partial_sum(next.data(), next + shape.variables(), next.data());
  for (int e = 0; e < count; ++e) {
    const int place = next[dynamics.col[e]]++;
    entry[place] = e;
    rows[place] = dynamics.col[e];
    cols[place] = dynamics.row[e];
  }
  shape.dynamics_transposed = {arena, shape.variables(), shape.next_states, rows, cols, count};
  shape.bound_rows = List<LocalIndex>(arena, shape.inequalities);
  shape.general_rows = List<LocalIndex>(arena, shape.inequalities);
  for (int i = 0; i < shape.inequalities; ++i) {
    const bool is_bound = shape.inequality.start[i + 1] - shape.inequality.start[i] == 1;
    (is_bound ? shape.bound_rows : shape.general_rows).push_back(i);
  }
}

StageShape& read_shape(Arena& arena, const pfm_stages& all, int k) {
  const int* const sizes = sizes_of(all, k);
  StageShape& shape = arena.make<StageShape>();
  shape.controls = sizes[0];
  shape.states = sizes[1];
  shape.equalities = sizes[2];
  shape.inequalities = sizes[3];
  shape.zero_block = {sizes[4], sizes[5]};
  shape.next_states = next_states(all, k);
  require(std::max(shape.variables(), shape.equalities) <= Problem::kMaxStageSize &&
              shape.inequalities <= Problem::kMaxInequalities,
          "a stage may have at most 2048 variables, 2048 equalities and 65535 inequalities");

  const int* const rows = all.jacobian_row.data;
  int entry = all.jacobian_start.data[k], first_row = 0;
  const auto next_block = [&](int height) {
    const int* end =
        std::lower_bound(rows + entry, rows + all.jacobian_start.data[k + 1], first_row + height);
    const Pattern pattern(arena, height, shape.variables(), rows + entry,
                          all.jacobian_col.data + entry, end - rows - entry, first_row);
    entry += pattern.size();
    first_row += height;
    return pattern;
  };
  shape.equality = next_block(shape.equalities);
  shape.dynamics = next_block(shape.next_states);
  shape.inequality = next_block(shape.inequalities);
  const int first = all.hessian_start.data[k];
  shape.hessian = Pattern(arena, shape.variables(), shape.variables(), all.hessian_row.data + first,
                          all.hessian_col.data + first, all.hessian_start.data[k + 1] - first);
  check_zero_block(shape);
  derive_views(arena, shape);
  return shape;
}

void place(int first, int count, Span<int> source, const double* values, double* __restrict out) {
  for (int e = first; e < first + count; ++e) out[e] = value_at(values, source[e]);
}

}  // namespace

Problem::Problem(Arena& arena, const pfm_stages& all) : stages_(arena, count_of(all)) {
  const int count = count_of(all);
  require(count > 0, "a problem needs at least one stage");
  require(all.jacobian_start.size == count + 1 && all.hessian_start.size == count + 1,
          "every stage needs a start among the entries");
  require(*std::min_element(sizes_of(all, 0), sizes_of(all, count)) >= 0,
          "sizes must not be negative");
  int dynamics_rows = 0;
  for (int k = 0; k < count; ++k) {
    equalities_ += sizes_of(all, k)[2];
    dynamics_rows += next_states(all, k);
  }
  struct Known {
    int stage;
    StageShape* shape;
  } recent[kShapesCompared] = {};
  int equality_row = 0, dynamics_row = equalities_;
  for (int k = 0, shapes = 0; k < count; ++k) {
    Known* known = std::find_if(recent, recent + kShapesCompared, [&](Known other) {
      return other.shape && are_alike(all, other.stage, k);
    });
    if (known == recent + kShapesCompared)
      *(known = recent + shapes++ % kShapesCompared) = {k, &read_shape(arena, all, k)};
    StageShape& shared = *known->shape;
    ++shared.uses;
    Stage& stage = stages_.emplace_back();
    const auto take = [](int& total, int count) { return (total += count) - count; };
    stage.shape = &shared;
    stage.variable_offset = take(variables_, shared.variables());
    stage.slack_offset = take(slacks_, shared.inequalities);
    stage.equality_row = take(equality_row, shared.equalities);
    stage.dynamics_row = take(dynamics_row, shared.next_states);
    stage.inequality_row = equalities_ + dynamics_rows + stage.slack_offset;
    stage.equality_values = take(jacobian_size_, shared.equality.size());
    stage.dynamics_values = take(jacobian_size_, shared.dynamics.size());
    stage.inequality_values = take(jacobian_size_, shared.inequality.size());
    stage.hessian_values = take(hessian_size_, shared.hessian.size());
  }
  rows_ = equalities_ + dynamics_rows + slacks_;
}

void Problem::place_constraints(const Stage& stage, const Sources& sources, const double* jacobian,
                                double* out) {
  place(stage.equality_values, stage.shape->equality.size(), sources.jacobian, jacobian, out);
  place(stage.inequality_values, stage.shape->inequality.size(), sources.jacobian, jacobian, out);
}

void Problem::place_dynamics(const Stage& stage, const Sources& sources, const double* jacobian,
                             const double* row_factors, double* out) {
  const Pattern& pattern = stage.shape->dynamics;
  const int* const source = sources.jacobian.data() + stage.dynamics_values;
  for (int e = 0; e < pattern.size(); ++e) {
    const double factor = row_factors ? row_factors[stage.dynamics_row + pattern.row[e]] : 1;
    out[stage.dynamics_values + e] = source[e] < 0 ? 1 : factor * jacobian[source[e]];
  }
}

void Problem::place_hessian(const Stage& stage, const Sources& sources, const double* hessian,
                            double* out) {
  place(stage.hessian_values, stage.shape->hessian.size(), sources.hessian, hessian, out);
}

}  // namespace pfm::riccati
