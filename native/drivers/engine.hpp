// Solves an NLP with any bounds, in the user's own terms: it hides the lifted variables and their
// rows, and the change of sign that maximises. pyfatrop_mu.h describes the methods.
#pragma once

#include "drivers/fleet.hpp"

namespace pfm::drivers {

ipm::Horizon horizon_of(const pfm_horizon& given);

class Engine final : private nlp::Caller {
 public:
  explicit Engine(std::shared_ptr<Blueprint> shared);

  int prepare(const double* lower, const double* upper, Fleet::Effort effort);
  int solve(pfm_solve& request);
  int differentiate(pfm_derivative& request, std::shared_ptr<const nlp::Functions> products);
  int prepare_step(pfm_step& step);
  int feedback(const double* state, double* control);
  void read_plan(double* values, double* multipliers) const;

  const std::shared_ptr<Blueprint> blueprint;
  HeapArena arena;
  double* const memory;
  Fleet fleet;

 private:
  int answer(int event) override;
  void widen(const double* own, double factor, double* whole) const;
  void narrow(const double* whole, double factor, double* own) const;
  int own_place(int place) const;
  void publish();
  void report_ending(const pfm_solve& whole, pfm_solve& request) const;
  Fleet::Range take_bounds(const double* lower, const double* upper);
  bool take_parameters(const double* parameters);

  const nlp::Functions& functions_;
  const int own_rows_, own_variables_, places_;
  const double sense_;
  // With the lifted places, and as the driver minimises. They are those of the last request.
  Reals lower_, upper_, values_, multipliers_, inputs_, outputs_;
  std::vector<pfm_log_row> log_;
  pfm_solve whole_{}, *request_ = nullptr;
  Reals plan_values_, plan_multipliers_;  // of the real-time iterations, which solves leave alone
  ipm::RealTime* real_time_ = nullptr;    // if it is prepared
  pfm_callback callback_ = nullptr;
  bool is_ready_ = false;  // for the bounds that it has
  bool driver_is_at_point_ = false;
};

}  // namespace pfm::drivers
