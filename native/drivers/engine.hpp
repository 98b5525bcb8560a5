// Solves an NLP with any bounds, in the user's own terms: it hides the lifted variables and their
// rows, and the change of sign that maximises. pyfatrop_mu.h describes the methods.
#pragma once

#include "drivers/fleet.hpp"

namespace pfm::drivers {

class Engine final : private nlp::Caller {
 public:
  explicit Engine(std::shared_ptr<Blueprint> shared);

  int prepare(const double* lower, const double* upper, Fleet::Effort effort);
  int solve(pfm_solve& request);
  int differentiate(pfm_derivative& request, std::shared_ptr<const nlp::Functions> products);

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
  bool take_parameters(const double* parameters);

  const nlp::Functions& functions_;
  const int own_rows_, own_variables_, places_;
  const double sense_;
  // With the lifted places, and as the driver minimises. They are those of the last request.
  Reals lower_, upper_, values_, multipliers_, inputs_, outputs_;
  std::vector<pfm_log_row> log_;
  pfm_solve whole_{}, *request_ = nullptr;
  pfm_callback callback_ = nullptr;
  bool driver_is_at_point_ = false;
};

}  // namespace pfm::drivers
