// Decides, in the user's units, whether a point that solves the scaled problem is a solution.
//
// It reads the point from the request, so the loop publishes its iterate first.
#pragma once

#include "nlp/scaling.hpp"

namespace pfm::nlp {

enum class Ruling {
  kAccept,
  kRescaled,  // go on, with the new factors
  kGoOn,      // with the barrier parameter times mu_factor()
  kReject     // the limits are out of reach
};

class Judge {
 public:
  Judge(Model& model, Scaler& scaler, Monitor& monitor, const Options& options);

  void begin();
  // With `is_final`, the loop can take no further step with this scaling and mu. With `is_content`,
  // it has stopped gaining, so the limits are enough.
  // The products may exceed their limit by `mu_target`.
  Ruling rule(bool is_final, bool is_content, double mu_target = 0);
  double mu_factor() const { return mu_factor_; }

  // Fills in how the solve ended, and the residuals of its last point.
  void conclude();

 private:
  pfm_residuals measure();
  bool is_stationary_but_for_rounding();
  int most_violated_row() const;
  void tidy_point();

  Model& model_;
  Scaler& scaler_;
  Monitor& monitor_;
  const Options& options_;
  Buffer<double> stationarity_, allowed_, weights_;
  double unexcused_violation_ = 0;  // beyond the widening of the bounds
  double least_excess_ = 0, mu_factor_ = 1;
  int stalls_ = 0;
  bool has_accepted_ = false;
};

}  // namespace pfm::nlp
