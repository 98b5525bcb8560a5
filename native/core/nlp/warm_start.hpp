// The rules of a warm start.
//
// It begins at the final barrier parameter, where a few Newton steps finish the solve if the active
// set hardly changes. If it does change, the bounds cut those steps short, and the iterate is then
// centred again for a larger mu.
#pragma once

#include "nlp/bounds.hpp"
#include "solve.h"

namespace pfm::nlp {

constexpr double kMuPerError = 1e-2;  // when centring again

class WarmStartWatch {
 public:
  void begin(bool is_warm) {
    is_watching_ = is_warm;
    steps_ = short_steps_ = 0;
  }

  // Call at each iterate, the first included. True at most once.
  bool is_stuck(const pfm_log_row& last, const Options& options) {
    if (!is_watching_) return false;
    short_steps_ += steps_ > 0 && std::min(last.primal_step_size, last.dual_step_size) < kShortStep;
    is_watching_ = short_steps_ < options.warm_start_patience && steps_++ < kMostSteps;
    return !is_watching_;
  }

 private:
  static constexpr double kShortStep = 0.1;
  static constexpr int kMostSteps = 12;

  bool is_watching_ = false;
  int steps_ = 0, short_steps_ = 0;
};

// Moves a value only as far as it takes to bring gap * multiplier up to mu. The multiplier is
// positive at the upper bound.
inline double centred(double value, double multiplier, Interval bounds, double mu) {
  const auto margin = [&](double bound_multiplier) {
    return std::min(mu / std::max(bound_multiplier, std::sqrt(mu)),
                    (bounds.upper - bounds.lower) / 2);
  };
  value = std::min(value, bounds.upper - margin(multiplier));
  value = std::max(value, bounds.lower + margin(-multiplier));
  // A margin below the spacing of doubles would leave the value on its bound.
  if (value >= bounds.upper) return std::nextafter(bounds.upper, bounds.lower);
  return value <= bounds.lower ? std::nextafter(bounds.lower, bounds.upper) : value;
}

// How far a value and its multiplier are from feasibility and complementarity.
inline double inequality_error(double value, double multiplier, Interval bounds) {
  const double gap = multiplier > 0 ? bounds.upper - value : value - bounds.lower;
  return std::max(
      {bounds.lower - value, value - bounds.upper, std::abs(multiplier) * std::min(gap, 1.0)});
}

}  // namespace pfm::nlp
