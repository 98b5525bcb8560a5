#include "engine/engine.hpp"

#include <cstring>

#include "heap/given.hpp"

namespace pfm::engine {
namespace {

bool are_same(const double* a, const double* b, int count) {
  return count == 0 || std::memcmp(a, b, count * sizeof(double)) == 0;
}

}  // namespace

Engine::Engine(std::shared_ptr<SharedSetup> shared)
    : Controller(arena, *shared->functions, shared->options, shared->sense, shared->rates()),
      setup(std::move(shared)),
      evaluator_(arena, *setup->functions, memory_, monitor_),
      cache(*setup, memory_, {options_, monitor_, evaluator_}),
      kept_(&arena.make<Saved>(arena, tables_)),
      start_(&arena.make<Saved>(arena, tables_)) {}

void Engine::widen(const double* given, double factor, double* whole) const {
  const auto scaled = [=](double value) { return factor * value; };
  const double* const variables = given + state_.user_rows();
  std::transform(given, variables, whole, scaled);
  std::transform(variables, variables + state_.user_variables(), whole + state_.rows, scaled);
}

void Engine::narrow(const double* whole, double factor, double* shown) const {
  const auto scaled = [=](double value) { return factor * value; };
  shown = std::transform(whole, whole + state_.user_rows(), shown, scaled);
  std::transform(whole + state_.rows, whole + state_.rows + state_.user_variables(), shown, scaled);
}

ipm::Horizon Engine::widened(const pfm_horizon& given, Arena& lasting) const {
  const auto whole = [&](pfm_ints list) {
    Ints places = checked_indices(list, 0, state_.user_places());
    for (int& place : places) place = state_.place_of(place);
    return lasting.keep(places);
  };
  require(given.moves_to.size <= state_.places);
  require(rates_.previous_control < 0 ||
          rates_.previous_control + given.controls.size < tables_.parameters);
  return {whole(given.states), whole(given.holders), whole(given.controls), whole(given.moves_to),
          whole(given.moves_from)};
}

int Engine::user_place(int place) const {
  if (place < state_.rows) return place < state_.user_rows() ? place : -1;
  return place - state_.rows < state_.user_variables() ? place - state_.lifted : -1;
}

void Engine::save_problem(Saved& to) {
  copy_problem(state_, to, std::exchange(to.bounds_version, bounds_version_) != bounds_version_);
}

void Engine::begin_request() {
  update_plan();
  if (is_on_trial_) return;
  save_problem(*kept_);
  copy_plan(state_, *kept_);
  is_on_trial_ = true;
}

void Engine::return_to_kept() {
  if (!is_on_trial_) return;
  restore(*kept_);
  is_on_trial_ = false;
}

// The other may have been in the middle of a request, in a thread that a fork has left behind.
void Engine::adopt(const Engine& other) {
  copy(other.is_on_trial_ ? *other.kept_ : other.state_, *kept_);
  if ((most_steps_ = other.most_steps_)) copy(*other.start_, *start_);
  has_shifted_ = other.has_shifted_;
  is_on_trial_ = true;
}

void Engine::read(double* point, double* bounds, double* parameters, bool is_of_last_request) {
  update_plan();
  const control::State& state = is_on_trial_ && !is_of_last_request ? *kept_ : state_;
  const int size = state.user_places();
  if (point) narrow(state.values, 1, point), narrow(state.multipliers, sense_, point + size);
  if (bounds) narrow(state.lower, 1, bounds), narrow(state.upper, 1, bounds + size);
  if (parameters) std::copy_n(state.parameters.data(), state.parameter_count, parameters);
}

// A control loop moves only a few bounds, so the cache is told which blocks of them.
void Engine::take(const double* lower, const double* upper, const double* parameters) {
  constexpr int kBlock = 128;
  const auto take_part = [&](const double* given, int count, double* whole, int start) {
    for (int done = 0; done < count; done += kBlock) {
      const int first = start + done, size = std::min(kBlock, count - done);
      if (are_same(given + done, whole + first, size)) continue;
      std::copy_n(given + done, size, whole + first);
      note_new_bounds(first, first + size);
      change();
    }
  };
  for (const auto& [given, whole] :
       {std::pair(lower, state_.lower), std::pair(upper, state_.upper)}) {
    if (!given) continue;
    take_part(given, state_.user_rows(), whole, 0);
    take_part(given + state_.user_rows(), state_.user_variables(), whole, state_.rows);
  }
  if (!parameters || are_same(parameters, state_.parameters, tables_.parameters)) return;
  std::copy_n(parameters, tables_.parameters, state_.parameters.data());
  change();
}

void Engine::take_point(const double* values, const double* multipliers) {
  change();
  state_.has_failed = false;
  if (state_.lifted) {
    std::fill_n(state_.values.data(), state_.places, 0.0);
    std::fill_n(state_.multipliers.data(), state_.places, 0.0);
  }
  widen(values, 1, state_.values);
  widen(multipliers, sense_, state_.multipliers);
}

bool Engine::select_driver(Range changed) {
  readiness_ = cache.select(state_.lower, state_.upper, changed.first, changed.last, effort_);
  // The cache may have dropped the last one.
  driver_ = readiness_ == PFM_READY ? cache.current()->driver : nullptr;
  if (!driver_ || effort_ != DriverCache::kNothing) real_time_ = nullptr, at_hand_ = kNothing;
  return driver_ != nullptr;
}

int Engine::select(DriverCache::Effort effort, bool needs_horizon) {
  effort_ = DriverCache::kNothing;
  if (!find_driver() && readiness_ == PFM_NEEDS_SET_UP && (effort_ = effort)) find_driver();
  if (readiness_ != PFM_READY || !needs_horizon) return readiness_;
  if (!cache.current()->horizon) return PFM_NEEDS_HORIZON;
  horizon_ = *cache.current()->horizon;
  return PFM_READY;
}

int Engine::set_up(const double* lower, const double* upper, const double* parameters,
                   DriverCache::Effort effort) {
  begin_request();
  take(lower, upper, parameters);
  return select(effort);
}

void Engine::set_horizon(const pfm_horizon& given) {
  CachedDriver* const entry = cache.current();
  require(entry && !entry->horizon);
  entry->horizon = widened(given, entry->arena);
}

int Engine::answer(int event) {
  if (event == PFM_ITERATION) publish();
  return callback_ ? callback_(event) : int{PFM_CALLBACK_CONTINUE};
}

void Engine::publish() {
  pfm_solve& request = *request_;
  narrow(state_.values, 1, request.values);
  narrow(state_.multipliers, sense_, request.multipliers);
  request.objective = objective();
  request.log = solve_.log;
  request.log_size = solve_.log_size;
  if (sense_ > 0) return;
  log_.assign(solve_.log, solve_.log + solve_.log_size);
  for (pfm_log_row& row : log_) row.objective = -row.objective;
  request.log = log_.data();
}

void Engine::report_ending(const pfm_solve& whole, pfm_solve& request) const {
  request.arrangement = cache.current()->arrangement->serial;
  request.status = whole.status;
  request.cause = whole.cause;
  request.culprit_row =
      whole.culprit_row == state_.rows ? state_.user_rows() : user_place(whole.culprit_row);
  request.culprit_variable =
      whole.culprit_variable < state_.user_variables() ? whole.culprit_variable : -1;
}

int Engine::solve(pfm_solve& request) {
  const auto effort = request.may_set_up ? DriverCache::kDriver : DriverCache::kNothing;
  if (set_up(request.lower, request.upper, request.parameters, effort) != PFM_READY)
    return readiness_;
  take_point(request.values, request.multipliers);
  request_ = &request;
  callback_ = request.callback;
  solve_ = request;
  solve_.lower = state_.lower, solve_.upper = state_.upper;
  solve_.values = state_.values, solve_.multipliers = state_.multipliers;
  Controller::solve(request.warm_start, request.parameter_multipliers);

  publish();
  report_ending(solve_, request);
  request.sparse_reason = solve_.sparse_reason;
  request.sparse_iteration = solve_.sparse_iteration;
  request.residuals = solve_.residuals;
  request.counters = solve_.counters;
  request.sweep = solve_.sweep;
  return PFM_READY;
}

int Engine::prepare(pfm_step& step) {
  pfm_solve& request = step.solve;
  callback_ = request.callback;
  return_to_kept();
  begin_request();
  if (step.most_steps == 0) return request.status = PFM_SUCCESS, prepare_again();
  take(request.lower, request.upper, request.parameters);
  for (const int place : setup->initial_state) {
    if (state_.lower[place] == state_.upper[place]) continue;
    state_.lower[place] = state_.upper[place] = 0;  // the plan has the value
    note_new_bounds(place, place + 1);
  }
  if (const int readiness = select(DriverCache::kNothing, true); readiness != PFM_READY)
    return readiness;
  require(driver_->ours(), "Fatrop's driver has no real-time iterations");
  const bool shifts = step.shifts < 0 ? state_.has_given_control : step.shifts;
  if (shifts) shift();
  if (Controller::prepare(step.most_steps) == PFM_SUCCESS) {
    std::swap(kept_, start_);
    save_problem(*start_);
    is_on_trial_ = false, has_shifted_ = shifts, most_steps_ = step.most_steps;
  }
  report_ending(step_, request);
  request.log_size = step_.log_size;
  step.states = horizon_.states.size(), step.controls = horizon_.controls.size();
  return PFM_READY;
}

int Engine::prepare_again() {
  restore(*start_);
  if (const int readiness = select(DriverCache::kNothing, true); readiness != PFM_READY)
    return readiness;
  if (has_shifted_) shift();
  if (Controller::prepare(most_steps_) != PFM_SUCCESS) return PFM_NOT_PREPARED;
  copy(*kept_, state_);
  note_new_bounds(0, state_.places);
  is_on_trial_ = false;
  return PFM_READY;
}

int Engine::feedback(const double* state, double* control) {
  return_to_kept();
  if (state_.preparation != PFM_SUCCESS) return PFM_NOT_PREPARED;
  if (!real_time_) return PFM_PREPARATION_OVERWRITTEN;
  return respond(state, control) ? PFM_READY : PFM_NO_RESPONSE;
}

int Engine::differentiate(pfm_derivative& request, std::shared_ptr<const nlp::Functions> products) {
  begin_request();
  take(request.lower, request.upper, request.parameters);
  if (const int readiness = select(DriverCache::kDriver, request.gain); readiness != PFM_READY)
    return readiness;
  require(driver_->ours(), "Fatrop's driver has no derivatives");
  const int shown = state_.user_places();
  inputs_.resize(tables_.parameters + 2 * state_.places);
  outputs_.resize(2 * state_.places + tables_.parameters + 1);
  read(outputs_.data(), nullptr, nullptr, true);
  if (!are_same(request.values, outputs_.data(), shown) ||
      !are_same(request.multipliers, outputs_.data() + shown, shown))
    take_point(request.values, request.multipliers);

  callback_ = request.callback;
  CachedDriver& entry = *cache.current();
  if (!entry.derivatives)
    entry.derivatives.emplace(*setup->functions, memory_, sense_, *driver_->ours(), monitor_);
  entry.derivatives->begin(std::move(products), linearise(request.mu));
  sensitivity::Finding finding = finding_;
  if (finding.flaw < PFM_NO_MINIMUM) {
    bool is_solved = !request.gain || find_gain(request.gain);
    for (int k = 0; k < request.directions; ++k) is_solved &= apply(*entry.derivatives, request, k);
    if (!is_solved) finding = {PFM_INCONSISTENT, -1};
  }
  request.flaw = finding.flaw;
  request.culprit = user_place(finding.place);
  return PFM_READY;
}

bool Engine::apply(Derivatives& derivatives, pfm_derivative& request, int direction) {
  const int parameters = tables_.parameters, places = state_.places;
  const int shown = state_.user_places();
  double *const inputs = inputs_.data(), *const outputs = outputs_.data();
  double* const user_inputs = request.inputs + std::int64_t{direction} * (parameters + 2 * shown);
  double* const user_outputs =
      request.outputs + std::int64_t{direction} * (2 * shown + parameters + 1);
  const auto signed_copy = [&](const double* from, double* to) {
    std::transform(from, from + parameters + 1, to, [&](double value) { return sense_ * value; });
  };
  // The bounds of the first rates are those of their twins.
  const auto for_twins = [&](auto action) {
    for (double* const side : {inputs + parameters, inputs + parameters + places}) {
      for (int i = 0; i < rates_.first.size(); ++i)
        action(side[state_.place_of(rates_.first[i])], side[state_.place_of(rates_.later[i])]);
    }
  };
  if (request.is_adjoint) {
    std::fill(outputs_.begin(), outputs_.end(), 0.0);
    widen(user_outputs, 1, outputs);
    widen(user_outputs + shown, sense_, outputs + places);
    signed_copy(user_outputs + 2 * shown, outputs + 2 * places);
    const bool is_solved = derivatives.adjoint(outputs, inputs);
    const bool is_on = !rates_.first.empty() && state_.parameters[rates_.previous_control];
    for_twins([&](double& first, double& later) { later += is_on * std::exchange(first, 0); });
    std::copy_n(inputs, parameters, user_inputs);
    for (const int side : {0, 1})
      narrow(inputs + parameters + side * places, 1, user_inputs + parameters + side * shown);
    return is_solved;
  }
  std::fill(inputs_.begin(), inputs_.end(), 0.0);
  std::copy_n(user_inputs, parameters, inputs);
  for (const int side : {0, 1})
    widen(user_inputs + parameters + side * shown, 1, inputs + parameters + side * places);
  for_twins([&](double& first, double later) {
    first = state_.parameters[rates_.previous_control] ? later : 0;
  });
  const bool is_solved = derivatives.forward(inputs, outputs, request.wants_parameter_multipliers);
  narrow(outputs, 1, user_outputs);
  narrow(outputs + places, sense_, user_outputs + shown);
  signed_copy(outputs + 2 * places, user_outputs + 2 * shown);
  return is_solved;
}

}  // namespace pfm::engine
