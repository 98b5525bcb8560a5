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

  // The plan is the request's values and multipliers, and must outlive the next call. Fills in how
  // it ended, and counts the steps in its log_size. It goes on if nothing else has used the
  // factorisation since the last call.
  void prepare(pfm_solve& plan, int most_steps, Quadratic::Course& course, bool goes_on);
  // Returns false, and changes nothing, if the response is not finite or the controls' bounds
  // cross.
  bool feedback(const double* state, double* control);
  // Brings the last feedback into the plan, which can wait until the controls are on their way.
  void update_plan();

  // From the controls' own bounds, and from the rows that have one control and nothing else.
  // Returns false if those bounds cross.
  bool limit_controls(const pfm_solve& plan);
  bool has_control_rows() const { return !control_rows_.empty(); }
  // In place of a preparation, for those rows. It moves the model.
  void measure_control_rows(pfm_solve& plan);
  // The plan's first controls, inside their limits.
  void read_control(const pfm_solve& plan, double* control);

 private:
  // A matrix entry in the column of a state or of a control.
  struct Entry {
    int column, other, index;
  };

  void find_entries();
  void move_to(pfm_solve& plan);
  void fit_control_rows();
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
  Buffer<double> state_, control_, control_lower_, control_upper_, row_slope_, row_offset_;
  pfm_solve* plan_ = nullptr;
  double trust_ = 1;
  bool has_response_ = false;
};

}  // namespace pfm::ipm
