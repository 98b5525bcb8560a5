// How a solution answers a small change in its optimality conditions:
//
//   [ H   J'   I  ] [ dx ]     [ r_x ]
//   [ J  -Dg      ] [ dy ] = - [ r_g ]      (r_g, r_z) has an entry for each place,
//   [ I       -Dz ] [ dz ]     [ r_z ]      and so has (dy, dz).
//
// D is 0 where a bound is active and infinite where it is not. What is factored is the barrier's
// matrix, with D = gap / multiplier; a solve is then refined towards those limits. For a smoothed
// solution, and where a bound is neither one nor the other, the barrier's D stands.
#pragma once

#include "ipm/options.hpp"
#include "nlp/scaling.hpp"
#include "sensitivity/solution.hpp"

namespace pfm::sensitivity {

class Response {
 public:
  Response(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor,
           const ipm::Options& options);

  Finding linearise(const Solution& solution, bool is_at_hand);
  // In the user's units. Returns whether the system has a solution.
  bool solve(const double* by_variable, const double* by_place, double* dx, double* multipliers);

  // How much of a place's response is to its lower bound, and not its upper one.
  double lower_share(int place) const { return lower_share_[place]; }

  Buffer<double> x, weights;  // with the lifted variables, and their rows' multipliers

 private:
  enum Role : char { kInactive, kSoft, kActive };

  bool evaluate(const Solution& solution, bool is_at_hand);
  bool is_solution(const Solution& solution);
  double fitted_mu(const Solution& solution) const;
  void read_barrier(const Solution& solution, double mu);
  bool factor(Finding& finding);
  bool is_at_stiff_kink(int place, double closed, double curvature) const;
  void assign_roles(Finding& finding);
  double find_residual(const double* by_variable, const double* by_place, const double* dx,
                       double* multipliers);
  double value_of(int place) const {
    return place < rows_ ? model_.values()[place] : x[place - rows_];
  }
  double unit_of(int place) const { return place < rows_ ? model_.scale().rows[place] : 1; }

  nlp::Model& model_;
  kkt::System& system_;
  nlp::Monitor& monitor_;
  const ipm::Options& options_;
  nlp::Scaler scaler_;
  const int variables_, rows_;
  pfm_solve request_{};
  double least_curvature_ = 0;  // on the Hessian's diagonal, but for zeros
  // For each place, in the model's scaling. The gap is the nearer one, and negative if it is the
  // lower.
  Buffer<Role> roles_;
  Buffer<double> stiffness_, force_, gap_, lower_share_;
  Buffer<double> y_, diagonal_, damping_, residual_x_, residual_y_, step_x_, step_y_;
};

}  // namespace pfm::sensitivity
