// The search direction: a Newton step on the barrier problem's optimality conditions.
//
// With Sigma = z / gap, each bound multiplier and each auxiliary is eliminated by its own equation,
//
//   dz = (mu - z dgap) / gap - z,       da = -(r_a + sign dy) / (Sigma_a + delta_w),
//
// which leaves the system of kkt/solver.hpp, with d = Sigma_x + delta_w and, for each row,
// D = delta_c + the sum of its auxiliaries' 1 / (Sigma_a + delta_w). delta_w grows until the
// inertia is right, and delta_c comes in when the rows are dependent.
#pragma once

#include "ipm/barrier_problem.hpp"

namespace pfm::ipm {

class Newton {
 public:
  Newton(BarrierProblem& problem, nlp::Model& model, kkt::System& system, nlp::Monitor& monitor,
         const Options& options);

  void forget();
  void forget_regularisation();
  // For the point that was last linearised. Returns false if no regularisation gives a step, or if
  // the solve has ended.
  bool find_step(const Iterate& point, double mu, PrimalDual& step);
  // The step for the problem's mu, from the same factorisation. It may make up for what the given
  // step does to the products at second order.
  void aim_again(const Iterate& point, bool corrects, PrimalDual& step);
  // The step for other residuals of the rows, from the same factorisation.
  void correct_step(const Iterate& point, const double* residual, PrimalDual& step);
  // Sets y to make the point as nearly stationary as it can be, unless y then passes `limit`, and
  // returns whether it did. The point must be linearised with y = 0.
  bool estimate_multipliers(Iterate& point, double limit, PrimalDual& scratch);

  double primal_regularisation() const { return delta_w_; }
  double dual_regularisation() const { return delta_c_; }

  Timer timer;

 private:
  void assemble(const Iterate& point);
  kkt::Matrices regularise(bool has_hessian);
  void reduce_rows(const double* residual);
  void recover(const Iterate& point, PrimalDual& step) const;
  bool raise_primal_regularisation();
  kkt::Vector right_side() const { return {gradient_, rows_}; }

  BarrierProblem& problem_;
  nlp::Model& model_;
  kkt::System& system_;
  nlp::Monitor& monitor_;
  const Options& options_;
  Buffer<double> curvature_, gradient_;  // by w: Sigma, and that of the barrier Lagrangian
  Buffer<double> diagonal_;              // d, and then each auxiliary's 1 / (Sigma + delta_w)
  Buffer<double> damping_, rows_, inverse_gap_;
  Buffer<double> aim_;  // for each product of a gap and its multiplier
  double delta_w_ = 0, delta_c_ = 0, last_delta_w_ = 0;
  int singular_iterations_ = 0, regularised_iterations_ = 0, falling_iterations_ = 0;  // in a row
};

}  // namespace pfm::ipm
