// A primal-dual interior-point method with a filter line search, after Wächter and Biegler,
// Math. Program. 106 (2006). loop.cpp has the outline; start there.
//
// It throws nothing, allocates nothing after construction and has no global state.
#pragma once

#include "ipm/phase.hpp"
#include "ipm/restarts.hpp"
#include "nlp/judge.hpp"
#include "nlp/warm_start.hpp"

namespace pfm::ipm {

class Loop {
 public:
  // The arguments must outlive the loop.
  Loop(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor, const Options& options);

  // A solve is start(), advance() for as long as these return true, and finish().
  bool start(pfm_solve& request);
  bool advance();
  void finish();

 private:
  Phase& phase() { return is_restoring_ ? restoration_ : main_; }
  double least_mu() const;

  // loop.cpp
  bool change_course();
  bool take_step();
  bool recover_from_failure(Outcome outcome);
  bool conclude_iteration();
  void publish();

  // ending.cpp
  bool is_acceptable() const;
  void check_convergence();
  void ask_judge(pfm_status status, bool is_final);
  bool conclude_without_variables();
  bool give_up(nlp::Ending ending);
  bool adopt_new_scale();

  // start.cpp
  bool unscale_mu_target();
  bool read_guess();
  bool start_cold();
  bool start_warm();
  bool centre(double mu);
  bool centre_again();
  bool estimate_multipliers(double limit);
  bool tame_multipliers();

  // restoration.cpp
  bool enter_restoration();
  void fit_relaxation();
  bool can_leave_restoration();
  bool leave_restoration();
  bool conclude_restoration(bool is_stationary);

  nlp::Model& model_;
  kkt::System& system_;
  nlp::Monitor& monitor_;
  const Options& options_;
  const int variables_, rows_;
  nlp::Scaler scaler_;
  nlp::Judge judge_;
  nlp::WarmStartWatch warm_start_;
  Restarts restarts_;
  Phase main_, restoration_;
  Buffer<double> net_multipliers_;  // of the bounds on each w_j, positive at an upper one

  // The best iterate that would have served, in case the solve fails after it.
  Iterate fallback_;
  double fallback_error_ = 0, last_objective_ = 0;

  pfm_log_row last_step_{};
  int iteration_ = 0, acceptable_iterations_ = 0, filters_cleared_ = 0;
  bool has_started_ = false, is_restoring_ = false, has_refitted_ = false,
       has_started_afresh_ = false;
  double violation_to_beat_ = 0, started_ = 0;
  Timer initialisation_;
};

}  // namespace pfm::ipm
