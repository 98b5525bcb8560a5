// Solves the KKT system accurately: picks a solver, refines its solutions, and turns from the
// recursion to the sparse solver where the recursion's fixed order of pivots fails.
#pragma once

#include "kkt/fixings.hpp"
#include "kkt/riccati_solver.hpp"

namespace pfm::kkt {

// clang-format off
#define PFM_KKT_OPTIONS(X) \
  X(linsol_min_it_ref, 0) X(linsol_max_it_ref, 5) X(linsol_min_it_acc, 1e-8) \
  X(linsol_lu_fact_tol, 1e-5) X(linsol_pivot_tol, 1e-13) X(linsol_increased_accuracy, 1) \
  X(drop_dependent_rows, 1) X(track_growth, 0) X(max_factor_memory, 4000)
// clang-format on

struct Options {
  PFM_KKT_OPTIONS(PFM_DECLARE_OPTION)
};

enum class Choice { kAuto, kRiccati, kSparse };

class System {
 public:
  System(const nlp::Model& model, const structure::LayoutView* layout, const pfm_method& method,
         const Options& options);

  // Chooses the solver that each solve starts with. Returns the reason if that is the sparse one.
  // Without a sparse solver, the method must ask for the recursion.
  int prepare(const double* lower, const double* upper, GeneralSolver* sparse);
  int usual_lu_mode(int stage) const;
  // Null without a recursion.
  riccati::PlainStages* plain_stages() const {
    return riccati_ ? &riccati_->recursion().plain_stages() : nullptr;
  }
  const Fixings& fixings() const { return fixings_; }
  Span<int> fixed_variables() const { return fixings_.now; }

  void begin_solve(const double* lower, const double* upper, bool keeps_pivots = false);
  // Until the next solve begins, a step that is sure to be roughly right goes unchecked.
  void accept_rough_steps() { accepts_rough_steps_ = true; }
  void begin_iteration(int iteration);
  // Starts a new search for a regularisation.
  void forget_verdicts() { has_believed_ = false; }
  Verdict factor_and_solve(const Matrices& matrices, Vector rhs, Vector step);
  void solve_again(Vector rhs, Vector step);
  // Refines only if this factorisation has proved to be inaccurate.
  void solve_roughly(Vector rhs, Vector step);
  // out += K step, for the matrices that were last factored.
  void add_product(Vector step, Vector out) const;
  void report(pfm_solve& request) const;

 private:
  // Owns a vector of the system's size.
  struct Storage {
    explicit Storage(const nlp::Model& model)
        : x(model.arena(), model.variables()), y(model.arena(), model.rows()) {}
    operator Vector() const { return {x, y}; }
    Buffer<double> x, y;
  };

  Verdict attempt(Vector rhs, Vector step);
  double norm(Vector vector) const;
  double find_residual(Vector rhs, Vector step);
  double refine(Vector rhs, Vector step);
  bool is_surely_convex() const;
  bool doubts_recursion();
  bool turn_to_sparse(int reason);

  const nlp::Model& model_;
  const Options& options_;
  const Choice choice_;
  const int variables_, rows_;
  Fixings fixings_;
  riccati::Settings settings_;
  riccati::Statistics statistics_;
  Placement* placement_ = nullptr;
  RiccatiSolver* riccati_ = nullptr;
  GeneralSolver* sparse_ = nullptr;
  Solver* solver_ = nullptr;
  int starting_reason_ = PFM_NOT_SPARSE;

  Matrices matrices_;
  Storage residual_, candidate_;
  double error_ = 0, unrefined_error_ = 0;  // of the last solution, relative to its right-hand side
  int iteration_ = 0, retries_this_iteration_ = 0;
  int reason_ = PFM_NOT_SPARSE, pending_reason_ = PFM_NOT_SPARSE, first_sparse_iteration_ = 0;
  int next_riccati_iteration_ = 0, riccati_pause_ = 0, trusted_until_ = 0;
  // The recursion said "indefinite": wrongly in this solve, and unchecked in this search.
  bool has_erred_ = false, has_believed_ = false;
  bool accepts_rough_steps_ = false;
  Timer factorisation_;
  std::int64_t retries_ = 0, sparse_factorisations_ = 0;
};

// Throws std::invalid_argument for a mode that our recursion does not have.
lu::Mode own_lu_mode(const pfm_method& method);
// The counters that both recursions keep.
void report_statistics(const riccati::Statistics& statistics, pfm_counters& counters);

}  // namespace pfm::kkt
