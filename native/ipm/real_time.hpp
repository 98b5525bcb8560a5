// Real-time iterations: one linearisation of the plan for each measurement, after Zanelli,
// Quirynen, Jerez and Diehl (IFAC 2017).
//
// prepare() linearises, and improves the plan for the predicted state; see quadratic.hpp.
// feedback() adds the response to the measured state, from one solve with the last factorisation.
#pragma once

#include "ipm/horizon.hpp"
#include "ipm/quadratic.hpp"

namespace pfm::ipm {

class RealTime {
 public:
  // The horizon's lists must outlive it.
  RealTime(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor, const Options& options,
           const Horizon& horizon);

  // Something else is about to use the model or the factorisation.
  void forget();
  bool is_prepared() const { return is_prepared_; }

  // The plan is the request's values and multipliers, and must outlive the next call. Fills in how
  // it ended, and counts the steps in its log_size.
  void prepare(pfm_solve& plan, int most_steps);
  // Returns false, with the plan's own controls, if the response is not finite.
  bool feedback(const double* state, double* control);
  // Brings the last feedback into the plan, which can wait until the controls are on their way.
  void update_plan();
  // The plan's first controls, inside their bounds.
  void read_control(double* control) const;

 private:
  // A matrix entry in the column of a state or of a control.
  struct Entry {
    int column, other, index;
  };

  void find_entries();
  void find_control_limits();
  void hold_controls();
  double planned(int place) const {
    return quadratic_.x[place - rows_] + quadratic_.dx[place - rows_];
  }

  nlp::Model& model_;
  kkt::System& system_;
  nlp::Monitor& monitor_;
  const Horizon horizon_;
  const int variables_, rows_;
  Quadratic quadratic_;
  List<Entry> in_rows_, in_hessian_, control_rows_;
  List<int> next_states_;  // the places that a shift makes the initial state
  Buffer<double> gradient_, residual_, response_x_, response_y_, mend_x_, mend_y_;
  Buffer<double> state_, control_, control_lower_, control_upper_;
  pfm_solve* plan_ = nullptr;
  double trust_ = 1;
  bool is_prepared_ = false, is_continuing_ = false, has_response_ = false;
};

}  // namespace pfm::ipm
