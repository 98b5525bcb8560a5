// The user's NLP as Fatrop's stage-wise problem, in which a simple bound is a row too.
#pragma once

#include "kkt/placement.hpp"
#include "replaced/patched_recursion.hpp"

namespace pfm::patch {

// Thrown through Fatrop's loops, which have no other way out. An ending that the monitor already
// holds comes first.
struct Failure {
  pfm_status status;
};

inline void go_on_if(bool may) {
  if (!may) throw Failure{PFM_STOPPED};
}

class StagedNlp : public fatrop::Nlp<Ocp> {
 public:
  StagedNlp(nlp::Model& model, kkt::Placement& placement, const PatchedRecursion& recursion,
            nlp::Monitor& monitor, const nlp::Options& options);

  // Moves the request's guess inside its bounds.
  void read_guess(double push);
  // Takes the request's point and bounds, and the model's present scaling.
  void begin();

  // From the user's multipliers to the stages'. Carrying rows get zero.
  void read_multipliers(const double* from, double* to) const;
  bool only_carries(int row) const { return placement_.row_source[row] < 0; }
  double objective_scale() const { return objective_scale_; }
  const std::vector<double>& guess() const { return guess_; }
  void write_variables(const double* x, double* to) const;
  int places() const { return model_.rows() + model_.variables(); }

  // Fills in the request's values, multipliers and objective. Without x, those of the guess.
  void publish(const double* x, const double* multipliers);

  const fatrop::NlpDims& nlp_dims() const override { return dims_; }
  const fatrop::ProblemDims<Ocp>& problem_dims() const override { return recursion_.info().dims; }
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
  const double* in_users_order(const Vector& x);

  nlp::Model& model_;
  kkt::Placement& placement_;
  const riccati::Problem& problem_;
  const PatchedRecursion& recursion_;
  nlp::Monitor& monitor_;
  const nlp::Options& options_;
  const fatrop::NlpDims dims_;
  // A stage row is row_scale * (the place's value - target), less its slack.
  std::vector<double> guess_, target_, row_scale_, x_, multipliers_, entries_;
  double objective_scale_ = 1;
  bool has_begun_ = false;
};

}  // namespace pfm::patch
