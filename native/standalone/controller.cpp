#include "standalone/controller.hpp"

namespace pfm::standalone {
namespace {

bool fits(Quantity which, int count) {
  return count == which.index.size() || count == 1 || (count > 0 && count == which.stage_size);
}

bool has_nan(const double* values, int count) {
  return values && std::any_of(values, values + count, [](double own) { return own != own; });
}

}  // namespace

Controller::Controller(Arena& arena, const Image& image, Span<riccati::SpecialKernels> kernels)
    : image_(image),
      rows_(image.tables.rows),
      places_(rows_ + image.tables.variables),
      options_(image.options),
      memory_(image.tables.make_memory(arena)),
      lower_(arena, places_),
      upper_(arena, places_),
      values_(arena, places_),
      multipliers_(arena, places_),
      scratch_(arena, 4 * places_),
      monitor_(options_, *this),
      runner_(arena, image.tables.kernels, memory_, image.tables.memory_size, nullptr, monitor_),
      model_(arena, {image.tables, image.jacobian, memory_, image.sense, image.is_slack}, runner_,
             monitor_),
      system_(model_, &image.layout, {image.lu_mode, 0, static_cast<int>(kkt::Choice::kRiccati)},
              options_),
      loop_(model_, system_, monitor_, options_) {
  monitor_.reserve_log(arena);
  // The arrangement's own equalities, without those that a solve may come and go with.
  for (int place = 0; place < places_; ++place) {
    const int freedom = image.freedom[place];
    lower_[place] = freedom == kStaysFree ? -nlp::kInfinity : 0;
    upper_[place] = freedom == kStaysEqual ? 0 : nlp::kInfinity;
  }
  system_.prepare(lower_, upper_, nullptr);
  system_.plain_stages()->specialise(kernels);
  if (!image.horizon.states.empty()) {
    real_time_ = &arena.make<ipm::RealTime>(model_, system_, monitor_, options_, image.horizon);
    response_ = &arena.make<sensitivity::Response>(model_, system_, monitor_, options_);
  }
  std::copy(image.lower.begin(), image.lower.end(), lower_.data());
  std::copy(image.upper.begin(), image.upper.end(), upper_.data());
  std::copy(image.values.begin(), image.values.end(), values_.data());
  std::copy(image.parameters.begin(), image.parameters.end(),
            memory_ + image.tables.parameters_at());
  solve_.lower = lower_;
  solve_.upper = upper_;
  solve_.values = values_;
  solve_.multipliers = multipliers_;
  solve_.max_wall_time = nlp::kInfinity;
  plan_ = solve_;
}

// Before the problem or the trajectory changes.
void Controller::change() {
  if (real_time_) real_time_->update_plan();
  is_solved_ = false;
}

int Controller::write(Quantity which, const double* values, int count, double factor, double* to) {
  change();
  for (int i = 0, given = 0; i < which.index.size();
       ++i, given = given + 1 == count ? 0 : given + 1)
    to[which.index[i]] = factor * values[given];
  return 0;
}

int Controller::read(Quantity which, const double* from, double factor, double* values, int count) {
  if (!values || count < 0 || count > which.index.size()) return kBadArgument;
  if (real_time_) real_time_->update_plan();
  for (int i = 0; i < count; ++i) values[i] = factor * from[which.index[i]];
  return 0;
}

int Controller::set_parameters(Quantity which, const double* values, int count) {
  if (!values || !fits(which, count) || has_nan(values, count)) return kBadArgument;
  return write(which, values, count, 1, memory_ + image_.tables.parameters_at());
}

int Controller::set_initial_state(const double* state) {
  const Quantity states{image_.horizon.states, 0};
  const int count = states.index.size();
  if (!state || !(max_norm(state, count) < nlp::kInfinity)) return kBadArgument;
  write(states, state, count, 1, lower_);
  write(states, state, count, 1, upper_);
  is_prepared_ = false;
  return write(states, state, count, 1, values_);
}

int Controller::set_bounds(Quantity which, const double* lower, const double* upper, int count,
                           bool keeps_initial_state) {
  if (!fits(which, count) || has_nan(lower, count) || has_nan(upper, count)) return kBadArgument;
  const Span<int> kept = keeps_initial_state ? image_.horizon.states : Span<int>();
  for (int s = 0; s < kept.size(); ++s) scratch_[s] = lower_[kept[s]];
  if (lower) write(which, lower, count, 1, lower_);
  if (upper) write(which, upper, count, 1, upper_);
  for (int s = 0; s < kept.size(); ++s) lower_[kept[s]] = upper_[kept[s]] = scratch_[s];
  return 0;
}

int Controller::set_guess(Quantity which, const double* values, int count) {
  const bool is_variable = which.index.empty() || which.index[0] >= rows_;
  if (!values || !is_variable || !fits(which, count) || !(max_norm(values, count) < nlp::kInfinity))
    return kBadArgument;
  is_prepared_ = false;
  return write(which, values, count, 1, values_);
}

int Controller::set_multipliers(Quantity which, const double* values, int count) {
  if (!values || !fits(which, count) || !(max_norm(values, count) < nlp::kInfinity))
    return kBadArgument;
  is_prepared_ = false;
  return write(which, values, count, image_.sense, multipliers_);
}

// The log has room for no more than the exported limit.
int Controller::set_max_iterations(int most) {
  if (most < 0 || most > image_.options.max_iter) return kBadArgument;
  options_.max_iter = most;
  return 0;
}

int Controller::read_values(Quantity which, double* values, int count) {
  return read(which, values_, 1, values, count);
}

int Controller::read_multipliers(Quantity which, double* values, int count) {
  return read(which, multipliers_, image_.sense, values, count);
}

bool Controller::has_valid_bounds() const {
  int faults = 0;
  for (int place = 0; place < places_; ++place) {
    const double lower = lower_[place], upper = upper_[place];
    const int freedom = image_.freedom[place];
    const bool is_free = (place < rows_) & (lower <= -nlp::kNoBound) & (upper >= nlp::kNoBound);
    const int found = lower == upper ? kStaysEqual : is_free ? kStaysFree : kStaysUnequal;
    faults += !(nlp::Interval{lower, upper}.is_valid() &
                ((found == freedom) | ((freedom == kMayBeHeld) & !is_free)));
  }
  return faults == 0;
}

int Controller::solve(bool is_warm, double* parameter_multipliers) {
  change();
  if (!has_valid_bounds()) return status_ = kBadBounds;
  if (real_time_) real_time_->forget();
  is_prepared_ = false;
  solve_.warm_start = is_warm;
  solve_.parameter_multipliers = parameter_multipliers;
  for (bool goes_on = loop_.start(solve_); goes_on;) goes_on = loop_.advance();
  loop_.finish();
  for (int k = 0; parameter_multipliers && k < image_.tables.parameters; ++k)
    parameter_multipliers[k] *= image_.sense;
  is_solved_ = solve_.status <= PFM_ACCEPTABLE;
  return status_ = solve_.status;
}

// The system is symmetric, so a force on one control gives its row of the gain.
int Controller::feedback_gain(double* gain) {
  if (!gain) return kBadArgument;
  if (!is_solved_ || !response_) return kNotReady;
  const sensitivity::Solution solution{lower_, upper_, values_, multipliers_, options_.mu_target};
  if (response_->linearise(solution, true).flaw >= PFM_NO_MINIMUM) return PFM_STEP_FAILED;
  const ipm::Horizon& horizon = image_.horizon;
  double *const by_variable = scratch_, *const by_place = by_variable + places_;
  double *const dx = by_place + places_, *const multipliers = dx + places_;
  for (const int control : horizon.controls) {
    std::fill_n(by_variable, 2 * places_, 0.0);
    by_variable[control - rows_] = 1;
    if (!response_->solve(by_variable, by_place, dx, multipliers)) return PFM_STEP_FAILED;
    for (const int holder : horizon.holders) {
      const double coefficient = holder < rows_
                                     ? model_.jacobian()[model_.jacobian_sparsity().start[holder]] /
                                           model_.scale().rows[holder]
                                     : 1;
      *gain++ = 0.0 - coefficient * multipliers[holder];
    }
  }
  return PFM_SUCCESS;
}

int Controller::prepare(int most_steps) {
  if (most_steps < 1) return kBadArgument;
  if (!real_time_) return kNotReady;
  change();
  is_prepared_ = false;
  if (!has_valid_bounds()) return status_ = kBadBounds;
  real_time_->prepare(plan_, most_steps);
  is_prepared_ = true;
  return status_ = plan_.status;
}

int Controller::feedback(const double* state, double* control) {
  if (!state || !control) return kBadArgument;
  if (!is_prepared_) return kNotReady;
  if (!real_time_->is_prepared()) return real_time_->read_control(control), status_;
  return real_time_->feedback(state, control) ? PFM_SUCCESS : PFM_INVALID_NUMBER;
}

void Controller::shift() {
  change();
  is_prepared_ = false;
  image_.horizon.shift(values_, multipliers_, scratch_);
}

}  // namespace pfm::standalone
