// Fills memory at an event: by kernels, by CasADi's functions, or else by the caller.
#pragma once

#include <optional>

#include "evaluation/runner.hpp"
#include "model/functions.hpp"

namespace pfm::nlp {

class Evaluator final : public evaluation::Source, evaluation::Host {
 public:
  Evaluator(Arena& arena, const Functions& functions, double* memory, Monitor& monitor);

  // After a failure, the monitor knows if the solve must also end.
  bool run(int event) override;

 private:
  bool call_back(int event) override;
  bool evaluate(const Call& call);

  const Functions& functions_;
  double* const memory_;
  Monitor& monitor_;
  std::optional<evaluation::Runner> runner_;
  std::vector<const Call*> call_at_;  // each event
  // CasADi's work space.
  std::vector<const double*> arguments_;
  std::vector<double*> results_;
  std::vector<long long> integers_;
  Reals reals_;
};

}  // namespace pfm::nlp
