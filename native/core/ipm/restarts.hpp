// Looks elsewhere before a problem is called infeasible.
//
// A stationary point of the violation may be a saddle, or one of many local minima. So a cold solve
// starts again some way off. If that fails too, the least violated stationary point is the result.
#pragma once

#include "ipm/options.hpp"

namespace pfm::ipm {

class Restarts {
 public:
  Restarts(nlp::Model& model, nlp::Monitor& monitor, const Options& options);

  void begin(bool is_warm);
  // The request holds a stationary point. Returns whether to start again, from the x written.
  bool propose(int iteration, double* x);
  // Whether a new start has taken too long, and has not even found a feasible point.
  bool is_overdue(int iteration, double violation);
  // Puts the best stationary point back in the request, unless the solve has found better.
  void conclude();

 private:
  double violation() const;
  bool is_defined_at(const double* x);

  nlp::Model& model_;
  nlp::Monitor& monitor_;
  const Options& options_;
  const int places_;
  Buffer<double> values_, multipliers_;
  double objective_ = 0, violation_ = 0, last_iteration_ = 0;
  int made_ = 0;
  bool is_allowed_ = false;
};

}  // namespace pfm::ipm
