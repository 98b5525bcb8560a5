// Fatrop's interior-point method, assembled around the patched recursion, the model and the judge.
#pragma once

#include "driver/initializer.hpp"
#include "driver/phase.hpp"
#include "engine/addons.hpp"
#include "nlp/judge.hpp"
// After the basic headers, which it relies on.
#include <fatrop/ip_algorithm/ip_mu_update.hpp>

namespace pfm::patch {

class FatropDriver final : public control::Driver {
 public:
  FatropDriver(const nlp::Instance& instance, const structure::LayoutView& layout,
               const pfm_method& method, control::Surroundings around,
               const engine::GivenOptions& given);

  const char* fatrop_options() const override { return option_names_.c_str(); }
  int usual_lu_mode(int stage) const override { return recursion_.usual_lu_mode(stage); }
  void solve(pfm_solve& request) override;

 private:
  class Restoration;

  void assemble();
  void set_option(const std::string& name, double value);
  std::shared_ptr<Restoration> assemble_restoration();
  void run(bool is_warm);
  pfm_status explain(fatrop::IpSolverReturnFlag flag);
  bool ask_judge(bool is_final, bool is_content);
  void publish();

  HeapArena arena_;
  const nlp::Options& shared_;
  nlp::Monitor& monitor_;
  nlp::Model model_;
  kkt::Placement placement_;
  nlp::Scaler scaler_;
  nlp::Judge judge_;
  PatchedRecursion recursion_;
  std::shared_ptr<StagedNlp> nlp_;
  Progress progress_;
  fatrop::OptionRegistry options_;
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

}  // namespace pfm::patch
