// Starts a solve cold, as Fatrop does, or warm from the caller's multipliers.
//
// A warm start begins at the final barrier parameter, where a few Newton steps finish the solve if
// the active set hardly changes. If it does change, the bounds cut those steps short, and the
// iterate is then centred again for a larger mu.
#pragma once

#include "bridge/staged_nlp.hpp"
// After the basic headers, which it relies on.
#include <fatrop/ip_algorithm/ip_initializer.hpp>

namespace pfm::bridge {

class Initializer : public fatrop::IpInitializerBase {
 public:
  Initializer(std::shared_ptr<fatrop::IpInitializerBase> cold, IpData& data, const StagedNlp& nlp,
              const riccati::Problem& problem);

  // Null means a cold start.
  void use_multipliers(const double* multipliers) {
    multipliers_ = multipliers;
    timer_ = {};
  }
  const Timer& timer() const { return timer_; }

  // Call after each iteration. Returns whether it changed the iterate and mu.
  bool recentre_if_stuck(const pfm_log_row& last);

  void initialize() override;
  void register_options(fatrop::OptionRegistry& registry) override;
  void reset() override { cold_->reset(); }

 private:
  void complete_multipliers(Iterate& start);
  double distance_from_optimality(Iterate& start) const;
  void centre(Iterate& start, double mu_per_error);
  void set_patience(const int& steps) { patience_ = steps; }

  std::shared_ptr<fatrop::IpInitializerBase> cold_;
  IpData& data_;
  const StagedNlp& nlp_;
  const riccati::Problem& problem_;
  const double* multipliers_ = nullptr;
  Timer timer_;
  double cold_mu_ = 0;
  int patience_ = 3, short_steps_ = 0;
  bool is_eager_ = false;
  fatrop::VecRealAllocated x_, y_, slacks_, lower_multipliers_, upper_multipliers_;
};

}  // namespace pfm::bridge
