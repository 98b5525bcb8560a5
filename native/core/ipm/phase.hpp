// The iterations on one barrier problem: the barrier parameter, the step, and the line search.
#pragma once

#include <array>

#include "ipm/acceptance.hpp"
#include "ipm/newton.hpp"

namespace pfm::ipm {

enum class Outcome {
  kMoved,     // `current` is the new iterate
  kNoStep,    // no regularisation gave a direction
  kRejected,  // no point along the direction was acceptable
  kEnded      // the monitor knows why
};

class Phase {
 public:
  Phase(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor, const Options& options,
        bool is_restoration);

  // Starts afresh from `current`, which is evaluated.
  void begin();
  void set_mu(double mu);
  // Starts the counts of short steps again, and keeps the filter.
  void forget_steps();
  // Lowers mu, down to `least`, for as long as the iterate solves its barrier problem.
  void update_barrier(double least);
  // Takes a free mu back to the monotone strategy, and returns whether it was free.
  bool hold_barrier();
  // Finds a direction and moves along it. Leaves `current` linearised, unless the solve has ended.
  Outcome take_step();

  // Whether the steps have become too small to change the iterate, even after lowering mu.
  bool is_stalled() const { return is_stalled_; }
  // Whether many steps in a row have hardly moved it.
  bool is_crawling() const;
  bool is_watching() const { return watchdog_.is_on; }
  Merit merit_of(const Iterate& point) const { return {point.violation, problem.barrier(point)}; }
  double tau() const { return std::max(options_.tau_min, 1 - problem.mu); }
  // Keeps z within a wide band around mu / gap.
  void limit_bound_multipliers(Iterate& point) const;

  BarrierProblem problem;
  Newton newton;
  Acceptance acceptance;
  Iterate current, trial;
  PrimalDual step;
  pfm_log_row last_step{};

 private:
  // adaptive.cpp
  bool is_calm(double least) const;
  bool adapt_barrier(double least);
  void probe();

  // line_search.cpp
  Outcome search();
  bool try_size(const PrimalDual& direction, double size);
  bool backtrack(bool skips_longest);
  bool correct_second_order(double size);
  bool try_soft_restoration();
  double relative_step() const;
  bool is_tiny_step() const;
  void take_tiny_step();
  void start_watchdog();
  bool stop_watchdog();
  void move_multipliers(const PrimalDual& direction, double primal_size, double dual_size);
  double longest_primal(const PrimalDual& direction) const;
  double longest_dual(const PrimalDual& direction) const;

  nlp::Monitor& monitor_;
  const Options& options_;
  PrimalDual correction_;
  Buffer<double> corrected_residual_;

  // After many shortened steps the watchdog takes a few full ones, and goes back if they fail.
  struct Watchdog {
    Iterate start;
    PrimalDual step;
    double size = 0;
    int shortened_steps = 0, steps_taken = 0;
    bool is_on = false;
  } watchdog_;
  struct Freedom {
    std::array<double, 4> errors{nlp::kInfinity};  // of the last iterations in which mu was free
    std::size_t count = 0;
    double least_mu = 0;
    bool is_on = false;
  } freedom_;
  int short_steps_ = 0;
  int soft_steps_ = 0;  // since the last that the filter would have accepted
  bool was_tiny_ = false, wants_lower_mu_ = false, is_stalled_ = false, has_moved_ = false;
};

}  // namespace pfm::ipm
