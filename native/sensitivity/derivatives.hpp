// Forward and adjoint derivatives, from the response of the optimality conditions and from the
// products that say how the parameters move those.
#pragma once

#include "nlp/evaluator.hpp"
#include "sensitivity/differentiator.hpp"
#include "sensitivity/response.hpp"

namespace pfm::sensitivity {

class Derivatives final : public Differentiator {
 public:
  Derivatives(const nlp::HostedInstance& instance, nlp::Model& model, kkt::System& system,
              nlp::Monitor& monitor, const ipm::Options& options);

  // A solve is about to overwrite the factorisation.
  void forget() { is_linearised_ = false; }

  Finding linearise(const Solution& solution, bool is_at_hand,
                    std::shared_ptr<const nlp::Functions> products) override;
  bool forward(const double* inputs, double* outputs, bool wants_parameter_multipliers) override;
  bool adjoint(const double* outputs, double* inputs) override;

 private:
  struct Products {
    Products(std::shared_ptr<const nlp::Functions> given, nlp::Monitor& monitor);
    const std::shared_ptr<const nlp::Functions> functions;
    HeapArena arena;
    double* const memory;
    nlp::Evaluator evaluator;
    bool is_at_point = false;
  };

  // See evaluation/sweep.hpp. A null part of the direction is zero.
  const double* multiply(const double* dx, const double* of_rows, double of_objective,
                         const double* dp);
  void start_right_side(const double* dp);
  const double* whole_jacobian();

  const nlp::HostedInstance instance_;
  nlp::Model& model_;
  nlp::Monitor& monitor_;
  const int variables_, rows_, places_, parameters_;
  const std::shared_ptr<const nlp::Jacobian> whole_;  // the free rows have derivatives too
  Response response_;
  std::optional<Products> products_;
  Finding finding_;
  double mu_ = 0, objective_change_ = 0;
  bool is_linearised_ = false, has_jacobian_ = false, has_products_ = false;
  Reals jacobian_, by_variable_, by_place_, dx_, multipliers_, dp_;
};

}  // namespace pfm::sensitivity
