#include "ipm/loop.hpp"

namespace pfm::ipm {
namespace {

constexpr double kNothingToRestore = 1e-2;  // tolerances
constexpr double kNearlySolved = 1e-4;

}  // namespace

Loop::Loop(nlp::Model& model, kkt::System& system, nlp::Monitor& monitor, const Options& options)
    : model_(model),
      system_(system),
      monitor_(monitor),
      options_(options),
      variables_(model.variables()),
      rows_(model.rows()),
      scaler_(model, monitor, options),
      judge_(model, scaler_, monitor, options),
      restarts_(model, monitor, options),
      main_(model, system, monitor, options, false),
      restoration_(model, system, monitor, options, true),
      net_multipliers_(model.arena(), variables_ + rows_),
      fallback_(main_.problem.make_iterate()) {}

bool Loop::start(pfm_solve& request) {
  started_ = now();
  monitor_.begin(request);
  system_.begin_solve(request.lower, request.upper);
  judge_.begin();
  main_.newton.timer = restoration_.newton.timer = initialisation_ = {};
  last_step_ = {};
  iteration_ = acceptable_iterations_ = filters_cleared_ = 0;
  has_started_ = has_started_afresh_ = is_restoring_ = false;
  fallback_error_ = nlp::kInfinity;
  main_.problem.mu_target = request.mu_target > 0 ? request.mu_target : options_.mu_target;

  const bool is_warm = request.warm_start && max_norm(request.multipliers, rows_ + variables_) > 0;
  warm_start_.begin(is_warm);
  restarts_.begin(is_warm);
  if (request.mu_target == 0 && !unscale_mu_target()) return false;
  if (!read_guess()) return false;
  if (variables_ == 0) return conclude_without_variables();
  if (!scaler_.choose(main_.current.w)) return false;
  {
    const Timed timed(initialisation_);
    main_.problem.read_bounds();
    if (!(is_warm ? start_warm() : start_cold())) return false;
  }
  has_started_ = true;
  main_.begin();
  return conclude_iteration();
}

// One iteration.
bool Loop::advance() {
  system_.begin_iteration(iteration_);
  if (!is_restoring_ && !change_course()) return false;
  if (!take_step()) return false;
  ++iteration_;
  if (!is_restoring_ && !tame_multipliers()) return false;
  if (is_restoring_ && can_leave_restoration() && !leave_restoration()) return false;
  return conclude_iteration();
}

// Acts on what the last steps have shown. Returns whether the solve goes on.
bool Loop::change_course() {
  if (warm_start_.is_stuck(last_step_, options_)) return centre_again();
  if (main_.is_crawling() && main_.problem.errors().primal > options_.constr_viol_tol) {
    return enter_restoration();
  }
  if (!scaler_.has_drifted()) return true;
  return scaler_.revise(main_.current.w) ? adopt_new_scale()
                                         : main_.problem.linearise(main_.current);
}

// Returns once some phase has moved, or the solve has ended.
bool Loop::take_step() {
  for (;;) {
    phase().update_barrier(least_mu());
    const Outcome outcome = phase().is_stalled() ? Outcome::kRejected : phase().take_step();
    if (outcome == Outcome::kMoved) break;
    if (outcome == Outcome::kEnded || !recover_from_failure(outcome)) return false;
  }
  has_refitted_ = false;
  last_step_ = phase().last_step;
  last_step_.mu = phase().problem.mu;
  last_step_.restoration = is_restoring_;
  return true;
}

// Returns whether there is a new way to go on.
bool Loop::recover_from_failure(Outcome outcome) {
  const pfm_status status = outcome == Outcome::kNoStep ? PFM_STEP_FAILED : PFM_LINE_SEARCH_FAILED;
  if (is_restoring_) {
    if (restoration_.problem.error(0) <= options_.tol_acceptable) return conclude_restoration(true);
    if (has_refitted_)
      return status == PFM_STEP_FAILED ? give_up({status}) : conclude_restoration(false);
    has_refitted_ = true;
    fit_relaxation();
    restoration_.set_mu(restoration_.problem.mu);
    return restoration_.problem.linearise(restoration_.current);
  }
  if (main_.hold_barrier()) return true;
  // Rounding stops the line search near a solution, and restoration would throw that point away.
  if (is_acceptable()) {
    ask_judge(main_.problem.final_error() <= options_.tolerance ? PFM_SUCCESS : PFM_ACCEPTABLE,
              true);
    return !monitor_.has_ended();
  }
  if (main_.problem.errors().primal <= kNothingToRestore * options_.tolerance ||
      main_.is_stalled()) {
    const bool is_rounding = main_.is_stalled() || main_.problem.final_error() <= kNearlySolved;
    return give_up({status, is_rounding ? PFM_ROUNDING : PFM_NO_CAUSE});
  }
  return enter_restoration();
}

// Logs the iterate, tests it, and shows it to the caller. Returns whether the solve goes on.
bool Loop::conclude_iteration() {
  pfm_log_row row = last_step_;
  row.iteration = iteration_;
  if (iteration_ == 0) row.mu = main_.problem.mu;
  row.objective = phase().current.values[rows_];
  row.primal_infeasibility =
      is_restoring_ ? max_norm(main_.trial.residual, rows_) : main_.problem.errors().primal;
  row.dual_infeasibility = phase().problem.errors().dual;
  const bool is_wanted = monitor_.record(row);

  if (!is_restoring_) {
    check_convergence();
  } else if (restoration_.problem.error(0) <= options_.tolerance) {
    conclude_restoration(true);
  }
  if (is_wanted) {
    publish();
    monitor_.call_back(PFM_ITERATION);  // a request to stop does not undo the convergence
  }
  if (restarts_.is_overdue(iteration_, row.primal_infeasibility))
    monitor_.end({PFM_MAX_ITERATIONS});
  return !monitor_.has_ended() &&
         monitor_.check_limits(max_norm(phase().current.w, model_.own_variables()));
}

double Loop::least_mu() const {
  const double products = options_.compl_inf_tol * model_.scale().objective;
  const double least = std::min(options_.tolerance, products) / (options_.barrier_tol_factor + 1);
  if (is_restoring_) return options_.tolerance / (options_.barrier_tol_factor + 1);
  return main_.problem.mu_target > 0 ? main_.problem.mu_target * model_.scale().objective : least;
}

// Writes the iterate to the request, in the user's units. The multipliers are the main phase's.
void Loop::publish() {
  pfm_solve& request = monitor_.request();
  const Iterate& point = phase().current;
  std::copy_n(point.values.data(), rows_, request.values);
  std::copy_n(point.w.data(), variables_, request.values + rows_);
  request.objective = point.values[rows_];
  double* const of_variables = request.multipliers + rows_;
  std::fill_n(request.multipliers, rows_ + variables_, 0.0);
  if (!has_started_) return;

  const nlp::Scale& scale = model_.scale();
  const double unscale = 1 / scale.objective;
  const Bounds& bounds = main_.problem.bounds();
  for (int i = 0; i < rows_; ++i)
    request.multipliers[i] = unscale * scale.rows[i] * main_.current.y[i];
  for (int b = 0; b < bounds.count && bounds.variable[b] < variables_; ++b) {
    of_variables[bounds.variable[b]] -= unscale * bounds.sign[b] * main_.current.z[b];
  }
  for (const int j : system_.fixed_variables()) {
    const double multiplier = -unscale * main_.problem.lagrangian_gradient()[j];
    of_variables[j] = std::isfinite(multiplier) ? multiplier : 0;
  }
}

void Loop::finish() {
  pfm_solve& request = monitor_.request();
  publish();
  restarts_.conclude();
  judge_.conclude();
  system_.report(request);
  const Timer &first = main_.newton.timer, &second = restoration_.newton.timer;
  request.counters.search_direction = {first.seconds + second.seconds, first.calls + second.calls};
  request.counters.initialisation = nlp::reported(initialisation_);
  request.counters.total = {now() - started_, 1};
}

}  // namespace pfm::ipm
