#include "ipm/phase.hpp"

#include <utility>

#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr double kShortStep = 1e-2;
// Such multipliers mean that the linearised rows contradict the bounds, so longer steps count too.
constexpr double kWildError = 1e7, kShortWhenWild = 0.1;
constexpr int kMostShortSteps = 15;

}  // namespace

Phase::Phase(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor, const Options& options,
             bool is_restoration)
    : problem(model, monitor, options, is_restoration),
      newton(problem, model, system, monitor, options),
      acceptance(options),
      current(problem.make_iterate()),
      trial(problem.make_iterate()),
      step(problem.make_step()),
      monitor_(monitor),
      options_(options),
      correction_(problem.make_step()),
      corrected_residual_(problem.make_step().y),
      watchdog_{problem.make_iterate(), problem.make_step()} {}

void Phase::begin() {
  newton.forget();
  acceptance.begin(current.violation, problem.is_restoration());
  set_mu(problem.mu);
  freedom_ = {};
  last_step = {};
  freedom_.is_on = options_.mu_strategy == int{kAdaptive} && !problem.is_restoration() &&
                   problem.bounds().count > 0;
  was_tiny_ = wants_lower_mu_ = has_moved_ = false;
}

// What the line search remembers holds for one barrier problem only.
void Phase::set_mu(double mu) {
  problem.mu = mu;
  acceptance.clear_filter();
  forget_steps();
}

void Phase::forget_steps() {
  watchdog_.is_on = is_stalled_ = false;
  watchdog_.shortened_steps = soft_steps_ = short_steps_ = 0;
}

void Phase::update_barrier(double least) {
  if (adapt_barrier(least)) return;
  const double before = problem.mu;
  if (problem.is_restoration() && !has_moved_) return;  // it starts on its central path
  double mu = before;
  while (mu > least && (wants_lower_mu_ || problem.error(mu) <= options_.barrier_tol_factor * mu)) {
    mu = std::max(least, std::min(options_.mu_linear_decrease_factor * mu,
                                  std::pow(mu, options_.mu_superlinear_decrease_power)));
    wants_lower_mu_ = false;
    if (has_moved_ && !options_.mu_allow_fast_monotone_decrease) break;
  }
  is_stalled_ = std::exchange(wants_lower_mu_, false);
  if (mu == before) return;
  set_mu(mu);
  if (problem.is_restoration()) problem.linearise(current);  // its cost depends on mu
}

Outcome Phase::take_step() {
  last_step = {};
  bool has_step = newton.find_step(current, freedom_.is_on ? 0 : problem.mu, step);
  if (monitor_.has_ended()) return Outcome::kEnded;
  if (has_step && freedom_.is_on) probe();
  last_step.regularisation = newton.primal_regularisation();
  last_step.dual_regularisation = newton.dual_regularisation();
  if (!watchdog_.is_on) {
    acceptance.reference = {merit_of(current), has_step ? problem.slope(current, step) : 0};
    if (!has_step) return Outcome::kNoStep;
  } else if (!has_step) {
    std::fill_n(step.w.data(), problem.size(), 0.0);  // a tiny step sends the watchdog back
    std::fill_n(step.gap.data(), problem.bounds().count, 0.0);
  }

  const Outcome outcome = search();
  if (monitor_.has_ended()) return Outcome::kEnded;
  if (outcome == Outcome::kMoved) {
    limit_bound_multipliers(trial);
    std::swap(current, trial);
    has_moved_ = true;
    const double enough = problem.errors().dual > kWildError ? kShortWhenWild : kShortStep;
    if (!watchdog_.is_on) short_steps_ = last_step.primal_step_size < enough ? short_steps_ + 1 : 0;
  }
  return problem.linearise(current) ? outcome : Outcome::kEnded;
}

bool Phase::is_crawling() const { return short_steps_ >= kMostShortSteps && !watchdog_.is_on; }

void Phase::limit_bound_multipliers(Iterate& point) const {
  const double high = options_.kappa_sigma * problem.mu, low = problem.mu / options_.kappa_sigma;
  if (high < low) return;
  double* const z = point.z;
  const double* const gap = point.gap;
#pragma omp simd
  for (int b = 0; b < problem.bounds().count; ++b) {
    const double inverse = 1 / gap[b], most = high * inverse, least = low * inverse;
    const double capped = z[b] < most ? z[b] : most;
    z[b] = capped > least ? capped : least;
  }
}

}  // namespace pfm::ipm
