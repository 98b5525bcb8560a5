// Which variables a solve fixes.
//
// A solve may fix controls that the solvers were set up to take as free. They then get a copy of
// the matrices in which nothing depends on those, or in which the rows that fix them are slightly
// damped.
#pragma once

#include "kkt/solver.hpp"
#include "nlp/model.hpp"

namespace pfm::kkt {

class Fixings {
 public:
  explicit Fixings(const nlp::Model& model);

  // With the bounds that the solvers are set up for, and then with those of each solve.
  void prepare(const double* lower, const double* upper);
  void begin_solve(const double* lower, const double* upper);
  const Matrices& applied_to(const Matrices& matrices);
  bool damps_rows() const { return !held_rows_.empty(); }

  List<int> always, now;  // the fixed variables
  List<int> free_rows;

 private:
  void hold_variables(const Matrices& matrices);

  const nlp::Model& model_;
  const int variables_, rows_;
  List<int> inequalities_, held_rows_;
  Buffer<bool> is_held_;
  Buffer<double> jacobian_, hessian_, diagonal_, damping_;
  Matrices held_;
};

}  // namespace pfm::kkt
