// The adaptive barrier parameter, after Nocedal, Wächter and Waltz, SIAM J. Optim. 19 (2009).
//
// While the optimality error keeps falling, mu is free: each iteration chooses it by Mehrotra's
// probing, and adds his corrector. Otherwise it is held, and falls only as in the monotone
// strategy, until the error is below what it was.
//
// Far from a solution a free mu loses some solves. So the mixed strategy frees it only after a
// whole Newton step, and only for as long as the steps need neither regularisation nor
// backtracking.
#include "ipm/phase.hpp"
#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr double kProgress = 0.9999;
constexpr double kHeldShare = 0.8;    // of the mean product
constexpr double kMuPerError = 1e-3;  // the products must not outrun the rows
constexpr double kShortProbe = 0.3;   // a corrector for so short a step says little

}  // namespace

bool Phase::is_calm(double least) const {
  if (last_step.regularisation > 0 || last_step.line_search_trials > 1) return false;
  return freedom_.is_on || (problem.mu > least && last_step.primal_step_size == 1);
}

// Returns whether mu is free in this iteration.
bool Phase::adapt_barrier(double least) {
  if (!options_.mu_strategy || problem.is_restoration() || problem.bounds().count == 0)
    return false;
  Freedom& freedom = freedom_;
  freedom.least_mu = least;
  const double error = problem.final_error();
  const bool gains =
      error <= kProgress * *std::max_element(freedom.errors.begin(), freedom.errors.end());
  const bool is_due =
      freedom.is_on || problem.error(problem.mu) <= options_.barrier_tol_factor * problem.mu;
  const bool is_allowed = options_.mu_strategy == int{kAdaptive} || is_calm(least);
  if (!is_allowed || !gains || !is_due || watchdog_.is_on || soft_steps_ > 0 || was_tiny_) {
    hold_barrier();
    return false;
  }
  if (freedom.count == 0) freedom.errors.fill(error);
  freedom.errors[freedom.count++ % freedom.errors.size()] = error;
  return freedom.is_on = true;
}

bool Phase::hold_barrier() {
  if (!freedom_.is_on) return false;
  freedom_.is_on = false;
  const int count = problem.bounds().count;
  const double mean = dot(current.gap, current.z, count) / count;
  set_mu(std::max(freedom_.least_mu, kHeldShare * mean));
  return true;
}

// `step` aims at mu = 0. It is replaced by the one to take.
void Phase::probe() {
  if (options_.mu_strategy != int{kAdaptive} && newton.primal_regularisation() > 0) {
    hold_barrier();
    return newton.aim_again(current, false, step);
  }
  const int count = problem.bounds().count;
  const double primal = step_to_boundary(current.gap, step.gap, count, 1);
  const double dual = step_to_boundary(current.z, step.z, count, 1);
  const double probed = probed_mu(current.gap, primal, step.gap, current.z, dual, step.z, count);
  const double floor = std::min(problem.mu, kMuPerError * (1 - primal) * problem.errors().primal);
  set_mu(std::max({probed, floor, freedom_.least_mu}));
  const bool corrects = std::min(primal, dual) > kShortProbe;
  newton.aim_again(current, corrects, step);
  // The line search needs descent, where there is no violation left to gain on.
  if (corrects && problem.errors().primal <= options_.constr_viol_tol &&
      problem.slope(current, step) > 0)
    newton.aim_again(current, false, step);
}

}  // namespace pfm::ipm
