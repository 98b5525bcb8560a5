// Starts a solve cold, as Fatrop does, or warm from the caller's multipliers.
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
  void use_multipliers(const double* multipliers) { multipliers_ = multipliers; }

  void initialize() override;
  void register_options(fatrop::OptionRegistry& registry) override;
  void reset() override { cold_->reset(); }

 private:
  void complete_multipliers(Iterate& start);
  double centre_slacks(Iterate& start);
  void set_mu_factor(const double& factor) { mu_factor_ = factor; }

  std::shared_ptr<fatrop::IpInitializerBase> cold_;
  IpData& data_;
  const StagedNlp& nlp_;
  const riccati::Problem& problem_;
  const double* multipliers_ = nullptr;
  double mu_factor_ = 1e-4;
  fatrop::VecRealAllocated x_, y_, slacks_, lower_multipliers_, upper_multipliers_;
};

}  // namespace pfm::bridge
