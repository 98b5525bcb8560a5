// The problem that one phase of the loop works on. With w = (x, a) it is
//
//   minimise   F(w) - mu sum_b log(gap_b)
//   such that  c_i(x) + sum of the auxiliaries a of row i, each times +-1, = 0.
//
// c is the scaled row, less its bound if it is an equality. Each bound b has a gap = +-(w_j -
// bound) and a multiplier z.
//
// In the main phase F is the scaled objective, and the auxiliaries are the inequalities' slacks.
// Restoration gives every row two more, p and n >= 0, that take up its violation, and minimises
//
//   F = rho sum (p + n) + sqrt(mu) / 2 |(x - anchor) / max(1, |anchor|)|^2.
#pragma once

#include "ipm/options.hpp"

namespace pfm::ipm {

constexpr double kRho = 1000;

// A point, or a step from one.
struct PrimalDual {
  Buffer<double> w, y, gap, z;
};

struct Iterate : PrimalDual {
  Buffer<double> values;    // the model's rows and objective, in the user's units
  Buffer<double> residual;  // of each row
  double violation = 0;     // their sum of magnitudes
  double cost = 0, proximity = 0, log_gaps = 0, lone_gaps = 0;  // the parts of the barrier function
};

// How far the iterate that was last linearised is from optimal.
struct Errors {
  double primal = 0, dual = 0;
  double least_product = 0, largest_product = 0;  // of a gap and its multiplier
  double dual_unit = 1, product_unit = 1;         // above 1 where the multipliers are large
};

// One entry an auxiliary.
struct Auxiliaries {
  Buffer<int> row;
  Buffer<double> sign;
  int count = 0, slacks = 0;  // the slacks come first
};

// One entry a bound. `lone` is 1 if its variable has no other bound.
struct Bounds {
  Buffer<int> variable;
  Buffer<double> sign, value, lone;
  int count = 0;
};

class BarrierProblem {
 public:
  BarrierProblem(nlp::Model& model, nlp::Monitor& monitor, const Options& options,
                 bool is_restoration);

  PrimalDual make_step() const;
  Iterate make_iterate() const;
  void copy(const PrimalDual& from, PrimalDual& to) const;
  void copy(const Iterate& from, Iterate& to) const;

  // Takes the request's bounds, in the model's present scaling.
  void read_bounds();
  // The same, for restoration around this point.
  void relax_around(const double* x);

  bool is_restoration() const { return is_restoration_; }
  int variables() const { return variables_; }
  int rows() const { return rows_; }
  int size() const { return variables_ + auxiliaries_.count; }  // of w
  const Auxiliaries& auxiliaries() const { return auxiliaries_; }
  const Bounds& bounds() const { return bounds_; }
  // The widened bounds of x_j or of a slack, and the place that they come from.
  nlp::Interval interval_of(int j) const;
  int place_of(int j) const {
    return j < variables_ ? rows_ + j : auxiliaries_.row[j - variables_];
  }

  void find_gaps(Iterate& point) const;
  // to.w = from.w + size * step.w, with its gaps.
  void move(const Iterate& from, const PrimalDual& step, double size, Iterate& to) const;
  // Fills in the values at the point. Returns false if the solve has ended.
  bool evaluate(Iterate& point);
  // The same, where the point's model values are already there.
  void sum_up(Iterate& point) const;
  double barrier(const Iterate& point) const;

  // Finds the gradients and the errors at the point. Returns false if the solve has ended.
  bool linearise(const Iterate& point);
  // The same, but an invalid derivative only gives false.
  bool linearise_if_valid(const Iterate& point);
  const Errors& errors() const { return errors_; }
  double error(double for_mu) const;
  double final_error() const { return error(mu_target * model_.scale().objective); }
  double mean_error(const Iterate& point) const;
  const double* cost_gradient() const;                                        // of F by x
  const double* lagrangian_gradient() const { return lagrangian_gradient_; }  // by w, without z
  const double* proximity_weights() const { return proximity_weights_; }
  // The derivative of the barrier function along a step from the point that was last linearised.
  double slope(const Iterate& point, const PrimalDual& step) const;

  // A small pull on variables with one bound keeps the barrier from pushing them to infinity.
  double pull() const { return mu_target > 0 ? 0 : options_.kappa_d; }

  double mu = 0;
  double mu_target = 0;  // in the user's units

 private:
  void add_bounds(int j, nlp::Interval interval);
  void measure(const Iterate& point);

  nlp::Model& model_;
  nlp::Monitor& monitor_;
  const Options& options_;
  const bool is_restoration_;
  const int variables_, rows_, most_size_, most_bounds_;
  Auxiliaries auxiliaries_;
  Bounds bounds_;
  Buffer<int> fixed_variables_, free_rows_;
  int fixed_count_ = 0, free_count_ = 0;
  Buffer<double> targets_, anchor_, proximity_weights_, proximity_gradient_;
  Buffer<double> lagrangian_gradient_, dual_residual_;
  Errors errors_;
};

}  // namespace pfm::ipm
