#include "control/controller.hpp"

namespace pfm::control {
namespace {

// A solve that ends at a smaller limit was meant to, and the next one goes on from there.
constexpr int kAmpleIterations = 100;

bool fits(Quantity which, int count) {
  return count == which.index.size() || count == 1 || (count > 0 && count == which.stage_size);
}

bool has_nan(const double* values, int count) {
  return values && std::any_of(values, values + count, [](double value) { return value != value; });
}

bool is_finite(const double* values, int count) {
  return values && max_norm(values, count) < nlp::kInfinity;
}

void copy_part(const State& from, State& to, Buffer<double> State::* part) {
  std::copy_n((from.*part).data(), to.user_rows(), (to.*part).data());
  std::copy_n(from.*part + from.rows, to.user_variables(), to.*part + to.rows);
}

}  // namespace

State::State(Arena& arena, const nlp::Tables& tables)
    : rows(tables.rows),
      places(rows + tables.variables),
      lifted(tables.lifted),
      parameter_count(tables.parameters),
      parameters(arena, parameter_count + 1),
      scale(arena, rows) {
  for (auto* part : {&lower, &upper, &values, &multipliers})
    *part = Buffer<double>::uninitialised(arena, places);
}

Controller::Controller(Arena& arena, const nlp::Tables& tables, const ipm::Options& options,
                       double sense, Rates rates)
    : tables_(tables),
      sense_(sense),
      rates_(rates),
      options_(options),
      monitor_(options_, *this),
      memory_(tables.make_memory(arena)),
      state_(arena, tables),
      guess_(Buffer<double>::uninitialised(arena, state_.places)),
      scratch_(Buffer<double>::uninitialised(arena, 4 * state_.places)),
      changed_{0, state_.places},
      most_iterations_(static_cast<int>(std::min(options.max_iter, 1e9))) {
  monitor_.reserve_log(arena);
  const int places = state_.places;
  for (double* part : {state_.lower, state_.upper, state_.values, state_.multipliers})
    std::fill_n(part, places, 0.0);
  std::fill(state_.lower + places - state_.lifted, state_.lower + places, -nlp::kInfinity);
  std::fill(state_.upper + places - state_.lifted, state_.upper + places, nlp::kInfinity);
  solve_.lower = state_.lower, solve_.upper = state_.upper;
  solve_.values = state_.values, solve_.multipliers = state_.multipliers;
  solve_.max_wall_time = nlp::kInfinity;
  step_ = solve_;
}

void Controller::update_plan() {
  if (real_time_) real_time_->update_plan();
}

void Controller::change() {
  update_plan();
  state_.is_solved = false;
  at_hand_ = kNothing;
}

void Controller::note_new_bounds(int first, int last) {
  changed_ = {std::min(changed_.first, first), std::max(changed_.last, last)};
  has_bad_bounds_ = false;
  ++bounds_version_;
}

void Controller::copy_problem(const State& from, State& to, bool with_bounds) {
  if (with_bounds) copy_part(from, to, &State::lower), copy_part(from, to, &State::upper);
  std::copy_n(from.parameters.data(), to.parameter_count, to.parameters.data());
}

void Controller::copy_plan(const State& from, State& to) {
  copy_part(from, to, &State::values), copy_part(from, to, &State::multipliers);
  if (from.rows == to.rows) to.scale.copy(from.scale);
  static_cast<Progress&>(to) = from;
}

void Controller::restore(const State& saved) {
  change();
  real_time_ = nullptr;
  copy(saved, state_);
  note_new_bounds(0, state_.places);
}

void Controller::write(Quantity which, const double* values, int count, double factor, double* to) {
  change();
  for (int i = 0, given = 0; i < which.index.size();
       ++i, given = given + 1 == count ? 0 : given + 1) {
    const int index = which.index[i];
    to[to == state_.parameters ? index : state_.place_of(index)] = factor * values[given];
  }
}

int Controller::read(Quantity which, const double* from, double factor, double* values, int count) {
  if (!values || count < 0 || count > which.index.size()) return kBadArgument;
  update_plan();
  for (int i = 0; i < count; ++i) values[i] = factor * from[state_.place_of(which.index[i])];
  return 0;
}

int Controller::set_parameters(Quantity which, const double* values, int count) {
  if (!values || !fits(which, count) || has_nan(values, count)) return kBadArgument;
  return write(which, values, count, 1, state_.parameters), 0;
}

int Controller::set_initial_state(const double* state) {
  if (!is_finite(state, horizon_.states.size())) return kBadArgument;
  change();
  for (const int place : horizon_.states) {
    state_.lower[place] = state_.upper[place] = state_.values[place] = *state++;
    note_new_bounds(place, place + 1);
  }
  state_.preparation = kNotReady;
  return 0;
}

int Controller::set_previous_control(const double* control) {
  if (control && !is_finite(control, horizon_.controls.size())) return kBadArgument;
  change();
  return remember(control), 0;
}

void Controller::remember(const double* control) {
  if (rates_.previous_control < 0) return;
  double* const is_known = state_.parameters + rates_.previous_control;
  if ((*is_known = control != nullptr))
    std::copy_n(control, horizon_.controls.size(), is_known + 1);
}

int Controller::set_bounds(Quantity which, const double* lower, const double* upper, int count,
                           bool keeps_initial_state) {
  if (!fits(which, count) || has_nan(lower, count) || has_nan(upper, count)) return kBadArgument;
  const Span<int> kept = keeps_initial_state ? horizon_.states : Span<int>();
  for (int s = 0; s < kept.size(); ++s) scratch_[s] = state_.lower[kept[s]];
  if (lower) write(which, lower, count, 1, state_.lower);
  if (upper) write(which, upper, count, 1, state_.upper);
  for (int s = 0; s < kept.size(); ++s) state_.lower[kept[s]] = state_.upper[kept[s]] = scratch_[s];
  note_new_bounds(0, state_.places);
  return link_first_rates(), 0;
}

int Controller::set_guess(Quantity which, const double* values, int count) {
  const bool is_variable = which.index.empty() || which.index[0] >= state_.user_rows();
  if (!is_variable || !fits(which, count) || !is_finite(values, count)) return kBadArgument;
  recover();
  write(which, values, count, 1, guess_);
  return write(which, values, count, 1, state_.values), 0;
}

int Controller::set_multipliers(Quantity which, const double* values, int count) {
  if (!fits(which, count) || !is_finite(values, count)) return kBadArgument;
  recover();
  return write(which, values, count, sense_, state_.multipliers), 0;
}

// The plan is about to be replaced. What a failure left of it is no start for a solve.
void Controller::recover() {
  change();
  state_.preparation = kNotReady;
  if (!std::exchange(state_.has_failed, false)) return;
  std::copy_n(guess_.data(), state_.places, state_.values.data());
  std::fill_n(state_.multipliers.data(), state_.places, 0.0);
}

// The log has room for no more than the first limit.
int Controller::set_max_iterations(int most) {
  if (most < 0 || most > most_iterations_) return kBadArgument;
  return options_.max_iter = most, 0;
}

int Controller::read_values(Quantity which, double* values, int count) {
  return read(which, state_.values, 1, values, count);
}

int Controller::read_multipliers(Quantity which, double* values, int count) {
  return read(which, state_.multipliers, sense_, values, count);
}

void Controller::link_first_rates() {
  for (int i = 0; i < rates_.first.size(); ++i) {
    const int place = state_.place_of(rates_.first[i]), twin = state_.place_of(rates_.later[i]);
    const bool is_on = state_.parameters[rates_.previous_control] != 0,
               is_row = place < state_.rows;
    const double lower = is_on ? state_.lower[twin] : is_row ? -nlp::kInfinity : 0;
    const double upper = is_on ? state_.upper[twin] : is_row ? nlp::kInfinity : 0;
    if (lower == state_.lower[place] && upper == state_.upper[place]) continue;
    state_.lower[place] = lower, state_.upper[place] = upper;
    note_new_bounds(place, place + 1);
  }
}

bool Controller::find_driver() {
  update_plan();
  link_first_rates();
  if (changed_.first >= changed_.last && driver_) return true;
  const Driver* const before = driver_;
  if ((has_bad_bounds_ = !select_driver(changed_))) return false;
  if (driver_ != before) real_time_ = nullptr, at_hand_ = kNothing;
  changed_ = {state_.places, 0};
  return true;
}

void Controller::load_parameters() {
  std::copy_n(state_.parameters.data(), tables_.parameters, memory_ + tables_.parameters_at());
}

int Controller::solve(bool is_warm, double* parameter_multipliers) {
  if (!find_driver()) return status_ = kBadBounds;
  recover();
  real_time_ = nullptr;
  load_parameters();
  solve_.warm_start = is_warm;
  solve_.parameter_multipliers = parameter_multipliers;
  driver_->solve(solve_);
  for (int k = 0; parameter_multipliers && k < tables_.parameters; ++k)
    parameter_multipliers[k] *= sense_;

  status_ = solve_.status;
  static_cast<Progress&>(state_) = {};
  state_.is_solved = status_ <= PFM_ACCEPTABLE;
  state_.has_failed = status_ > PFM_STOPPED ||
                      (status_ == PFM_MAX_ITERATIONS && options_.max_iter >= kAmpleIterations);
  if (state_.is_solved) at_hand_ = kSolution;
  if (driver_->ours()) state_.scale.copy(driver_->ours()->model.scale());
  return status_;
}

bool Controller::linearise(double mu) {
  if (at_hand_ == kLinearisation && mu == linearised_mu_ && !monitor_.has_ended()) return false;
  real_time_ = nullptr;
  load_parameters();
  finding_ = driver_->ours()->response().linearise(
      {state_.lower, state_.upper, state_.values, state_.multipliers, linearised_mu_ = mu},
      std::exchange(at_hand_, kNothing) != kNothing);
  if (finding_.flaw < PFM_NO_MINIMUM) at_hand_ = kLinearisation;
  return true;
}

// The system is symmetric, so a force on one control gives its row of the gain.
bool Controller::find_gain(double* gain) {
  const nlp::Model& model = driver_->ours()->model;
  const int rows = state_.rows, places = state_.places;
  double *const by_variable = scratch_, *const by_place = by_variable + places;
  double *const dx = by_place + places, *const multipliers = dx + places;
  bool is_determined = true;
  for (const int control : horizon_.controls) {
    std::fill_n(by_variable, 2 * places, 0.0);
    by_variable[control - rows] = 1;
    is_determined &= driver_->ours()->response().solve(by_variable, by_place, dx, multipliers);
    for (const int holder : horizon_.holders) {
      const double coefficient = holder < rows
                                     ? model.jacobian()[model.jacobian_sparsity().start[holder]] /
                                           model.scale().rows[holder]
                                     : 1;
      *gain++ = 0.0 - coefficient * multipliers[holder];
    }
  }
  return is_determined;
}

int Controller::feedback_gain(double* gain) {
  if (!gain) return kBadArgument;
  if (!state_.is_solved || !exact_) return kNotReady;
  if (exact_ != this) exact_->restore(state_);
  if (!exact_->find_driver()) return kBadBounds;
  exact_->linearise(options_.mu_target);
  const bool is_found = exact_->finding_.flaw < PFM_NO_MINIMUM && exact_->find_gain(gain);
  return is_found ? PFM_SUCCESS : PFM_STEP_FAILED;
}

int Controller::prepare(int most_steps) {
  if (most_steps < 1) return kBadArgument;
  if (!find_driver()) return status_ = kBadBounds;
  change();
  load_parameters();
  LoopDriver& driver = *driver_->ours();
  const bool goes_on = real_time_ != nullptr;
  if (!goes_on) driver.model.set_scale(state_.scale);
  real_time_ = &driver.real_time(horizon_);
  real_time_->prepare(step_, most_steps, state_.course, goes_on);
  state_.has_given_control = false;
  state_.has_failed = step_.status != PFM_SUCCESS;
  return status_ = state_.preparation = step_.status;
}

bool Controller::respond(const double* state, double* control) {
  if (!real_time_->feedback(state, control)) return false;
  remember(control);
  return state_.has_given_control = true;
}

int Controller::feedback(const double* state, double* control) {
  if (!control) return kBadArgument;
  int status = !state ? kBadArgument : has_bad_bounds_ ? kBadBounds : state_.preparation;
  const bool is_prepared = real_time_ && state_.preparation == PFM_SUCCESS;
  if (status == PFM_SUCCESS) {
    if (is_prepared && respond(state, control)) return PFM_SUCCESS;
    status =
        is_prepared && real_time_->limit_controls(step_) ? int{PFM_INVALID_NUMBER} : kBadBounds;
  }
  update_plan();
  if (!is_prepared) find_driver();
  ipm::RealTime& real_time = is_prepared ? *real_time_ : driver_->ours()->real_time(horizon_);
  if (!is_prepared && real_time.has_control_rows()) {
    at_hand_ = kNothing;
    load_parameters();
    real_time.measure_control_rows(step_);
  }
  real_time.read_control(step_, control);
  if (status < kBadArgument) remember(control);
  return status;
}

void Controller::shift() {
  change();
  state_.preparation = kNotReady;
  for (double* const part : {state_.values.data(), state_.multipliers.data()})
    ipm::shift(part, horizon_.moves_to.data(), horizon_.moves_from.data(), horizon_.moves_to.size(),
               scratch_);
}

}  // namespace pfm::control
