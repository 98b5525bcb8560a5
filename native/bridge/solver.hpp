// Fatrop's interior-point method, assembled around our backend, model and monitor.
#pragma once

#include <string>

#include "bridge/initializer.hpp"
#include "bridge/phase.hpp"

namespace pfm::bridge {

class Solver {
 public:
  Solver(const pfm_structure& structure, const pfm_model& model);

  const std::string& option_names() const { return option_names_; }
  const Backend& backend() const { return backend_; }
  void set_option(const std::string& name, double value);
  void solve(pfm_solve& request);
  void sensitivity(pfm_ints rows, pfm_callback callback, double* out);

 private:
  class Restoration;

  void assemble();
  std::shared_ptr<Restoration> assemble_restoration();
  Stop optimise(pfm_solve& request);
  Stop explain_failure();

  Backend backend_;
  Progress progress_;
  fatrop::OptionRegistry options_;
  std::string option_names_;
  std::shared_ptr<StagedNlp> nlp_;
  std::shared_ptr<fatrop::Nlp<Ocp>> relaxed_nlp_;
  std::shared_ptr<IpData> data_, restoration_data_;
  std::shared_ptr<fatrop::PdSolverOrig<Ocp>> linear_solver_;
  std::shared_ptr<fatrop::IpEqMultInitializer<Ocp>> least_squares_multipliers_;
  std::shared_ptr<Initializer> initializer_;
  std::shared_ptr<Phase> main_phase_, restoration_phase_;
  std::shared_ptr<fatrop::IpConvergenceCheckResto<Ocp>> restoration_convergence_;
  std::shared_ptr<Restoration> restoration_;
  std::unique_ptr<fatrop::IpAlgorithm<Ocp>> algorithm_;
  bool has_started_ = false, has_solution_ = false;
};

}  // namespace pfm::bridge
