// The user's functions and their derivatives, in the user's own variables and rows.
//
// Values are in the user's units. Derivatives are those of the scaled problem. Only the results at
// the latest point are kept.
#pragma once

#include "evaluation/linear_map.hpp"
#include "evaluation/program.hpp"
#include "nlp/monitor.hpp"
#include "nlp/quasi_newton.hpp"
#include "nlp/sparsity.hpp"

namespace pfm::nlp {

// The factors on the rows and the objective. They are powers of two, which change no digits.
struct Scale {
  std::vector<double> rows;
  double objective = 1;
  bool touches_rows = false;
};

class Model {
 public:
  Model(const pfm_model& model, Monitor& monitor);

  int variables() const { return variables_; }
  int rows() const { return rows_; }
  const Sparsity& jacobian_sparsity() const { return jacobian_sparsity_; }
  const Sparsity& hessian_sparsity() const { return hessian_sparsity_; }
  int hessian_size() const { return variables_ + hessian_sparsity_.size(); }

  // Forgets the last solve, and takes the parameters that are now in memory.
  bool begin();
  const Scale& scale() const { return scale_; }
  void set_scale(const Scale& scale);

  // These return false only if the caller's own code ends the solve.
  bool evaluate_values(const double* x);
  bool evaluate_derivatives(const double* x);
  // These also end it at an invalid number.
  bool check_values(const double* x);
  bool check_derivatives(const double* x);
  bool evaluate_hessian(const double* x, double objective_weight, const double* multipliers);

  const double* values() const { return values_; }  // the rows, then the objective
  const double* jacobian() const { return jacobian_; }
  const double* gradient() const { return gradient_; }
  const double* hessian() const { return hessian_; }  // the diagonal, then the entries above it
  // Each grows whenever the numbers change.
  std::int64_t jacobian_version() const { return jacobian_version_; }
  std::int64_t hessian_version() const { return hessian_version_; }

  void report(pfm_counters& counters) const;

 private:
  void move_to(const double* x);
  bool run(int event);

  Monitor& monitor_;
  const int variables_, rows_;
  double* const memory_;
  const bool uses_callback_;
  const Sparsity jacobian_sparsity_, hessian_sparsity_;
  evaluation::Program program_;
  const evaluation::LinearMap row_map_, objective_map_, jacobian_map_, gradient_map_, hessian_map_;
  QuasiNewton quasi_newton_;

  Scale scale_;
  Buffer<double> values_, jacobian_, gradient_, hessian_;
  bool has_values_ = false, has_run_derivatives_ = false, has_derivatives_ = false;
  std::int64_t jacobian_version_ = 0, hessian_version_ = 0;
  Timer objective_timer_, constraints_timer_, gradient_timer_, jacobian_timer_, hessian_timer_;
};

}  // namespace pfm::nlp
