#include "riccati/problem.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>

namespace pfm::riccati {
namespace {

constexpr std::size_t kShapesCompared = 4;  // recent shapes that a new stage may share

void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

bool same_shape(const StageShape& a, const StageShape& b) {
  return a.controls == b.controls && a.states == b.states &&
         a.zero_block.rows == b.zero_block.rows && a.zero_block.cols == b.zero_block.cols &&
         a.equality == b.equality && a.dynamics == b.dynamics && a.inequality == b.inequality &&
         a.hessian == b.hessian;
}

void check(const StageShape& shape, int next_states) {
  require(std::max(shape.variables(), shape.equalities) <= Problem::kMaxStageSize &&
              shape.inequalities <= Problem::kMaxInequalities,
          "a stage may have at most 2048 variables, 2048 equalities and 65535 inequalities");
  require(shape.next_states == next_states, "the dynamics must have one row for each next state");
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

void derive_views(StageShape& shape) {
  const Pattern& dynamics = shape.dynamics;
  shape.dynamics_entry.resize(dynamics.size());
  std::iota(shape.dynamics_entry.begin(), shape.dynamics_entry.end(), 0);
  std::stable_sort(shape.dynamics_entry.begin(), shape.dynamics_entry.end(),
                   [&](int a, int b) { return dynamics.col[a] < dynamics.col[b]; });
  std::vector<int> rows, cols;
  for (const int e : shape.dynamics_entry) {
    rows.push_back(dynamics.col[e]);
    cols.push_back(dynamics.row[e]);
  }
  shape.dynamics_transposed =
      Pattern(shape.variables(), shape.next_states, rows.data(), cols.data(), dynamics.size());
  for (int i = 0; i < shape.inequalities; ++i) {
    const bool is_bound = shape.inequality.start[i + 1] - shape.inequality.start[i] == 1;
    (is_bound ? shape.bound_rows : shape.general_rows).push_back(i);
  }
}

}  // namespace

Problem::Problem(std::vector<StageShape> shapes) {
  require(!shapes.empty(), "a problem needs at least one stage");
  int dynamics_rows = 0;
  for (std::size_t k = 0; k < shapes.size(); ++k) {
    check(shapes[k], k + 1 < shapes.size() ? shapes[k + 1].states : 0);
    equalities_ += shapes[k].equalities;
    dynamics_rows += shapes[k].next_states;
  }
  int equality_row = 0, dynamics_row = equalities_;
  for (StageShape& shape : shapes) {
    const auto oldest = shapes_.end() - std::min(shapes_.size(), kShapesCompared);
    auto known = std::find_if(oldest, shapes_.end(),
                              [&](const auto& other) { return same_shape(*other, shape); });
    if (known == shapes_.end()) {
      derive_views(shape);
      known = shapes_.insert(known, std::make_unique<StageShape>(std::move(shape)));
    }
    StageShape& shared = **known;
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

}  // namespace pfm::riccati
