// The user's NLP as Fatrop's stage-wise problem.
//
// The model is only ever evaluated in the user's own variables. The copies and running sums that
// carry information between stages exist for the linear algebra alone: their rows are linear, start
// out satisfied, and so always have a zero residual.
#pragma once

#include "bridge/backend.hpp"
#include "bridge/monitor.hpp"
#include "evaluation/linear_map.hpp"
#include "evaluation/program.hpp"

namespace pfm::bridge {

class StagedNlp : public fatrop::Nlp<Ocp> {
 public:
  StagedNlp(const pfm_model& model, Backend& backend, Monitor& monitor);
  void register_options(fatrop::OptionRegistry& registry);

  // Takes the bounds and the guess. Then prepare() checks the model there and chooses the scaling.
  void begin(const pfm_solve& request);
  void prepare();

  // Between the user's multipliers and the stages'. Carrying rows get zero.
  void read_multipliers(const double* from, double* to) const;
  bool only_carries(int row) const { return row_source_[row] < 0; }
  double objective_scale() const { return objective_scale_; }
  double row_scale(int row) const { return row_scale_[row]; }
  const std::vector<double>& guess() const { return guess_; }
  void write_variables(const double* x, double* to) const;
  int user_variables() const { return variables_; }
  int user_rows() const { return rows_; }

  // Fills in the values, multipliers and objective of the request. Multipliers may be null.
  void write_result(const double* x, const double* multipliers, pfm_solve& request);
  int most_violated_row(const pfm_solve& request) const;
  void report(pfm_counters& counters) const;

  const fatrop::NlpDims& nlp_dims() const override { return dims_; }
  const fatrop::ProblemDims<Ocp>& problem_dims() const override { return backend_.info().dims; }
  int eval_lag_hess(const Info&, double objective_weight, const Vector& x, const Vector&,
                    const Vector& multipliers, Hessian& hessian) override;
  int eval_constr_jac(const Info&, const Vector& x, const Vector&, Jacobian& jacobian) override;
  int eval_constraint_violation(const Info&, const Vector& x, const Vector& slacks,
                                Vector& residuals) override;
  int eval_objective_gradient(const Info&, double objective_weight, const Vector& x, const Vector&,
                              Vector& gradient, Vector& slack_gradient) override;
  int eval_objective(const Info&, double objective_weight, const Vector& x, const Vector&,
                     double& objective) override;
  int get_bounds(const Info&, Vector& lower, Vector& upper) override;
  int get_initial_primal(const Info&, Vector& x) override;
  void get_primal_damping(const Info&, Vector& damping) override { damping = 0.0; }
  void apply_jacobian_s_transpose(const Info&, const Vector& multipliers, double alpha,
                                  const Vector& y, Vector& out) override;
  void apply_retraction(const Info&, const Vector& x, const Vector& step, double alpha,
                        Vector& next) override;

 private:
  void move_to(const double* x);
  void run(int event);
  void evaluate_values();
  void evaluate_derivatives();
  void write_jacobian(double* values);
  void write_gradient(double* gradient);
  double value_of(int source) const;

  // scaling.cpp
  void choose_scaling();
  void measure_rows();

  void set_bound_push(const double& push) { bound_push_ = push; }
  void set_bound_fraction(const double& fraction) { bound_fraction_ = fraction; }
  void set_scaling(const bool& scaling) { scaling_ = scaling; }

  Backend& backend_;
  const riccati::Problem& problem_;
  Monitor& monitor_;
  const fatrop::NlpDims dims_;
  const int variables_, rows_;
  double* const memory_;
  const bool uses_callback_;
  evaluation::Program program_;
  const evaluation::LinearMap value_map_, jacobian_map_, gradient_map_, hessian_map_;
  const std::vector<int> variable_source_, variable_owner_, row_source_;
  const std::vector<double> base_scale_;

  double bound_push_ = 1e-2, bound_fraction_ = 1e-2;
  bool scaling_ = true;

  const pfm_solve* request_ = nullptr;
  std::vector<double> guess_, values_, target_, row_scale_, extra_scale_, row_size_, scratch_;
  double objective_scale_ = 1;
  bool rows_are_scaled_ = false, has_values_ = false, has_derivatives_ = false;
  Timer objective_timer_, constraints_timer_, gradient_timer_, jacobian_timer_, hessian_timer_;
};

}  // namespace pfm::bridge
