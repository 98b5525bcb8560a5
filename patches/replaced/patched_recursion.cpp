#include "replaced/patched_recursion.hpp"

#include <stdexcept>

#include "kkt/system.hpp"

namespace pfm::patch {
namespace {

thread_local PatchedRecursion* active_recursion = nullptr;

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

int most_variables(const Info& info) {
  return *std::max_element(info.number_of_stage_variables.begin(),
                           info.number_of_stage_variables.end());
}

}  // namespace

PatchedRecursion::Activation::Activation(PatchedRecursion& recursion)
    : previous_(active_recursion) {
  active_recursion = &recursion;
}

PatchedRecursion::Activation::~Activation() { active_recursion = previous_; }

PatchedRecursion& PatchedRecursion::active() {
  if (!active_recursion) throw std::logic_error("Fatrop was entered without a solver");
  return *active_recursion;
}

PatchedRecursion::PatchedRecursion(const riccati::Problem& problem, const pfm_method& method)
    : problem_(problem),
      info_(dimensions_of(problem)),
      lu_mode_(static_cast<lu::Mode>(method.lu_mode)),
      fatrops_(std::make_shared<fatrop::AugSystemSolver<Ocp>>(info_)),
      panel_lu_(most_variables(info_), most_variables(info_) + 1) {
  if (method.lu_mode < 0 || lu_mode_ > lu::Mode::kAuto)
    throw std::invalid_argument("there is no such LU mode");
  // With Fatrop's own 1e-6, the barrier term of an active inequality on two or more free controls
  // reads as indefinite, and the regularisation that follows stalls the solve.
  fatrops_->set_pivot_tol(kkt::Options().linsol_pivot_tol);
}

void PatchedRecursion::register_options(fatrop::OptionRegistry& registry) {
  fatrops_->register_options(registry);
  registry.register_option("linsol_pivot_tol", &fatrop::AugSystemSolver<Ocp>::set_pivot_tol,
                           fatrops_.get());
  registry.register_option("track_growth", &PatchedRecursion::track_growth, this);
}

int PatchedRecursion::usual_lu_mode(int stage) const {
  const riccati::StageShape& shape = *problem_.stages()[stage].shape;
  if (shape.equalities == 0) return -1;
  if (lu_mode_ != lu::Mode::kAuto) return static_cast<int>(lu_mode_);
  return static_cast<int>(
      lu::cheapest_mode(shape.equalities, shape.controls, shape.states + 1, shape.zero_block));
}

void PatchedRecursion::write(const double* values, Jacobian& jacobian) const {
  for (int k = 0; k < problem_.stages().size(); ++k) {
    const riccati::Stage& stage = problem_.stages()[k];
    const riccati::StageShape& shape = *stage.shape;
    scatter_transposed(shape.equality, values + stage.equality_values, jacobian.Gg_eqt[k].mat());
    scatter_transposed(shape.inequality, values + stage.inequality_values,
                       jacobian.Gg_ineqt[k].mat());
    if (k < length(jacobian.BAbt)) {
      scatter_transposed(shape.dynamics, values + stage.dynamics_values, jacobian.BAbt[k].mat());
    }
  }
}

void PatchedRecursion::write(const double* values, Hessian& hessian) const {
  for (int k = 0; k < problem_.stages().size(); ++k) {
    const riccati::Stage& stage = problem_.stages()[k];
    scatter_transposed(stage.shape->hessian, values + stage.hessian_values,
                       hessian.RSQrqt[k].mat());
  }
}

// Fatrop's recursion asks for one LU a stage, from the last to the first, and then for one on the
// initial state.
int PatchedRecursion::factor_next_stage(const PanelMatrix& matrix, double tolerance) {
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
  return panel_lu_.factor(matrix, lu_mode_, block, tolerance, threshold, statistics_.lu,
                          tracks_growth_);
}

void PatchedRecursion::reset_counters() {
  statistics_ = {};
  factorisation_ = {};
  retries_ = 0;
}

void PatchedRecursion::report(pfm_counters& counters) const {
  kkt::report_statistics(statistics_, counters);
  counters.factorisation = nlp::reported(factorisation_);
  counters.inertia_retries = retries_;
}

}  // namespace pfm::patch
