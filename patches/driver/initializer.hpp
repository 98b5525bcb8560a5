// Starts a solve cold, as Fatrop does, or warm from the caller's multipliers.
#pragma once

#include "driver/staged_nlp.hpp"
#include "nlp/warm_start.hpp"
// After the basic headers, which it relies on.
#include <fatrop/ip_algorithm/ip_initializer.hpp>

namespace pfm::patch {

class Initializer : public fatrop::IpInitializerBase {
 public:
  Initializer(std::shared_ptr<fatrop::IpInitializerBase> cold, IpData& data, const StagedNlp& nlp,
              const riccati::Problem& problem, const nlp::Options& options);

  // Null means a cold start.
  void use_multipliers(const double* multipliers) { multipliers_ = multipliers; }

  // Call after each iteration. Returns whether it changed the iterate and mu.
  bool recentre_if_stuck(const pfm_log_row& last);

  void initialize() override;
  void register_options(fatrop::OptionRegistry& registry) override {
    cold_->register_options(registry);
  }
  void reset() override { cold_->reset(); }

  Timer timer;

 private:
  void complete_multipliers(Iterate& start);
  double distance_from_optimality(Iterate& start) const;
  void centre(Iterate& start, double mu_per_error);

  std::shared_ptr<fatrop::IpInitializerBase> cold_;
  IpData& data_;
  const StagedNlp& nlp_;
  const riccati::Problem& problem_;
  const nlp::Options& options_;
  const double* multipliers_ = nullptr;
  double cold_mu_ = 0;
  nlp::WarmStartWatch watch_;
  fatrop::VecRealAllocated x_, y_, slacks_, lower_multipliers_, upper_multipliers_;
};

}  // namespace pfm::patch
