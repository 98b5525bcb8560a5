// One solver's linear algebra: Fatrop's recursion with a chosen LU, or our own recursion.
//
// The functions that replace Fatrop's (interposition.cpp) find it through a thread-local pointer.
// With our recursion, Fatrop's Jacobian and Hessian objects hold just the sparse values.
#pragma once

#include <functional>
#include <optional>

#include "bridge/fatrop.hpp"
#include "bridge/panel_lu.hpp"
#include "pyfatrop_mu.h"
#include "riccati/recursion.hpp"

namespace pfm::bridge {

class PrimalDualSolver;

class Backend {
 public:
  explicit Backend(const pfm_structure& structure);
  Backend(const Backend&) = delete;
  ~Backend();

  // While it lives, this thread's calls into Fatrop use the given backend. Callbacks may nest them.
  class Activation {
   public:
    explicit Activation(Backend& backend);
    Activation(const Activation&) = delete;
    ~Activation();

   private:
    Backend* previous_;
  };
  static Backend& active();

  const riccati::Problem& problem() const { return problem_; }
  const Info& info() const { return info_; }
  bool own_recursion() const { return recursion_.has_value(); }
  const std::shared_ptr<fatrop::AugSystemSolver<Ocp>>& fatrop_solver() { return fatrop_solver_; }
  PrimalDualSolver& primal_dual() { return *primal_dual_; }
  // The lu::Mode of a stage that receives no carried rows, or -1 if it then needs no LU.
  int usual_lu_mode(int stage) const;
  void register_options(fatrop::OptionRegistry& registry);

  // Write the sparse values to begin_update(), then call finish_update().
  double* begin_update(Jacobian& jacobian);
  double* begin_update(Hessian& hessian);
  void finish_update(Jacobian& jacobian);
  void finish_update(Hessian& hessian);

  double dynamics_entry(const Jacobian& jacobian, int stage, int entry) const;

  // Only with our recursion.
  static double* values_of(const Jacobian& jacobian) { return jacobian.BAbt[0].mat().pA; }
  static double* values_of(const Hessian& hessian) { return hessian.RSQrqt[0].mat().pA; }
  Flag factor_and_solve(const riccati::Matrices& matrices, const double* gradient,
                        const double* residuals, double* step, double* multipliers);
  void solve_again(const double* gradient, const double* residuals, double* step,
                   double* multipliers);

  // Only with Fatrop's recursion.
  template <typename Solve>
  Flag run_fatrop_recursion(Solve solve) {
    if (before_factorisation) before_factorisation();
    const Timed timed(factorisation_);
    stages_left_ = static_cast<int>(problem_.stages().size());
    return count_retry(solve());
  }
  int factor_next_stage(const PanelMatrix& matrix, double tolerance);

  // Forgets the counters, and whatever else one solve could pass on to the next.
  void reset();
  void reset_counters();
  void report(pfm_counters& counters) const;

  std::function<void()> before_factorisation;

 private:
  Flag count_retry(Flag flag);
  void drop_dependent_rows(const bool& drop) { settings_.drop_dependent_rows = drop; }
  void track_growth(const bool& track) { settings_.track_growth = track; }

  riccati::Problem problem_;
  Info info_;
  riccati::Settings settings_;
  riccati::Statistics statistics_;
  Timer factorisation_;
  std::int64_t retries_ = 0;
  std::shared_ptr<fatrop::AugSystemSolver<Ocp>> fatrop_solver_;

  std::optional<riccati::Recursion> recursion_;
  std::unique_ptr<PrimalDualSolver> primal_dual_;
  riccati::Matrices factored_;
  const double* eliminated_jacobian_ = nullptr;

  std::optional<PanelLu> panel_lu_;
  std::vector<double> sparse_values_;
  int stages_left_ = 0;
};

}  // namespace pfm::bridge
