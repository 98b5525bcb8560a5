// Derivatives of a solution by its parameters and bounds.
//
// A direction's inputs and outputs are as in pfm_derivative, but count the lifted places too.
#pragma once

#include "nlp/functions.hpp"
#include "sensitivity/solution.hpp"

namespace pfm::sensitivity {

class Differentiator {
 public:
  // `is_at_hand` if the last solve or linearisation was at this very point.
  virtual Finding linearise(const Solution& solution, bool is_at_hand,
                            std::shared_ptr<const nlp::Functions> products) = 0;
  // These return whether the optimality conditions can follow the direction.
  virtual bool forward(const double* inputs, double* outputs, bool wants_parameter_multipliers) = 0;
  virtual bool adjoint(const double* outputs, double* inputs) = 0;

 protected:
  ~Differentiator() = default;
};

}  // namespace pfm::sensitivity
