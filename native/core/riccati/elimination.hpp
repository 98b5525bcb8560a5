// Removes a stage's equality constraints, which needs the Jacobian alone.
//
// The rows are the stage's own and those carried back, R = [G; H_{k+1} F]. An LU of R's control
// columns splits w into `rank` dependent controls and the reduced variables v = (x, free controls):
//
//   dependent controls = T v + t,      [H_k  E] v + h = 0.
//
// The second set is what no control can satisfy: E is below the rank tolerance, and H_k goes to
// the stage before.
#pragma once

#include "lu/pivoted_lu.hpp"
#include "lu/planned_lu.hpp"
#include "lu/sparse_factors.hpp"
#include "riccati/problem.hpp"
#include "support/buffer.hpp"

namespace pfm::riccati {

struct Settings {
  lu::Mode lu_mode = lu::Mode::kAuto;
  double rank_tolerance = 1e-5;
  // A Cholesky pivot counts as positive above this fraction of its diagonal entry.
  double pivot_tolerance = 1e-6;
  // Accounts for E rather than treating it as zero.
  bool increased_accuracy = true;
  // Gives dependent rows a zero multiplier instead of reporting rank deficiency.
  bool drop_dependent_rows = false;
  bool track_growth = false;
};

// A sparse LU that one stage found, and that the stages before it may borrow.
struct Plan {
  Plan(Arena& arena, const StageShape& shape);

  const StageShape* shape;
  lu::PlannedLu lu;
  std::int64_t version = 0;    // unique among all plans, or 0 while there is no valid one
  int wait = 0, patience = 0;  // failures to sit out before planning again, now and next time
};

struct Elimination {
  Elimination(Arena& arena, const StageShape& shape);
  void forget_plans();

  Plan* own_plan = nullptr;  // null if the shape is too dense for one
  const Plan* last_plan = nullptr;
  std::int64_t plan_version = 0;  // of the order in `variable`; 0 if it is from no plan

  int rows = 0;     // of R
  int rank = 0;     // dependent controls
  int reduced = 0;  // size of v
  int stride = 0;   // of `basis`
  int carried = 0;  // rows that go to the stage before; the rest of the remainder is dropped
  bool has_coupling = false;  // E is not negligible

  // The order (dependent controls, x, free controls) as variables, and its inverse.
  Buffer<LocalIndex> variable, slot;
  Buffer<LocalIndex> remainder;  // rows of `basis` below T, the carried ones first
  lu::SparseFactors factors;
  Buffer<double> basis;         // [T; H E]
  Buffer<double> carried_rows;  // H, with a stride of padded(states)

  double* basis_row(int i) const { return basis + i * stride; }
};

class Eliminator {
 public:
  Eliminator(Arena& arena, int max_rows, int max_variables, const Settings& settings,
             lu::Statistics& statistics);

  // `next` is null at the last stage. Returns false if the rows are dependent.
  bool eliminate(const StageShape& shape, const double* equality, const double* dynamics,
                 const Elimination* next, Elimination& result);

  // Every variable stays free: for stages without rows, and when the equalities are damped.
  static void keep_all(const StageShape& shape, Elimination& result);

 private:
  void carry_back(const StageShape& shape, const double* dynamics, const Elimination& next);
  bool factor_by_plan(const StageShape& shape, const double* equality, const Elimination* next,
                      Elimination& result);
  void factor(const StageShape& shape, const double* equality, Elimination& result);
  void fill_basis(const StageShape& shape, const double* equality, Elimination& result) const;
  bool choose_carried_rows(const StageShape& shape, Elimination& result);
  double* incoming_row(const StageShape& shape, int i) const;

  const Settings& settings_;
  lu::Statistics& statistics_;
  lu::PivotedLu lu_;
  lu::PlanningSpace planning_space_;
  std::int64_t plans_made_ = 0;
  Buffer<double> incoming_;  // H_{k+1} F
  Buffer<LocalIndex> candidates_;
};

}  // namespace pfm::riccati
