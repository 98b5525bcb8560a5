// Fatrop's interior-point method, assembled around the patched recursion, the model and the judge.
#pragma once

#include "bridge/initializer.hpp"
#include "bridge/phase.hpp"
#include "drivers/driver.hpp"
#include "nlp/evaluator.hpp"
#include "nlp/judge.hpp"
// After the basic headers, which it relies on.
#include <fatrop/ip_algorithm/ip_mu_update.hpp>

namespace pfm::bridge {

class FatropDriver : public drivers::Driver {
 public:
  FatropDriver(const nlp::HostedInstance& instance, const structure::Layout& layout,
               const pfm_method& method);

  const std::string& option_names() const override { return option_names_; }
  void set_option(const std::string& name, double value) override;
  drivers::Start prepare(const double* lower, const double* upper) override;
  int usual_lu_mode(int stage) const override { return recursion_.usual_lu_mode(stage); }
  void solve(pfm_solve& request) override;

 private:
  class Restoration;

  void assemble();
  std::shared_ptr<Restoration> assemble_restoration();
  void run(bool is_warm);
  pfm_status explain(fatrop::IpSolverReturnFlag flag);
  bool ask_judge(bool is_final, bool is_content);
  void publish();

  HeapArena arena_;
  nlp::Options shared_;
  nlp::Monitor monitor_;
  nlp::Evaluator evaluator_;
  nlp::Model model_;
  kkt::Placement placement_;
  nlp::Scaler scaler_;
  nlp::Judge judge_;
  PatchedRecursion recursion_;
  std::shared_ptr<StagedNlp> nlp_;
  Progress progress_;
  fatrop::OptionRegistry options_;
  std::vector<std::string> fatrops_names_;
  std::string option_names_;
  std::shared_ptr<fatrop::Nlp<Ocp>> relaxed_nlp_;
  std::shared_ptr<IpData> data_, restoration_data_;
  std::shared_ptr<fatrop::PdSolverOrig<Ocp>> linear_solver_;
  std::shared_ptr<fatrop::IpEqMultInitializer<Ocp>> least_squares_multipliers_;
  std::shared_ptr<Initializer> initializer_;
  std::shared_ptr<Phase> main_phase_, restoration_phase_;
  std::shared_ptr<fatrop::IpMonotoneMuUpdate<Ocp>> barrier_;
  std::shared_ptr<fatrop::IpConvergenceCheckResto<Ocp>> restoration_convergence_;
  std::shared_ptr<Restoration> restoration_;
  std::unique_ptr<fatrop::IpAlgorithm<Ocp>> algorithm_;
  bool has_started_ = false;
};

}  // namespace pfm::bridge
