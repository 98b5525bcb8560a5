#include "kkt/placement.hpp"

#include <stdexcept>

namespace pfm::kkt {

riccati::Problem read_stages(const pfm_stages& stages) {
  constexpr int kFields = 6;
  const int count = static_cast<int>(stages.sizes.size / kFields);
  if (stages.jacobian_start.size != count + 1 || stages.hessian_start.size != count + 1) {
    throw std::invalid_argument("every stage needs a start among the entries");
  }
  std::vector<riccati::StageShape> shapes(count);
  for (int k = 0; k < count; ++k) {
    const std::int32_t* sizes = stages.sizes.data + kFields * k;
    riccati::StageShape& shape = shapes[k];
    shape.controls = sizes[0];
    shape.states = sizes[1];
    shape.equalities = sizes[2];
    shape.inequalities = sizes[3];
    shape.zero_block = {sizes[4], sizes[5]};
    shape.next_states = k + 1 < count ? sizes[kFields + 1] : 0;

    const int* const rows = stages.jacobian_row.data;
    int entry = stages.jacobian_start.data[k], first_row = 0;
    const auto next_block = [&](int height) {
      const int* end = std::lower_bound(rows + entry, rows + stages.jacobian_start.data[k + 1],
                                        first_row + height);
      riccati::Pattern pattern =
          riccati::Pattern(height, shape.variables(), rows + entry,
                           stages.jacobian_col.data + entry, end - rows - entry, first_row);
      entry += pattern.size();
      first_row += height;
      return pattern;
    };
    shape.equality = next_block(shape.equalities);
    shape.dynamics = next_block(shape.next_states);
    shape.inequality = next_block(shape.inequalities);
    const int first = stages.hessian_start.data[k];
    shape.hessian =
        riccati::Pattern(shape.variables(), shape.variables(), stages.hessian_row.data + first,
                         stages.hessian_col.data + first, stages.hessian_start.data[k + 1] - first);
  }
  return riccati::Problem(std::move(shapes));
}

Placement::Entries::Entries(const Ints& sources) : source(sources) {
  for (int e = 0; e < length(source); ++e) {
    if (source[e] < 0) ones.push_back(e);
    source[e] = std::max(source[e], 0);
  }
}

Placement::Placement(const structure::Layout& layout)
    : problem(read_stages(layout.stages())),
      variable_source(layout.variable_source),
      variable_owner(layout.variable_owner),
      row_source(layout.row_source),
      jacobian_(layout.jacobian.source),
      hessian_(layout.hessian.source),
      row_factors_(problem.rows(), 1.0),
      jacobian_weights_(problem.jacobian_size(), 1.0) {
  for (int row = 0; row < problem.rows(); ++row) {
    if (layout.row_pivot[row] >= 0) pivots_.push_back({row, layout.row_pivot[row], -1.0});
  }
}

// The pivots are constants of the model, so only a new scaling changes them.
const std::vector<double>& Placement::row_factors(const double* jacobian) {
  const auto is_known = [&](const Pivot& pivot) { return jacobian[pivot.entry] == pivot.value; };
  if (std::all_of(pivots_.begin(), pivots_.end(), is_known)) return row_factors_;
  for (Pivot& pivot : pivots_) {
    pivot.value = jacobian[pivot.entry];
    row_factors_[pivot.row] = -1 / pivot.value;
  }
  for (const riccati::Stage& stage : problem.stages()) {
    problem.for_each_jacobian_entry(
        stage, [&](int row, int, int e) { jacobian_weights_[e] = row_factors_[row]; });
  }
  return row_factors_;
}

void Placement::place_jacobian(const double* jacobian, double* __restrict out) {
  row_factors(jacobian);
  const int* const source = jacobian_.source.data();
  const double* const weight = jacobian_weights_.data();
  if (jacobian_.ones.size() < jacobian_.source.size()) {
    for (int e = 0; e < problem.jacobian_size(); ++e) out[e] = weight[e] * jacobian[source[e]];
  }
  for (const int e : jacobian_.ones) out[e] = 1;
}

void Placement::place_hessian(const double* hessian, double* __restrict out) const {
  const int* const source = hessian_.source.data();
  if (hessian) {
    for (int e = 0; e < problem.hessian_size(); ++e) out[e] = hessian[source[e]];
  } else {
    std::fill_n(out, problem.hessian_size(), 0.0);
  }
  for (const int e : hessian_.ones) out[e] = 1;
}

}  // namespace pfm::kkt
