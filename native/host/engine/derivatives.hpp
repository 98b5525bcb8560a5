// Forward and adjoint derivatives, from the response of the optimality conditions and from the
// products that say how the parameters move those.
#pragma once

#include "control/driver.hpp"
#include "model/evaluator.hpp"

namespace pfm::engine {

// A direction's inputs and outputs are as in pfm_derivative, but count the lifted places too.
class Derivatives {
 public:
  Derivatives(const nlp::Functions& functions, const double* memory, double sense,
              control::LoopDriver& driver, nlp::Monitor& monitor);

  // After each linearisation of the driver's response, which may be the same as before.
  void begin(std::shared_ptr<const nlp::Functions> products, bool is_new);
  // These return whether the optimality conditions can follow the direction.
  bool forward(const double* inputs, double* outputs, bool wants_parameter_multipliers);
  bool adjoint(const double* outputs, double* inputs);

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

  const double* const memory_;
  const double sense_;
  nlp::Model& model_;
  nlp::Monitor& monitor_;
  const int variables_, rows_, places_, parameters_;
  const std::shared_ptr<const nlp::Jacobian> whole_;  // the free rows have derivatives too
  sensitivity::Response& response_;
  std::optional<Products> products_;
  double objective_change_ = 0;
  bool has_jacobian_ = false, has_products_ = false;
  Reals jacobian_, by_variable_, by_place_, dx_, multipliers_, dp_;
};

}  // namespace pfm::engine
