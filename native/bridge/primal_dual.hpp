// Solves Fatrop's full primal-dual system with our recursion, and refines the solution.
//
// The unknowns are the steps in x, the slacks s, the multipliers y, and the bound multipliers
// zl and zu. The slacks and bound multipliers are eliminated row by row.
#pragma once

#include "bridge/backend.hpp"

namespace pfm::bridge {

struct Refinement {
  int min_steps, max_steps;
  double tolerance;
};

class PrimalDualSolver {
 public:
  explicit PrimalDualSolver(Backend& backend);

  // Overwrites the system's right-hand side with the solution, unless the flag is a failure.
  Flag solve(PrimalDualSystem& system, bool refactor, Refinement refinement);

 private:
  struct Parts {
    double *x, *s, *y, *zl, *zu;
  };
  Parts parts_of(double* vector) const;
  static Parts right_side_of(PrimalDualSystem& system);
  void copy(const Parts& from, const Parts& to) const;

  Flag solve_once(const PrimalDualSystem& system, const Parts& rhs, const Parts& step,
                  bool refactor);
  double residual_of(const PrimalDualSystem& system, const Parts& rhs, const Parts& step);

  Backend& backend_;
  const int variables_, slacks_, rows_, size_;
  riccati::Matrices matrices_;
  Buffer<double> solution_, candidate_, residual_;
  Buffer<double> slack_compliance_, slack_gradient_, damping_, reduced_rows_;
};

}  // namespace pfm::bridge
