#include "bridge/backend.hpp"

#include <stdexcept>

#include "bridge/primal_dual.hpp"

namespace pfm::bridge {
namespace {

thread_local Backend* active_backend = nullptr;

// A dropped row may be off by this much, absolutely and relative to the residuals.
constexpr double kConsistentAbsolute = 1e-9, kConsistentRelative = 1e-4;

// With Fatrop's own 1e-6, the barrier term of an active inequality on two or more free controls
// reads as indefinite, and the regularisation that follows stalls the solve.
constexpr double kPivotTolerance = 1e-13;

std::vector<riccati::StageShape> read_shapes(const pfm_structure& structure) {
  constexpr int kFields = 6;
  const int count = static_cast<int>(structure.sizes.size / kFields);
  if (structure.jacobian_start.size != count + 1 || structure.hessian_start.size != count + 1) {
    throw std::invalid_argument("every stage needs a start among the entries");
  }
  std::vector<riccati::StageShape> shapes(count);
  for (int k = 0; k < count; ++k) {
    const std::int32_t* sizes = structure.sizes.data + kFields * k;
    riccati::StageShape& shape = shapes[k];
    shape.controls = sizes[0];
    shape.states = sizes[1];
    shape.equalities = sizes[2];
    shape.inequalities = sizes[3];
    shape.zero_block = {sizes[4], sizes[5]};
    shape.next_states = k + 1 < count ? sizes[kFields + 1] : 0;

    const int* const rows = structure.jacobian_row.data;
    int entry = structure.jacobian_start.data[k], first_row = 0;
    const auto next_block = [&](int height) {
      const int* end = std::lower_bound(rows + entry, rows + structure.jacobian_start.data[k + 1],
                                        first_row + height);
      riccati::Pattern pattern =
          riccati::Pattern(height, shape.variables(), rows + entry,
                           structure.jacobian_col.data + entry, end - rows - entry, first_row);
      entry += pattern.size();
      first_row += height;
      return pattern;
    };
    shape.equality = next_block(shape.equalities);
    shape.dynamics = next_block(shape.next_states);
    shape.inequality = next_block(shape.inequalities);
    const int first = structure.hessian_start.data[k];
    shape.hessian = riccati::Pattern(
        shape.variables(), shape.variables(), structure.hessian_row.data + first,
        structure.hessian_col.data + first, structure.hessian_start.data[k + 1] - first);
  }
  return shapes;
}

fatrop::ProblemDims<Ocp> dimensions_of(const riccati::Problem& problem) {
  std::vector<int> controls, states, equalities, inequalities;
  for (const riccati::Stage& stage : problem.stages()) {
    if (stage.shape->equalities > stage.shape->variables()) {
      throw std::invalid_argument("a stage may not have more equalities than variables");
    }
    controls.push_back(stage.shape->controls);
    states.push_back(stage.shape->states);
    equalities.push_back(stage.shape->equalities);
    inequalities.push_back(stage.shape->inequalities);
  }
  return {static_cast<int>(controls.size()), controls, states, equalities, inequalities};
}

void scatter_transposed(const riccati::Pattern& pattern, const double* values,
                        blasfeo_dmat& dense) {
  for (int e = 0; e < pattern.size(); ++e) {
    BLASFEO_DMATEL(&dense, pattern.col[e], pattern.row[e]) = values[e];
  }
}

}  // namespace

Backend::Activation::Activation(Backend& backend) : previous_(active_backend) {
  active_backend = &backend;
}

Backend::Activation::~Activation() { active_backend = previous_; }

Backend& Backend::active() {
  if (!active_backend) throw std::logic_error("Fatrop was entered without a solver");
  return *active_backend;
}

Backend::Backend(const pfm_structure& structure)
    : problem_(read_shapes(structure)), info_(dimensions_of(problem_)) {
  settings_.lu_mode = static_cast<lu::Mode>(structure.lu_mode);
  if (structure.lu_mode < 0 || settings_.lu_mode > lu::Mode::kAuto ||
      (structure.own_recursion && settings_.lu_mode == lu::Mode::kStandard)) {
    throw std::invalid_argument("this LU mode is not available in this recursion");
  }
  if (structure.own_recursion) {
    recursion_.emplace(problem_, settings_, statistics_);
    primal_dual_ = std::make_unique<PrimalDualSolver>(*this);
    // Fatrop's solver then only holds the linsol_* options, so it gets the smallest problem.
    const std::vector<int> one{1}, none{0};
    fatrop_solver_ = std::make_shared<fatrop::AugSystemSolver<Ocp>>(
        Info(fatrop::ProblemDims<Ocp>(1, one, one, none, none)));
  } else {
    const int most = *std::max_element(info_.number_of_stage_variables.begin(),
                                       info_.number_of_stage_variables.end());
    panel_lu_.emplace(most, most + 1);
    sparse_values_.resize(std::max(problem_.jacobian_size(), problem_.hessian_size()));
    fatrop_solver_ = std::make_shared<fatrop::AugSystemSolver<Ocp>>(info_);
  }
  fatrop_solver_->set_pivot_tol(kPivotTolerance);
}

Backend::~Backend() = default;

void Backend::register_options(fatrop::OptionRegistry& registry) {
  fatrop_solver_->register_options(registry);
  registry.register_option("linsol_pivot_tol", &fatrop::AugSystemSolver<Ocp>::set_pivot_tol,
                           fatrop_solver_.get());
  registry.register_option("drop_dependent_rows", &Backend::drop_dependent_rows, this);
  registry.register_option("track_growth", &Backend::track_growth, this);
}

int Backend::usual_lu_mode(int stage) const {
  const riccati::StageShape& shape = *problem_.stages()[stage].shape;
  if (shape.equalities == 0) return -1;
  if (settings_.lu_mode != lu::Mode::kAuto) return static_cast<int>(settings_.lu_mode);
  if (own_recursion() && recursion_->has_plan(stage)) return static_cast<int>(lu::Mode::kSparse);
  const int trailing = own_recursion() ? 0 : shape.states + 1;
  return static_cast<int>(
      lu::cheapest_mode(shape.equalities, shape.controls, trailing, shape.zero_block));
}

double* Backend::begin_update(Jacobian& jacobian) {
  if (!own_recursion()) return sparse_values_.data();
  if (values_of(jacobian) == eliminated_jacobian_) eliminated_jacobian_ = nullptr;
  return values_of(jacobian);
}

double* Backend::begin_update(Hessian& hessian) {
  return own_recursion() ? values_of(hessian) : sparse_values_.data();
}

void Backend::finish_update(Jacobian& jacobian) {
  if (own_recursion()) return;
  const double* values = sparse_values_.data();
  for (std::size_t k = 0; k < problem_.stages().size(); ++k) {
    const riccati::Stage& stage = problem_.stages()[k];
    const riccati::StageShape& shape = *stage.shape;
    scatter_transposed(shape.equality, values + stage.equality_values, jacobian.Gg_eqt[k].mat());
    scatter_transposed(shape.inequality, values + stage.inequality_values,
                       jacobian.Gg_ineqt[k].mat());
    if (k < jacobian.BAbt.size()) {
      scatter_transposed(shape.dynamics, values + stage.dynamics_values, jacobian.BAbt[k].mat());
    }
  }
}

void Backend::finish_update(Hessian& hessian) {
  if (own_recursion()) return;
  for (std::size_t k = 0; k < problem_.stages().size(); ++k) {
    const riccati::Stage& stage = problem_.stages()[k];
    scatter_transposed(stage.shape->hessian, sparse_values_.data() + stage.hessian_values,
                       hessian.RSQrqt[k].mat());
  }
}

double Backend::dynamics_entry(const Jacobian& jacobian, int stage, int entry) const {
  const riccati::Stage& block = problem_.stages()[stage];
  if (own_recursion()) return values_of(jacobian)[block.dynamics_values + entry];
  return jacobian.BAbt[stage](block.shape->dynamics.col[entry], block.shape->dynamics.row[entry]);
}

Flag Backend::factor_and_solve(const riccati::Matrices& matrices, const double* gradient,
                               const double* residuals, double* step, double* multipliers) {
  if (before_factorisation) before_factorisation();
  const Timed timed(factorisation_);
  settings_.rank_tolerance = fatrop_solver_->get_lu_fact_tol();
  settings_.pivot_tolerance = fatrop_solver_->get_pivot_tol();
  settings_.increased_accuracy = fatrop_solver_->get_increased_accuracy();
  if (matrices.jacobian != eliminated_jacobian_) recursion_->jacobian_changed();
  eliminated_jacobian_ = matrices.jacobian;
  factored_ = matrices;

  const riccati::Verdict verdict = recursion_->factor(matrices);
  if (verdict == riccati::Verdict::kIndefinite) return count_retry(Flag::INDEFINITE);
  if (verdict == riccati::Verdict::kRankDeficient) return Flag::NOFULL_RANK;
  const double inconsistency = recursion_->solve(matrices, gradient, residuals, step, multipliers);
  if (inconsistency > kConsistentAbsolute &&
      inconsistency >
          kConsistentRelative * max_norm(residuals, problem_.rows() - problem_.slacks())) {
    return Flag::NOFULL_RANK;
  }
  return Flag::SUCCESS;
}

void Backend::solve_again(const double* gradient, const double* residuals, double* step,
                          double* multipliers) {
  recursion_->solve(factored_, gradient, residuals, step, multipliers);
}

// Fatrop's recursion asks for one LU a stage, from the last to the first, and then for one on the
// initial state.
int Backend::factor_next_stage(const PanelMatrix& matrix, double tolerance) {
  lu::ZeroBlock block;
  if (stages_left_ > 0) {
    const riccati::StageShape& shape = *problem_.stages()[--stages_left_].shape;
    if (matrix.pivot_cols != shape.controls || matrix.cols != shape.variables() + 1 ||
        matrix.rows < shape.equalities) {
      throw std::logic_error("Fatrop asked for an LU that does not fit the expected stage");
    }
    block = shape.zero_block;
  }
  const double threshold = lu::has_spare_rows(matrix.rows, matrix.pivot_cols, block) ? 1 : 0;
  return panel_lu_->factor(matrix, settings_.lu_mode, block, tolerance, threshold, statistics_.lu,
                           settings_.track_growth);
}

Flag Backend::count_retry(Flag flag) {
  retries_ += flag == Flag::INDEFINITE;
  return flag;
}

void Backend::reset() {
  reset_counters();
  if (recursion_) recursion_->forget_pivots();
  eliminated_jacobian_ = nullptr;
}

void Backend::reset_counters() {
  statistics_ = {};
  factorisation_ = {};
  retries_ = 0;
}

void Backend::report(pfm_counters& counters) const {
  const auto calls = [&](lu::Mode mode) { return statistics_.lu.calls[static_cast<int>(mode)]; };
  counters.factorisation = {factorisation_.seconds, factorisation_.calls};
  counters.lu = {statistics_.lu.timer.seconds, statistics_.lu.timer.calls};
  counters.lu_standard = calls(lu::Mode::kStandard);
  counters.lu_dense = calls(lu::Mode::kDense);
  counters.lu_structured = calls(lu::Mode::kStructured);
  counters.lu_sparse = calls(lu::Mode::kSparse);
  counters.inertia_retries = retries_;
  counters.lu_growth = statistics_.lu.growth;
  counters.flops = statistics_.flops;
}

}  // namespace pfm::bridge
