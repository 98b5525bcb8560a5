#include "kkt/system.hpp"

#include <utility>

namespace pfm::kkt {
namespace {

constexpr double kRounding = 1e-15;
// Residuals, relative to the right-hand side: good enough, worth refining, doubtful, and useless.
constexpr double kTight = 1e-10, kLoose = 1e-5, kDoubtful = 1e-5, kUseless = 1e-2;
constexpr double kRough = 1e-3;  // serves for a trial that the line search may reject
constexpr int kPatientRetries = 2;

// Seconds for one factorisation, fitted to meshes, trees and dense stages with each `kkt` forced.
constexpr double kSparsePerUnknown = 7e-7, kSparsePerFlop = 1.5e-10;
constexpr double kRiccatiPerFlop = 3e-11;

double riccati_seconds(const riccati::Problem& problem) {
  double flops = 0;
  for (const riccati::Stage& stage : problem.stages()) {
    const riccati::StageShape& shape = *stage.shape;
    const double rank = std::min(shape.equalities, shape.controls);
    const double reduced = shape.variables() - rank, free = shape.controls - rank;
    const double rows = rank + shape.general_rows.size() + free;
    flops += reduced * reduced * rows + 2 * rank * reduced * (rank + shape.next_states) +
             4.0 * shape.dynamics.size() * reduced + 20.0 * shape.variables() * reduced;
  }
  return kRiccatiPerFlop * flops;
}

}  // namespace

System::System(const nlp::Model& model, const structure::LayoutView* layout,
               const pfm_method& method, const Options& options)
    : model_(model),
      options_(options),
      choice_(static_cast<Choice>(method.kkt)),
      variables_(model.variables()),
      rows_(model.rows()),
      fixings_(model),
      residual_(model),
      candidate_(model) {
  settings_.lu_mode = own_lu_mode(method);
  require(layout || choice_ != Choice::kRiccati);
  if (layout && choice_ != Choice::kSparse) {
    placement_ = &model.arena().make<Placement>(model.arena(), *layout);
  }
}

int System::prepare(const double* lower, const double* upper, GeneralSolver* sparse) {
  sparse_ = sparse;
  settings_.rank_tolerance = options_.linsol_lu_fact_tol;
  settings_.pivot_tolerance = options_.linsol_pivot_tol;
  settings_.increased_accuracy = options_.linsol_increased_accuracy;
  settings_.drop_dependent_rows = options_.drop_dependent_rows;
  settings_.track_growth = options_.track_growth;
  fixings_.prepare(lower, upper);
  if (!placement_) return starting_reason_ = PFM_CHOSEN;
  // The analysis takes time, so it waits unless the recursion is slower than the least it can find.
  const double recursion = riccati_seconds(placement_->problem);
  const double least = kSparsePerUnknown * (variables_ + rows_);
  if (choice_ == Choice::kAuto && settings_.lu_mode == lu::Mode::kAuto && recursion > least) {
    const GeneralSolver::Estimate estimate = sparse_->analyse();
    if (least + kSparsePerFlop * estimate.flops < recursion &&
        estimate.megabytes <= options_.max_factor_memory) {
      return starting_reason_ = PFM_CHEAPER;
    }
  }
  riccati_ = &model_.arena().make<RiccatiSolver>(*placement_, model_, settings_, statistics_);
  return starting_reason_;
}

int System::usual_lu_mode(int stage) const {
  if (!riccati_) return -1;
  const riccati::StageShape& shape = *riccati_->problem().stages()[stage].shape;
  if (shape.equalities == 0) return -1;
  if (settings_.lu_mode != lu::Mode::kAuto) return static_cast<int>(settings_.lu_mode);
  if (riccati::PlainStages::suits(shape, stage == 0) || riccati_->recursion().has_plan(stage))
    return static_cast<int>(lu::Mode::kSparse);
  return static_cast<int>(lu::cheapest_mode(shape.equalities, shape.controls, 0, shape.zero_block));
}

void System::begin_solve(const double* lower, const double* upper, bool keeps_pivots) {
  fixings_.begin_solve(lower, upper);
  statistics_ = {};
  factorisation_ = {};
  retries_ = sparse_factorisations_ = 0;
  iteration_ = first_sparse_iteration_ = riccati_pause_ = trusted_until_ = retries_this_iteration_ =
      0;
  reason_ = starting_reason_;
  has_erred_ = has_believed_ = accepts_rough_steps_ = false;
  if (sparse_) sparse_->forget();
  if (riccati_) keeps_pivots ? riccati_->forget_matrices() : riccati_->forget();
  solver_ = reason_ == PFM_NOT_SPARSE ? static_cast<Solver*>(riccati_) : sparse_;
}

// What defeats the recursion is often one iterate's fault, so it gets ever rarer chances.
void System::begin_iteration(int iteration) {
  iteration_ = iteration;
  retries_this_iteration_ = 0;
  if (starting_reason_ == PFM_NOT_SPARSE && solver_ == sparse_ &&
      iteration >= next_riccati_iteration_) {
    solver_ = riccati_;
  } else if (solver_ != sparse_ && iteration > trusted_until_) {
    riccati_pause_ /= 2;
  }
}

bool System::turn_to_sparse(int reason) {
  if (choice_ != Choice::kAuto || solver_ == sparse_ ||
      sparse_->analyse().megabytes > options_.max_factor_memory) {
    return false;
  }
  pending_reason_ = reason;
  riccati_pause_ = std::min(2 * riccati_pause_ + 1, 16);
  next_riccati_iteration_ = iteration_ + riccati_pause_;
  solver_ = sparse_;
  return true;
}

// By Gershgorin's circles. A recursion that still finds the matrix indefinite has lost its digits.
bool System::is_surely_convex() const {
  double* const margin = residual_.x;
  const nlp::Sparsity& sparsity = model_.hessian_sparsity();
  std::copy_n(matrices_.diagonal, variables_, margin);
  for (int i = 0; matrices_.hessian && i < variables_; ++i) {
    margin[i] += matrices_.hessian[i];
    for (int e = sparsity.start[i]; e < sparsity.start[i + 1]; ++e) {
      const double size = std::abs(matrices_.hessian[variables_ + e]);
      margin[i] -= size;
      margin[sparsity.col[e]] -= size;
    }
  }
  for (const int j : fixings_.now) margin[j] = 1;
  return *std::min_element(margin, margin + variables_) > 0;
}

// After an indefinite verdict.
bool System::doubts_recursion() {
  if (choice_ != Choice::kAuto || solver_ == sparse_) return false;
  const bool is_late = ++retries_this_iteration_ > kPatientRetries || !matrices_.hessian;
  if (has_erred_ || (is_late && is_surely_convex())) return true;
  return !matrices_.damps_equalities && iteration_ >= trusted_until_ && riccati_->may_be_mistaken();
}

Verdict System::attempt(Vector rhs, Vector step) {
  {
    const Timed timed(factorisation_);
    sparse_factorisations_ += solver_ == sparse_;
    if (const Verdict verdict = solver_->factor(fixings_.applied_to(matrices_));
        verdict != Verdict::kSuccess) {
      return verdict;
    }
    if (!solver_->solve(rhs, step)) return Verdict::kSingular;
  }
  error_ = refine(rhs, step);
  return Verdict::kSuccess;
}

Verdict System::factor_and_solve(const Matrices& matrices, Vector rhs, Vector step) {
  matrices_ = matrices;
  for (bool is_second_opinion = false;;) {
    const Verdict verdict = attempt(rhs, step);
    if (verdict == Verdict::kIndefinite) {
      ++retries_;
      if (is_second_opinion && !has_erred_) {  // the recursion was right, so it is doubted less
        solver_ = riccati_;
        trusted_until_ = iteration_ + riccati_pause_ - 1;
        return verdict;
      }
      if ((is_second_opinion = doubts_recursion() && turn_to_sparse(PFM_RUNAWAY_RETRIES))) continue;
      has_believed_ |= solver_ != sparse_ && matrices.hessian;
    }
    if (solver_ == sparse_ && reason_ == PFM_NOT_SPARSE) {
      reason_ = pending_reason_;
      first_sparse_iteration_ = iteration_;
    }
    has_erred_ |= is_second_opinion && verdict == Verdict::kSuccess;
    if (solver_ == sparse_ && verdict == Verdict::kSuccess && matrices.hessian &&
        std::exchange(has_believed_, false)) {
      return Verdict::kRecanted;
    }
    if (verdict != Verdict::kSuccess || error_ <= kDoubtful) return verdict;
    if (turn_to_sparse(PFM_BAD_RESIDUAL) || solver_->take_more_care()) continue;
    const bool may_serve = matrices.damps_equalities ? error_ < nlp::kInfinity : error_ <= kUseless;
    return may_serve ? Verdict::kSuccess : Verdict::kSingular;
  }
}

void System::solve_again(Vector rhs, Vector step) {
  solver_->solve(rhs, step);
  refine(rhs, step);
}

void System::solve_roughly(Vector rhs, Vector step) {
  solver_->solve(rhs, step);
  if (unrefined_error_ > kRough) refine(rhs, step);
}

double System::norm(Vector vector) const {
  return std::max(max_norm(vector.x, variables_), max_norm(vector.y, rows_));
}

void System::add_product(Vector step, Vector out) const {
  const double *const diagonal = matrices_.diagonal, *const hessian = matrices_.hessian;
  const double* const damping = matrices_.damping;
  if (hessian) {
#pragma omp simd
    for (int j = 0; j < variables_; ++j) out.x[j] += (diagonal[j] + hessian[j]) * step.x[j];
    model_.hessian_sparsity().add_both_products(hessian + variables_, step.x, step.x, out.x, out.x);
  } else {
#pragma omp simd
    for (int j = 0; j < variables_; ++j) out.x[j] += diagonal[j] * step.x[j];
  }
#pragma omp simd
  for (int i = 0; i < rows_; ++i) out.y[i] -= damping[i] * step.y[i];
  model_.jacobian_sparsity().add_both_products(matrices_.jacobian, step.x, step.y, out.y, out.x);
}

// Leaves the residual in residual_, and returns its norm.
double System::find_residual(Vector rhs, Vector step) {
  std::copy_n(rhs.x, variables_, residual_.x.data());
  std::copy_n(rhs.y, rows_, residual_.y.data());
  add_product(step, residual_);
  for (const int j : fixings_.now) residual_.x[j] = 0;
  return norm(residual_);
}

// Returns the residual that is left, relative to the right-hand side; or 0 if it is small enough.
double System::refine(Vector rhs, Vector step) {
  const double size = norm(rhs);
  double target = std::clamp(options_.linsol_min_it_acc, kTight * size, kLoose * size);
  if (options_.linsol_min_it_ref == 0 && !fixings_.damps_rows() && size < nlp::kInfinity &&
      solver_->residual_bound(max_norm(step.x, variables_), max_norm(step.y, rows_), size) <=
          (accepts_rough_steps_ ? kRough * size : target)) {
    return unrefined_error_ = 0;
  }
  double residual = find_residual(rhs, step);
  if (residual + size == nlp::kInfinity) return nlp::kInfinity;
  unrefined_error_ = residual / size;
  // With large multipliers the absolute tolerance lies below the residual's own rounding.
  if (residual > target) target = std::max(target, kRounding * std::min(norm(step), 1e9 * size));
  for (int done = 0; residual > target || done < options_.linsol_min_it_ref; ++done) {
    if (done + 1 >= options_.linsol_max_it_ref) break;
    solver_->solve(residual_, candidate_);
    for (int j = 0; j < variables_; ++j) candidate_.x[j] += step.x[j];
    for (int i = 0; i < rows_; ++i) candidate_.y[i] += step.y[i];
    const double reached = find_residual(rhs, candidate_);
    if (!(reached < residual)) break;
    residual = reached;
    std::copy_n(candidate_.x.data(), variables_, step.x);
    std::copy_n(candidate_.y.data(), rows_, step.y);
  }
  return residual <= std::max(target, 1e-4 * options_.linsol_min_it_acc) ? 0 : residual / size;
}

void System::report(pfm_solve& request) const {
  report_statistics(statistics_, request.counters);
  request.counters.factorisation = nlp::reported(factorisation_);
  request.counters.inertia_retries = retries_;
  request.counters.sparse_factorisations = sparse_factorisations_;
  request.sparse_reason = reason_;
  request.sparse_iteration = first_sparse_iteration_;
}

lu::Mode own_lu_mode(const pfm_method& method) {
  const auto mode = static_cast<lu::Mode>(method.lu_mode);
  require(mode > lu::Mode::kStandard && mode <= lu::Mode::kAuto,
          "this LU mode is not available in this recursion");
  return mode;
}

void report_statistics(const riccati::Statistics& statistics, pfm_counters& counters) {
  const auto calls = [&](lu::Mode mode) { return statistics.lu.calls[static_cast<int>(mode)]; };
  counters.lu = nlp::reported(statistics.lu.timer);
  counters.lu_standard = calls(lu::Mode::kStandard);
  counters.lu_dense = calls(lu::Mode::kDense);
  counters.lu_structured = calls(lu::Mode::kStructured);
  counters.lu_sparse = calls(lu::Mode::kSparse);
  counters.lu_growth = statistics.lu.growth;
  counters.flops = statistics.flops;
}

}  // namespace pfm::kkt
