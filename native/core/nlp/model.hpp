// The user's functions and their derivatives, in the user's own variables and rows.
//
// Values are in the user's units. Derivatives are those of the scaled problem. Only the results at
// the latest point are kept.
#pragma once

#include "nlp/monitor.hpp"
#include "nlp/tables.hpp"
#include "support/simd.hpp"

namespace pfm::nlp {

// The factors on the rows and the objective. They are powers of two, which change no digits.
struct Scale {
  Scale(Arena& arena, int row_count);
  Scale(const Scale&) = delete;
  void copy(const Scale& other);

  List<double> rows;
  double objective = 1;
  bool touches_rows = false;
};

class Model {
 public:
  Model(Arena& arena, const Instance& instance, evaluation::Source& source, Monitor& monitor);

  // For all that works on this model.
  Arena& arena() const { return arena_; }
  int variables() const { return variables_; }
  int rows() const { return rows_; }
  // The variables and rows without the lifted ones, which come last; see Tables.
  int own_variables() const { return variables_ - tables_.lifted; }
  int own_rows() const { return rows_ - tables_.lifted; }
  const Sparsity& jacobian_sparsity() const { return jacobian_sparsity_; }
  const Sparsity& hessian_sparsity() const { return hessian_sparsity_; }
  int hessian_size() const { return variables_ + hessian_sparsity_.size(); }

  // An inequality's bounds as the solver sees them, in that scaling.
  Interval widened(int place, double scale, const Options& options) const;

  // Forgets the last solve, and takes the parameters that are now in memory.
  bool begin();
  // Only takes the parameters, and keeps the scaling and what has been learnt.
  bool renew();
  const Scale& scale() const { return scale_; }
  void set_scale(const Scale& scale);

  // These return false only if the solve is aborted.
  bool evaluate_values(const double* x);
  bool evaluate_derivatives(const double* x);
  // These also end it at an invalid number.
  bool check_values(const double* x);
  bool check_derivatives(const double* x);
  bool evaluate_hessian(const double* x, double objective_weight, const double* multipliers);

  // Minus the gradient of the Lagrangian by the parameters, or NaN. The multipliers are in the
  // user's units.
  void find_parameter_multipliers(const double* x, const double* multipliers, double* out);

  // Copies the lifted variables of the latest point into x.
  void complete_point(double* x) const;
  // Adds J' y to the gradient, after giving the lifted rows the multipliers that cancel its entries
  // for the lifted variables.
  void add_row_gradients(double* y, double* gradient) const;

  const double* values() const { return values_; }  // the rows, then the objective
  const double* jacobian() const { return jacobian_; }
  const double* gradient() const { return gradient_; }
  const double* hessian() const { return hessian_; }  // the diagonal, then the entries above it
  // Each grows whenever the numbers change.
  std::int64_t jacobian_version() const { return jacobian_version_; }
  std::int64_t hessian_version() const { return hessian_version_; }

  void report(pfm_counters& counters) const;

 private:
  // These read what those of a lower order have left in memory.
  bool has_kernels() const { return !tables_.kernels.kernels.empty(); }
  void move_to(const double* x);
  void follow_chains();
  bool run(int event);

  Arena& arena_;
  Monitor& monitor_;
  const int variables_, rows_;
  double* const memory_;
  const Tables& tables_;
  const Sparsity &jacobian_sparsity_, &hessian_sparsity_;
  const evaluation::LinearMap& jacobian_map_;
  const double sense_;
  const Span<int> is_slack_;
  evaluation::Source& source_;
  QuasiNewton quasi_newton_;

  Scale scale_;
  Buffer<double> values_, jacobian_, gradient_, hessian_;
  bool has_values_ = false, has_run_derivatives_ = false, has_derivatives_ = false;
  bool has_lifted_ = false, is_prepared_ = false, has_failed_ = false;
  std::int64_t jacobian_version_ = 0, hessian_version_ = 0;
  Timer objective_timer_, constraints_timer_, gradient_timer_, jacobian_timer_, hessian_timer_;
};

}  // namespace pfm::nlp
