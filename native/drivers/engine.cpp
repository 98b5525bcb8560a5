#include "drivers/engine.hpp"

#include <cstring>
#include <stdexcept>
#include <utility>

#include "evaluation/checks.hpp"
#include "ipm/real_time.hpp"
#include "sensitivity/differentiator.hpp"

namespace pfm::drivers {
namespace {

bool are_same(const double* a, const double* b, int count) {
  return count == 0 || std::memcmp(a, b, count * sizeof(double)) == 0;
}

}  // namespace

ipm::Horizon horizon_of(const pfm_horizon& given) {
  using evaluation::span_of;
  return {span_of(given.states), span_of(given.holders), span_of(given.controls),
          span_of(given.moves_to), span_of(given.moves_from)};
}

Engine::Engine(std::shared_ptr<Blueprint> shared)
    : blueprint(std::move(shared)),
      memory(blueprint->functions->make_memory(arena)),
      fleet(*blueprint, memory, *this),
      functions_(*blueprint->functions),
      own_rows_(functions_.rows - functions_.lifted),
      own_variables_(functions_.variables - functions_.lifted),
      places_(functions_.rows + functions_.variables),
      sense_(blueprint->sense),
      lower_(places_),
      upper_(places_),
      values_(places_),
      multipliers_(places_) {
  std::fill(lower_.end() - functions_.lifted, lower_.end(), -nlp::kInfinity);
  std::fill(upper_.end() - functions_.lifted, upper_.end(), nlp::kInfinity);
}

void Engine::widen(const double* own, double factor, double* whole) const {
  const auto scaled = [=](double value) { return factor * value; };
  std::transform(own, own + own_rows_, whole, scaled);
  std::transform(own + own_rows_, own + own_rows_ + own_variables_, whole + functions_.rows,
                 scaled);
}

void Engine::narrow(const double* whole, double factor, double* own) const {
  const auto scaled = [=](double value) { return factor * value; };
  std::transform(whole, whole + own_rows_, own, scaled);
  whole += functions_.rows;
  std::transform(whole, whole + own_variables_, own + own_rows_, scaled);
}

int Engine::own_place(int place) const {
  if (place < functions_.rows) return place < own_rows_ ? place : -1;
  return place - functions_.rows < own_variables_ ? place - functions_.lifted : -1;
}

// Returns the places that changed, roughly. A control loop moves only a few.
Fleet::Range Engine::take_bounds(const double* lower, const double* upper) {
  constexpr int kBlock = 128;
  Fleet::Range changed{places_, 0};
  const auto take = [&](const double* own, int count, Reals& whole, int start) {
    for (int done = 0; done < count; done += kBlock) {
      const int first = start + done, size = std::min(kBlock, count - done);
      if (are_same(own + done, &whole[first], size)) continue;
      std::copy_n(own + done, size, &whole[first]);
      changed = {std::min(changed.first, first), std::max(changed.last, first + size)};
    }
  };
  for (const auto& [own, whole] : {std::pair(lower, &lower_), std::pair(upper, &upper_)}) {
    take(own, own_rows_, *whole, 0);
    take(own + own_rows_, own_variables_, *whole, functions_.rows);
  }
  return changed;
}

int Engine::prepare(const double* lower, const double* upper, Fleet::Effort effort) {
  if (real_time_) std::exchange(real_time_, nullptr)->update_plan();
  Fleet::Range changed = take_bounds(lower, upper);
  if (is_ready_ && changed.last == 0) return PFM_READY;
  if (!is_ready_) changed = {0, places_};
  driver_is_at_point_ = is_ready_ = false;
  const int readiness = fleet.select(lower_.data(), upper_.data(), changed, effort);
  is_ready_ = readiness == PFM_READY && fleet.current()->driver;
  return readiness;
}

// Returns whether they are the ones that were there.
bool Engine::take_parameters(const double* parameters) {
  double* const place = memory + functions_.parameters_at();
  const bool is_same = are_same(parameters, place, functions_.parameters);
  std::copy_n(parameters, functions_.parameters, place);
  return is_same;
}

int Engine::answer(int event) {
  if (event == PFM_ITERATION) publish();
  return callback_ ? callback_(event) : int{PFM_CALLBACK_CONTINUE};
}

void Engine::publish() {
  pfm_solve& request = *request_;
  narrow(values_.data(), 1, request.values);
  narrow(multipliers_.data(), sense_, request.multipliers);
  request.objective = sense_ * whole_.objective;
  request.log = whole_.log;
  request.log_size = whole_.log_size;
  if (sense_ > 0) return;
  log_.assign(whole_.log, whole_.log + whole_.log_size);
  for (pfm_log_row& row : log_) row.objective = -row.objective;
  request.log = log_.data();
}

void Engine::report_ending(const pfm_solve& whole, pfm_solve& request) const {
  request.arrangement = fleet.current()->arrangement->serial;
  request.status = whole.status;
  request.cause = whole.cause;
  request.culprit_row =
      whole.culprit_row == functions_.rows ? own_rows_ : own_place(whole.culprit_row);
  request.culprit_variable = whole.culprit_variable < own_variables_ ? whole.culprit_variable : -1;
}

int Engine::solve(pfm_solve& request) {
  driver_is_at_point_ = false;
  const int readiness =
      prepare(request.lower, request.upper, request.may_set_up ? Fleet::kDriver : Fleet::kNothing);
  if (readiness != PFM_READY) return readiness;
  take_parameters(request.parameters);
  if (functions_.lifted) {
    std::fill(values_.begin(), values_.end(), 0.0);
    std::fill(multipliers_.begin(), multipliers_.end(), 0.0);
  }
  widen(request.values, 1, values_.data());
  widen(request.multipliers, sense_, multipliers_.data());
  request_ = &request;
  callback_ = request.callback;
  whole_ = request;
  whole_.lower = lower_.data();
  whole_.upper = upper_.data();
  whole_.values = values_.data();
  whole_.multipliers = multipliers_.data();
  fleet.current()->driver->solve(whole_);

  publish();
  report_ending(whole_, request);
  request.sparse_reason = whole_.sparse_reason;
  request.sparse_iteration = whole_.sparse_iteration;
  request.residuals = whole_.residuals;
  request.counters = whole_.counters;
  request.sweep = whole_.sweep;
  for (int k = 0; request.parameter_multipliers && k < functions_.parameters; ++k)
    request.parameter_multipliers[k] *= sense_;
  driver_is_at_point_ = request.status <= PFM_ACCEPTABLE;
  return PFM_READY;
}

int Engine::prepare_step(pfm_step& step) {
  pfm_solve& request = step.solve;
  driver_is_at_point_ = false;
  if (const int readiness = prepare(request.lower, request.upper, Fleet::kNothing);
      readiness != PFM_READY)
    return readiness;
  const ipm::Horizon horizon = horizon_of(step.horizon);
  ipm::RealTime* const real_time = fleet.current()->driver->real_time(horizon);
  require(real_time, "Fatrop's driver has no real-time iterations");
  if (request.warm_start) {
    real_time->forget();
    plan_values_.assign(places_, 0);
    plan_multipliers_.assign(places_, 0);
    widen(request.values, 1, plan_values_.data());
    widen(request.multipliers, sense_, plan_multipliers_.data());
  }
  require(length(plan_values_) == places_ && horizon.moves_to.size() <= places_);
  if (step.shifts) horizon.shift(plan_values_.data(), plan_multipliers_.data(), values_.data());
  take_parameters(request.parameters);
  callback_ = request.callback;
  whole_.lower = lower_.data();
  whole_.upper = upper_.data();
  whole_.max_wall_time = nlp::kInfinity;
  whole_.values = plan_values_.data();
  whole_.multipliers = plan_multipliers_.data();
  real_time->prepare(whole_, step.most_steps);
  report_ending(whole_, request);
  request.log_size = whole_.log_size;
  if (real_time->is_prepared()) real_time_ = real_time;
  return PFM_READY;
}

int Engine::feedback(const double* state, double* control) {
  if (!real_time_) return PFM_NEEDS_SET_UP;
  return real_time_->feedback(state, control) ? PFM_READY : PFM_BAD_BOUNDS;
}

void Engine::read_plan(double* values, double* multipliers) const {
  if (plan_values_.empty()) return;
  if (real_time_) real_time_->update_plan();
  narrow(plan_values_.data(), 1, values);
  narrow(plan_multipliers_.data(), sense_, multipliers);
}

int Engine::differentiate(pfm_derivative& request, std::shared_ptr<const nlp::Functions> products) {
  if (const int readiness = prepare(request.lower, request.upper, Fleet::kDriver);
      readiness != PFM_READY)
    return readiness;
  sensitivity::Differentiator* const differentiator = fleet.current()->driver->differentiator();
  if (!differentiator) throw std::invalid_argument("Fatrop's driver has no derivatives");
  const int parameters = functions_.parameters, own = own_rows_ + own_variables_;
  inputs_.resize(parameters + 2 * places_);
  outputs_.resize(2 * places_ + parameters + 1);
  bool is_at_hand = take_parameters(request.parameters) && driver_is_at_point_;
  for (const auto& [given, factor, kept] :
       {std::tuple(request.values, 1.0, &values_),
        std::tuple(request.multipliers, sense_, &multipliers_)}) {
    narrow(kept->data(), factor, outputs_.data());
    is_at_hand = is_at_hand && are_same(given, outputs_.data(), own);
    widen(given, factor, kept->data());
  }
  callback_ = request.callback;
  driver_is_at_point_ = false;
  sensitivity::Finding finding = differentiator->linearise(
      {lower_.data(), upper_.data(), values_.data(), multipliers_.data(), request.mu}, is_at_hand,
      std::move(products));
  driver_is_at_point_ = finding.flaw < PFM_NO_MINIMUM;

  double *const inputs = inputs_.data(), *const outputs = outputs_.data();
  for (int k = 0; driver_is_at_point_ && k < request.directions; ++k) {
    double* const own_inputs = request.inputs + std::int64_t{k} * (parameters + 2 * own);
    double* const own_outputs = request.outputs + std::int64_t{k} * (2 * own + parameters + 1);
    const auto signed_copy = [&](const double* from, double* to) {
      std::transform(from, from + parameters, to, [&](double value) { return sense_ * value; });
      to[parameters] = sense_ * from[parameters];
    };
    bool is_solved;
    if (request.is_adjoint) {
      std::fill(outputs_.begin(), outputs_.end(), 0.0);
      widen(own_outputs, 1, outputs);
      widen(own_outputs + own, sense_, outputs + places_);
      signed_copy(own_outputs + 2 * own, outputs + 2 * places_);
      is_solved = differentiator->adjoint(outputs, inputs);
      std::copy_n(inputs, parameters, own_inputs);
      for (const int side : {0, 1})
        narrow(inputs + parameters + side * places_, 1, own_inputs + parameters + side * own);
    } else {
      std::fill(inputs_.begin(), inputs_.end(), 0.0);
      std::copy_n(own_inputs, parameters, inputs);
      for (const int side : {0, 1})
        widen(own_inputs + parameters + side * own, 1, inputs + parameters + side * places_);
      is_solved = differentiator->forward(inputs, outputs, request.wants_parameter_multipliers);
      narrow(outputs, 1, own_outputs);
      narrow(outputs + places_, sense_, own_outputs + own);
      signed_copy(outputs + 2 * places_, own_outputs + 2 * own);
    }
    if (!is_solved) finding = {PFM_INCONSISTENT, -1};
  }
  request.flaw = finding.flaw;
  request.culprit = own_place(finding.place);
  return PFM_READY;
}

}  // namespace pfm::drivers
