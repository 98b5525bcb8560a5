// Fatrop's own Riccati recursion, with the chosen LU and with timers.
//
// The functions that replace Fatrop's (interposition.cpp) find it through a thread-local pointer.
#pragma once

#include <functional>

#include "driver/fatrop.hpp"
#include "replaced/panel_lu.hpp"
#include "riccati/recursion.hpp"
#include "solve.h"

namespace pfm::patch {

class PatchedRecursion {
 public:
  // The problem must outlive it.
  PatchedRecursion(const riccati::Problem& problem, const pfm_method& method);
  PatchedRecursion(const PatchedRecursion&) = delete;

  // While it lives, this thread's calls into Fatrop use the given one. Callbacks may nest them.
  class Activation {
   public:
    explicit Activation(PatchedRecursion& recursion);
    Activation(const Activation&) = delete;
    ~Activation();

   private:
    PatchedRecursion* previous_;
  };
  static PatchedRecursion& active();

  const Info& info() const { return info_; }
  const std::shared_ptr<fatrop::AugSystemSolver<Ocp>>& fatrops() { return fatrops_; }
  // The lu::Mode of a stage that receives no carried rows, or -1 if it then needs no LU.
  int usual_lu_mode(int stage) const;
  void register_options(fatrop::OptionRegistry& registry);

  // From the stages' sparse values to Fatrop's dense blocks.
  void write(const double* values, Jacobian& jacobian) const;
  void write(const double* values, Hessian& hessian) const;

  template <typename Solve>
  Flag run(Solve solve) {
    if (before_factorisation) before_factorisation();
    const Timed timed(factorisation_);
    stages_left_ = static_cast<int>(problem_.stages().size());
    const Flag flag = solve();
    retries_ += flag == Flag::INDEFINITE;
    return flag;
  }
  int factor_next_stage(const PanelMatrix& matrix, double tolerance);

  void reset_counters();
  void report(pfm_counters& counters) const;

  std::function<void()> before_factorisation;

 private:
  void track_growth(const bool& track) { tracks_growth_ = track; }

  const riccati::Problem& problem_;
  const Info info_;
  const lu::Mode lu_mode_;
  const std::shared_ptr<fatrop::AugSystemSolver<Ocp>> fatrops_;
  PanelLu panel_lu_;
  bool tracks_growth_ = false;
  int stages_left_ = 0;
  riccati::Statistics statistics_;
  Timer factorisation_;
  std::int64_t retries_ = 0;
};

}  // namespace pfm::patch
