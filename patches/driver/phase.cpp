#include "driver/phase.hpp"

namespace pfm::patch {
namespace {

constexpr char kNoStep = '\0';

double max_norm(const Vector& vector) { return pfm::max_norm(vector.data(), vector.m()); }

}  // namespace

Phase::Phase(Parts parts, IpData& data, IpData& original, const StagedNlp& nlp, Progress& progress)
    : parts_(std::move(parts)), data_(data), original_(original), nlp_(nlp), progress_(progress) {}

void Phase::reset() {
  parts_.search_direction->reset();
  parts_.line_search->reset();
  parts_.convergence->reset();
  convergence_ = fatrop::IpConvergenceStatus::Continue;
  last_step_ = {};
}

void Phase::register_options(fatrop::OptionRegistry& registry) {
  parts_.search_direction->register_options(registry);
  parts_.line_search->register_options(registry);
  parts_.convergence->register_options(registry);
}

Flag Phase::compute_search_dir() {
  Iterate& current = data_.current_iterate();
  current.hessian();  // evaluated here so that it counts as evaluation
  progress_.factorisations_this_step = 0;
  const Timed timed(progress_.search_direction);
  const Flag flag = parts_.search_direction->compute_search_dir();
  last_step_.step_norm =
      std::max(max_norm(current.delta_primal_x()), max_norm(current.delta_primal_s()));
  last_step_.regularisation = current.search_dir_info().inertia_correction_primal;
  last_step_.dual_regularisation = current.search_dir_info().inertia_correction_dual;
  return flag;
}

bool Phase::find_acceptable_trial_point() {
  data_.trial_iterate().step_info() = {};
  data_.trial_iterate().step_info().alpha_primal_type = kNoStep;
  if (!parts_.line_search->find_acceptable_trial_point()) return false;

  Iterate &current = data_.current_iterate(), &trial = data_.trial_iterate();
  Iterate::StepInfo& step = trial.step_info();
  if (step.alpha_primal_type == kNoStep) {
    // After a tiny primal step Fatrop leaves the multipliers where they were, and so never ends
    // when only they are wrong.
    std::tie(step.alpha_primal, step.alpha_dual) = current.maximum_step_size(current.tau());
    trial.set_dual_eq(current.dual_eq() + step.alpha_primal * current.delta_dual_eq());
  }
  last_step_.primal_step_size = step.alpha_primal;
  last_step_.dual_step_size = step.alpha_dual;
  last_step_.line_search_trials = step.ls_iter + 1;
  return true;
}

fatrop::IpConvergenceStatus Phase::check_converged() {
  using Status = fatrop::IpConvergenceStatus;
  convergence_ = parts_.convergence->check_converged();
  const bool is_acceptable = convergence_ == Status::ConvergedToAcceptablePoint;
  if (!is_restoration() && (is_acceptable || convergence_ == Status::Converged) &&
      !progress_.is_final(is_acceptable)) {
    convergence_ = Status::Continue;
  }
  return convergence_;
}

void Phase::output_current_iteration() {
  Iterate& current = data_.current_iterate();
  // Restoration's convergence check leaves its point in the original problem's trial iterate.
  Iterate& measured = is_restoration() ? original_.trial_iterate() : current;
  pfm_log_row row = last_step_;
  row.iteration = progress_.first_iteration + data_.iteration_number();
  row.objective = measured.obj_value() / nlp_.objective_scale();
  row.primal_infeasibility = measured.constr_viol_inf();
  row.dual_infeasibility =
      std::max(current.dual_infeasibility_x_inf(), current.dual_infeasibility_s_inf());
  row.mu = current.mu();
  row.restoration = is_restoration();

  nlp::Monitor& monitor = progress_.monitor;
  const bool goes_on = convergence_ == fatrop::IpConvergenceStatus::Continue;
  if (monitor.record(row)) {
    progress_.publish();
    go_on_if(monitor.call_back(PFM_ITERATION));
  }
  if (!goes_on) return;
  go_on_if(!monitor.has_ended() && monitor.check_limits(max_norm(current.primal_x())));
  if (!is_restoration() && progress_.recentre_if_stuck(row)) reset_linesearch();
}

}  // namespace pfm::patch
