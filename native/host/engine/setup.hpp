// What the engines of one solver share, from any thread.
#pragma once

#include "control/controller.hpp"
#include "engine/addons.hpp"
#include "engine/arrangement.hpp"

namespace pfm::engine {

class SharedSetup {
 public:
  SharedSetup(std::shared_ptr<const nlp::Functions> given, const pfm_settings& settings);

  std::shared_ptr<const Arrangement> arrange(const Ints& kinds);
  bool needs_stages() const;
  control::Rates rates() const { return {previous_control_, first_rates_, later_rates_}; }
  // For the drivers that are specialised from now on.
  void offer(Span<riccati::SpecialKernels> kernels);
  void specialise(control::Driver& driver);

  const std::shared_ptr<const nlp::Functions> functions;
  const pfm_method method;
  const double sense;
  Wishes wishes;
  GivenOptions given_options;
  ipm::Options options;
  Ints is_slack;
  Ints initial_state;     // its places, if the model names them
  Ints bounded_variable;  // for each place, the one variable that its bounds limit, or else -1

 private:
  const int previous_control_;
  Ints first_rates_, later_rates_;
  std::map<Ints, std::weak_ptr<const Arrangement>> arrangements_;
  std::vector<riccati::SpecialKernels> offered_;
  int arranged_ = 0;
};

}  // namespace pfm::engine
