#include "ipm/acceptance.hpp"

namespace pfm::ipm {
namespace {

constexpr double kRounding = 10 * std::numeric_limits<double>::epsilon();
constexpr double kRestorationThetaMax = 1e8;  // it starts with no violation to measure by

// left <= right, but for the rounding of a number as large as `beside`.
bool at_most(double left, double right, double beside) {
  return left - right <= kRounding * std::abs(beside);
}

}  // namespace

void Acceptance::begin(double violation, bool is_restoration) {
  const double unit = std::max(1.0, violation);
  const double most = is_restoration ? kRestorationThetaMax : options_.theta_max_fact;
  small_violation_ = options_.theta_min > 0 ? options_.theta_min : options_.theta_min_fact * unit;
  largest_violation_ = options_.theta_max > 0 ? options_.theta_max : most * unit;
  filter_resets_ = 0;
  clear_filter();
}

void Acceptance::clear_filter() {
  filter_.clear();
  filter_rejected_last_ = false;
  filtered_iterations_ = 0;
}

// The switching condition.
bool Acceptance::aims_at_descent(double size) const {
  return reference.slope < 0 &&
         size * std::pow(-reference.slope, options_.s_phi) >
             options_.delta * std::pow(reference.violation, options_.s_theta);
}

// Armijo's condition.
bool Acceptance::descends(Merit trial, double size) const {
  return at_most(trial.barrier - reference.barrier, options_.eta_phi * size * reference.slope,
                 reference.barrier);
}

bool Acceptance::improves(Merit trial) const {
  const double violation = reference.violation;
  return at_most(trial.violation, (1 - options_.gamma_theta) * violation, violation) ||
         at_most(trial.barrier - reference.barrier, -options_.gamma_phi * violation,
                 reference.barrier);
}

bool Acceptance::soars(Merit trial) const {
  const double rise = trial.barrier - reference.barrier, size = std::abs(reference.barrier);
  return rise > 1 && std::log10(rise / std::max(size, 10.0)) > options_.obj_max_incr;
}

bool Acceptance::accepts(Merit trial, double size) {
  if (!(trial.violation <= largest_violation_)) return false;
  const bool must_descend =
      size > 0 && reference.violation <= small_violation_ && aims_at_descent(size);
  if (must_descend ? !descends(trial, size) : !improves(trial) || soars(trial)) {
    return filter_rejected_last_ = false;
  }
  if (!filter_.admits(trial)) {
    filter_rejected_last_ = true;
    return false;
  }
  // Old entries that keep cutting good steps short are thrown away, a few times.
  filtered_iterations_ = filter_rejected_last_ ? filtered_iterations_ + 1 : 0;
  if (filter_rejected_last_ && filtered_iterations_ >= options_.filter_reset_trigger &&
      filter_resets_ < options_.max_filter_resets) {
    ++filter_resets_;
    clear_filter();
  }
  filter_rejected_last_ = false;
  return true;
}

void Acceptance::remember(Merit trial, double size) {
  if (!descends(trial, size) || !aims_at_descent(size)) bar_reference();
}

void Acceptance::bar_reference() {
  filter_.add({(1 - options_.gamma_theta) * reference.violation,
               reference.barrier - options_.gamma_phi * reference.violation});
}

double Acceptance::smallest_size() const {
  const double violation = reference.violation, descent = -reference.slope;
  double size = options_.gamma_theta;
  if (descent > 0) size = std::min(size, options_.gamma_phi * violation / descent);
  if (descent > 0 && violation <= small_violation_) {
    size = std::min(size, options_.delta * std::pow(violation, options_.s_theta) /
                              std::pow(descent, options_.s_phi));
  }
  return options_.alpha_min_frac * size;
}

}  // namespace pfm::ipm
