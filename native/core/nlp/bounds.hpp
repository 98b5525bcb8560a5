// How bounds are read, widened, and kept clear of.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "nlp/options.hpp"

namespace pfm::nlp {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNoBound = 1e19;  // as in Ipopt, whose users write 1e20 for infinity

struct Interval {
  double lower, upper;

  // Without branches, so that a loop over all bounds vectorises.
  bool is_valid() const { return (lower <= upper) & (lower < kInfinity) & (upper > -kInfinity); }
  bool is_equality() const { return lower == upper; }
  bool has_lower() const { return lower > -kInfinity; }
  bool has_upper() const { return upper < kInfinity; }
  bool is_free() const { return !has_lower() && !has_upper(); }
};

inline Interval read_interval(double lower, double upper) {
  if (lower == upper) return {lower, upper};
  return {lower > -kNoBound ? lower : -kInfinity, upper < kNoBound ? upper : kInfinity};
}

// An inequality's bounds as the solver sees them: scaled, and widened so that there is an interior.
// The widening is small both in the user's units and in the scaled ones.
inline Interval widened(Interval given, double scale, const Options& options) {
  const auto margin = [&](double bound) {
    if (std::isinf(bound)) return 0.0;
    const double size = std::max(std::min(scale, 1.0), scale * std::abs(bound));
    return std::min(options.bound_relax_factor * size, scale * options.constr_viol_tol / 2);
  };
  return {scale * given.lower - margin(given.lower), scale * given.upper + margin(given.upper)};
}

// A value that is well inside stays where it is.
inline double push_inside(double value, Interval bounds, double push, double fraction) {
  const auto margin = [&](double bound) {
    return std::min(push * std::max(1.0, std::abs(bound)),
                    fraction * (bounds.upper - bounds.lower));
  };
  if (bounds.has_upper()) value = std::min(value, bounds.upper - margin(bounds.upper));
  if (bounds.has_lower()) value = std::max(value, bounds.lower + margin(bounds.lower));
  return value;
}

}  // namespace pfm::nlp
