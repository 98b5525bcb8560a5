// From a direction to the next iterate, which is left in `trial`.
#include "ipm/phase.hpp"
#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr double kTinyStepViolation = 1e-4;
constexpr double kLeastChange = 1e-14;  // of some variable, for a shortened step to count as one

}  // namespace

Outcome Phase::search() {
  bool is_tiny = is_tiny_step(), has_gone_back = false;
  if (is_tiny && watchdog_.is_on) {
    if (!stop_watchdog()) return Outcome::kEnded;
    is_tiny = false;
    has_gone_back = true;
  }
  if (is_tiny && try_size(step, longest_primal(step))) {
    take_tiny_step();
    return Outcome::kMoved;
  }
  was_tiny_ = false;

  if (soft_steps_ > 0) {
    const bool has_moved =
        ++soft_steps_ <= options_.max_soft_resto_iters + 1 && try_soft_restoration();
    if (!has_moved) soft_steps_ = 0;
    return has_moved ? Outcome::kMoved : Outcome::kRejected;
  }

  const double trigger = options_.watchdog_shortened_iter_trigger;
  if (!watchdog_.is_on && trigger > 0 && watchdog_.shortened_steps >= trigger) start_watchdog();
  if (watchdog_.is_on) {
    const double size = longest_primal(step);
    const bool is_valid = try_size(step, size);
    const bool is_accepted = is_valid && acceptance.accepts(merit_of(trial), watchdog_.size);
    if (is_accepted) acceptance.remember(merit_of(trial), watchdog_.size);
    if (is_accepted || (is_valid && ++watchdog_.steps_taken <= options_.watchdog_trial_iter_max)) {
      watchdog_.is_on = !is_accepted;
      watchdog_.shortened_steps = 0;
      move_multipliers(step, size, longest_dual(step));
      return Outcome::kMoved;
    }
    if (monitor_.has_ended() || !stop_watchdog()) return Outcome::kEnded;
    has_gone_back = true;
  }

  if (backtrack(has_gone_back)) return Outcome::kMoved;
  if (monitor_.has_ended()) return Outcome::kEnded;
  acceptance.bar_reference();
  watchdog_.shortened_steps = 0;
  soft_steps_ = 1;
  if (try_soft_restoration()) return Outcome::kMoved;
  soft_steps_ = 0;
  return Outcome::kRejected;
}

// Evaluates the trial point. Returns false if it is invalid, or if the solve has ended.
bool Phase::try_size(const PrimalDual& direction, double size) {
  if (monitor_.has_ended() || !monitor_.check_clock()) return false;
  ++last_step.line_search_trials;
  problem.move(current, direction, size, trial);
  return problem.evaluate(trial) && std::isfinite(trial.violation + trial.cost);
}

bool Phase::backtrack(bool skips_longest) {
  const double longest = longest_primal(step);
  double size = skips_longest ? longest * options_.alpha_red_factor : longest, smallest = 0;
  for (bool is_first = true; size > smallest; size *= options_.alpha_red_factor, is_first = false) {
    if (try_size(step, size)) {
      bool is_accepted = acceptance.accepts(merit_of(trial), size);
      if (is_accepted) {
        move_multipliers(step, size, longest_dual(step));
      } else if (size == longest && trial.violation >= current.violation) {
        is_accepted = correct_second_order(size);
      }
      if (is_accepted) {
        acceptance.remember(merit_of(trial), size);
        watchdog_.shortened_steps = is_first ? 0 : watchdog_.shortened_steps + 1;
        return true;
      }
    }
    if (monitor_.has_ended()) return false;
    if (is_first) smallest = std::max(acceptance.smallest_size(), kLeastChange / relative_step());
  }
  return false;
}

// Bends the step towards the constraints, where their curvature alone made the full step fail.
bool Phase::correct_second_order(double size) {
  double* const residual = corrected_residual_;
  std::copy_n(current.residual.data(), problem.rows(), residual);
  double corrected_size = size;
  for (int count = 0; count < options_.max_soc && trial.violation > 0; ++count) {
    const double violation = trial.violation;
    advance(trial.residual, corrected_size, residual, problem.rows(), residual);
    newton.correct_step(current, residual, correction_);
    corrected_size = longest_primal(correction_);
    const bool is_valid = try_size(correction_, corrected_size);
    last_step.line_search_trials -= !monitor_.has_ended();
    if (!is_valid) return false;
    if (acceptance.accepts(merit_of(trial), size)) {
      move_multipliers(correction_, corrected_size, longest_dual(correction_));
      return true;
    }
    if (trial.violation > options_.kappa_soc * violation) return false;
  }
  return false;
}

// Takes the longest step after all, if it brings the optimality conditions nearer.
bool Phase::try_soft_restoration() {
  const double reduction = options_.soft_rest_pd_error_reduction_factor;
  const double size = std::min(longest_primal(step), longest_dual(step));
  if (reduction == 0 || problem.is_restoration() || !try_size(step, size)) return false;
  move_multipliers(step, size, size);
  if (acceptance.accepts(merit_of(trial), 0)) {
    soft_steps_ = 0;
    return true;
  }
  const double before = problem.mean_error(current);
  return problem.linearise_if_valid(trial) && problem.mean_error(trial) <= reduction * before;
}

double Phase::relative_step() const {
  const double *const w = current.w, *const change = step.w;
  double largest = 0;
#pragma omp simd reduction(max : largest)
  for (int j = 0; j < problem.size(); ++j) {
    const double relative = std::abs(change[j]) / (1 + std::abs(w[j]));
    largest = relative > largest ? relative : largest;
  }
  return largest;
}

// A step that rounding swallows cannot show progress, so it is taken unchecked.
bool Phase::is_tiny_step() const {
  if (problem.errors().primal > kTinyStepViolation && !watchdog_.is_on) return false;
  for (int j = 0; j < problem.size(); ++j) {
    if (std::abs(step.w[j]) > options_.tiny_step_tol * (1 + std::abs(current.w[j]))) return false;
  }
  return true;
}

void Phase::take_tiny_step() {
  move_multipliers(step, longest_primal(step), longest_dual(step));
  wants_lower_mu_ = was_tiny_;
  was_tiny_ = max_norm(step.y, problem.rows()) < options_.tiny_step_y_tol;
  watchdog_.shortened_steps = 0;
}

void Phase::start_watchdog() {
  problem.copy(current, watchdog_.start);
  problem.copy(step, watchdog_.step);
  watchdog_.size = longest_primal(step);
  watchdog_.steps_taken = 0;
  watchdog_.is_on = true;
}

// Returns false if the solve has ended.
bool Phase::stop_watchdog() {
  std::swap(current, watchdog_.start);
  std::swap(step, watchdog_.step);
  watchdog_.is_on = false;
  watchdog_.shortened_steps = 0;
  return problem.linearise(current);
}

void Phase::move_multipliers(const PrimalDual& direction, double primal_size, double dual_size) {
  advance(current.y, primal_size, direction.y, problem.rows(), trial.y);
  advance(current.z, dual_size, direction.z, problem.bounds().count, trial.z);
  last_step.step_norm = max_norm(direction.w, problem.size());
  last_step.primal_step_size = primal_size;
  last_step.dual_step_size = dual_size;
}

double Phase::longest_primal(const PrimalDual& direction) const {
  return step_to_boundary(current.gap, direction.gap, problem.bounds().count, tau());
}

double Phase::longest_dual(const PrimalDual& direction) const {
  return step_to_boundary(current.z, direction.z, problem.bounds().count, tau());
}

}  // namespace pfm::ipm
