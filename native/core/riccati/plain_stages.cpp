#include "riccati/plain_stages.hpp"

#include <algorithm>

namespace pfm::riccati {
namespace {

// Dense rows beat sparse ones on any small stage, and on a larger one with a share of its entries.
constexpr int kSmallStage = 32, kLargestStage = 120, kSparsestShare = 5;
constexpr int kMostGeneralRows = 120;

constexpr auto dense_column = PlainStages::dense_column;

Spot spot(int entry, int target) {
  return {static_cast<std::uint16_t>(entry), static_cast<std::uint16_t>(target)};
}

// The diagonal comes first, where a target of 0 says that there is no entry.
Span<Spot> hessian_spots(Arena& arena, const StageShape& shape) {
  const Pattern& pattern = shape.hessian;
  List<Spot> spots(arena, shape.variables() + pattern.size() / 2);
  for (int j = 0; j < shape.variables(); ++j) spots.push_back({0, 0});
  for (int e = 0; e < pattern.size(); ++e) {
    const int i = dense_column(shape, pattern.row[e]), j = dense_column(shape, pattern.col[e]);
    if (i == j) spots[i] = spot(e, 1);
    if (i > j) spots.push_back(spot(e, i * padded(shape.variables()) + j));
  }
  return spots;
}

Span<Spot> jacobian_spots(Arena& arena, const StageShape& shape) {
  const Pattern &dynamics = shape.dynamics, &inequality = shape.inequality;
  const int stride = padded(shape.variables());
  List<Spot> spots(arena, dynamics.size() + inequality.size());
  for (int e = 0; e < dynamics.size(); ++e)
    spots.push_back(spot(e, dynamics.row[e] * stride + dense_column(shape, dynamics.col[e])));
  int row = shape.next_states;
  for (const int i : shape.general_rows) {
    for (int e = inequality.start[i]; e < inequality.start[i + 1]; ++e)
      spots.push_back(
          spot(dynamics.size() + e, row * stride + dense_column(shape, inequality.col[e])));
    ++row;
  }
  return spots;
}

bool covers(const SpecialKernels& offer, const PlainSizes& sizes, const StageShape& shape) {
  const PlainSizes& offered = offer.sizes;
  if (offered.states != sizes.states || offered.controls != sizes.controls ||
      offered.next_states != sizes.next_states || offered.general_rows != sizes.general_rows)
    return false;
  const Pattern& dynamics = shape.dynamics;
  for (int e = 0; e < dynamics.size(); ++e) {
    const int place = dynamics.row[e] * shape.variables() + dense_column(shape, dynamics.col[e]);
    if (offer.has_entry[place] == '0') return false;
  }
  return true;
}

}  // namespace

bool PlainStages::pins_states(const StageShape& shape) {
  const Pattern& rows = shape.equality;
  if (shape.equalities != shape.states || rows.size() != shape.states) return false;
  for (int e = 0; e < rows.size(); ++e) {
    const LocalIndex* const columns = rows.col.begin() + e;
    if (rows.row[e] != e || *columns < shape.controls || std::count(columns - e, columns, *columns))
      return false;
  }
  return true;
}

bool PlainStages::suits(const StageShape& shape, bool is_first) {
  const int size = std::max(shape.variables(), shape.next_states);
  if (size > kLargestStage || shape.general_rows.size() > kMostGeneralRows ||
      shape.dynamics.size() + shape.inequality.size() > UINT16_MAX)
    return false;
  return (shape.equalities == 0 || (is_first && pins_states(shape))) &&
         (size <= kSmallStage ||
          kSparsestShare * shape.dynamics.size() >= shape.next_states * shape.variables());
}

PlainStages::PlainStages(Arena& arena, const Problem& problem)
    : problem_(problem),
      stages_(arena, problem.stages().size() + 1),
      run_of_(arena, problem.stages().size()) {
  const Span<Stage> all = problem.stages();
  const auto for_each_run = [&](auto visit) {
    for (int first = 0, last; first < all.size(); first = last + 1) {
      for (last = first; last + 1 < all.size() && all[last + 1].shape == all[first].shape;) ++last;
      if (suits(*all[first].shape, last == 0)) visit(first, last);
    }
  };
  int count = 0, width = 0, height = 0;
  for_each_run([&](int first, int) {
    const StageShape& shape = *all[first].shape;
    ++count;
    width = std::max({width, shape.variables(), shape.next_states});
    height = std::max(height, shape.next_states + shape.general_rows.size());
  });
  runs_ = List<Run>(arena, count);
  for_each_run([&](int first, int last) { add_run(arena, first, last); });
  const Buffer<double> scratch(arena, (2 * width + height) * room_for(width));
  for (Run& run : runs_) run.scratch = scratch;
}

void PlainStages::add_run(Arena& arena, int first, int last) {
  const StageShape& shape = *problem_.stages()[first].shape;
  const auto like = std::find_if(runs_.end() - std::min(runs_.size(), 4), runs_.end(),
                                 [&](const Run& known) { return known.shape == &shape; });
  const bool is_new = like == runs_.end();
  Run& run = runs_.emplace_back();
  run.shape = &shape;
  run.sizes = {shape.states, shape.controls, shape.next_states, shape.general_rows.size()};
  run.stages = stages_ + first;
  run.first = first;
  run.size = last + 1 - first;
  run.hessian = is_new ? hessian_spots(arena, shape) : like->hessian;
  run.jacobian = is_new ? jacobian_spots(arena, shape) : like->jacobian;
  run.general_rows = shape.general_rows.data();
  run.kernels = kernels_for_any_size();
  // The forward sweep reads F in groups of rows.
  const int rows = std::max(shape.next_states + shape.general_rows.size() + shape.controls,
                            room_for(shape.next_states));
  const int size = rows * room_for(shape.variables()) + room_for(2 * shape.controls);
  double* storage = Buffer<double>(arena, std::size_t{1} * size * run.size);
  for (int k = first; k <= last; ++k, storage += size) {
    const Stage& stage = problem_.stages()[k];
    run_of_[k] = &run;
    stages_[k] = {stage.variable_offset,
                  stage.dynamics_row,
                  stage.slack_offset,
                  stage.hessian_values,
                  storage + room_for(2 * shape.controls),
                  nullptr,
                  nullptr,
                  storage,
                  storage + shape.controls};
  }
}

void PlainStages::link(int stage, double* cost_to_go, double* linear_cost) {
  stages_[stage].cost_to_go = cost_to_go;
  stages_[stage].linear_cost = linear_cost;
}

void PlainStages::specialise(Span<SpecialKernels> offered) {
  for (Run& run : runs_) {
    for (const SpecialKernels& offer : offered) {
      if (covers(offer, run.sizes, *run.shape)) run.kernels = offer.kernels;
    }
  }
}

void PlainStages::jacobian_changed() {
  for (Run& run : runs_) run.has_jacobian = false;
}

void PlainStages::spread_jacobian(Run& run, const Sources& sources,
                                  const Matrices& matrices) const {
  if (std::exchange(run.has_jacobian, true)) return;
  const Pattern& dynamics = run.shape->dynamics;
  const double* const values = matrices.jacobian;
  const Spot* const spots = run.jacobian.data();
  for (int k = run.first; k < run.first + run.size; ++k) {
    const Stage& stage = problem_.stages()[k];
    const int* const source = sources.jacobian.data() + stage.dynamics_values;
    double* const rows = stages_[k].rows;
    const double* const factors =
        matrices.row_factors ? matrices.row_factors + stage.dynamics_row : nullptr;
    const auto spread = [&](int first, int last, double factor) {
#pragma GCC unroll 4
      for (int e = first; e < last; ++e)
        rows[spots[e].target] = __builtin_expect(source[e] < 0, 0) ? 1 : factor * values[source[e]];
    };
    if (matrices.has_one_factor) {
      if (run.sizes.next_states > 0) spread(0, dynamics.size(), factors ? *factors : 1);
    } else {
      for (int i = 0; i < run.sizes.next_states; ++i)
        spread(dynamics.start[i], dynamics.start[i + 1], factors[i]);
    }
    for (const Spot spot : run.jacobian.from(dynamics.size()))
      rows[spot.target] = value_at(values, source[spot.entry]);
  }
}

}  // namespace pfm::riccati
