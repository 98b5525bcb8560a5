// One run of Fatrop's interior-point loop, on the problem itself or on its restoration problem.
//
// Fatrop's own parts do the work. This class stands between them and the loop, to time the search
// direction, log each iteration and bound what Fatrop leaves unbounded.
#pragma once

#include <functional>

#include "driver/staged_nlp.hpp"
// After the basic headers, which they rely on.
#include <fatrop/ip_algorithm/ip_algorithm.hpp>
#include <fatrop/ip_algorithm/ip_convergence_check.hpp>
#include <fatrop/ip_algorithm/ip_iteration_output.hpp>
#include <fatrop/ip_algorithm/ip_linesearch.hpp>
#include <fatrop/ip_algorithm/ip_search_dir.hpp>

namespace pfm::patch {

// What both phases share.
struct Progress {
  nlp::Monitor& monitor;
  Timer search_direction{};
  int first_iteration = 0, factorisations_this_step = 0;
  std::function<void()> publish{};  // writes the iterate to the request
  std::function<bool(const pfm_log_row&)> recentre_if_stuck{};
  // Whether a point that passes Fatrop's test, or only its acceptable test, ends the run.
  std::function<bool(bool)> is_final{};
};

class Phase : public fatrop::IpSearchDirBase,
              public fatrop::IpLineSearchBase,
              public fatrop::IpConvergenceCheckBase,
              public fatrop::IpIterationOutputBase {
 public:
  struct Parts {
    std::shared_ptr<fatrop::IpSearchDirBase> search_direction;
    std::shared_ptr<fatrop::IpLineSearchBase> line_search;
    std::shared_ptr<fatrop::IpConvergenceCheckBase> convergence;
  };

  // In the main phase, `original` is `data` itself.
  Phase(Parts parts, IpData& data, IpData& original, const StagedNlp& nlp, Progress& progress);

  fatrop::IpConvergenceStatus convergence() const { return convergence_; }

  void reset() override;
  void register_options(fatrop::OptionRegistry& registry) override;

  Flag compute_search_dir() override;

  bool find_acceptable_trial_point() override;
  void reset_linesearch() override { parts_.line_search->reset_linesearch(); }
  bool is_acceptable_to_current_iterate(double barrier, double violation,
                                        bool from_restoration) override {
    return parts_.line_search->is_acceptable_to_current_iterate(barrier, violation,
                                                                from_restoration);
  }
  bool is_acceptable_to_filter(double barrier, double violation) override {
    return parts_.line_search->is_acceptable_to_filter(barrier, violation);
  }

  fatrop::IpConvergenceStatus check_converged() override;
  bool check_acceptable() const override { return parts_.convergence->check_acceptable(); }

  void print_header() override {}
  void output_current_iteration() override;

 private:
  bool is_restoration() const { return &data_ != &original_; }

  Parts parts_;
  IpData &data_, &original_;
  const StagedNlp& nlp_;
  Progress& progress_;
  fatrop::IpConvergenceStatus convergence_ = fatrop::IpConvergenceStatus::Continue;
  pfm_log_row last_step_{};
};

}  // namespace pfm::patch
