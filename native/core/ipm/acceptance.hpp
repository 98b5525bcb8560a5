// Whether a trial point makes enough progress from a reference point, by the filter's rules.
#pragma once

#include "ipm/filter.hpp"
#include "ipm/options.hpp"

namespace pfm::ipm {

struct Reference : Merit {
  double slope;  // of the barrier function along the step
};

class Acceptance {
 public:
  explicit Acceptance(const Options& options) : options_(options) {}

  // The first violation sets what counts as small, and as too large.
  void begin(double violation, bool is_restoration);
  void clear_filter();

  Reference reference{};

  // `size` is that of the step from the reference.
  bool accepts(Merit trial, double size);
  // For a point that restoration has reached.
  bool accepts_return(Merit trial) const { return improves(trial) && filter_.admits(trial); }
  // After an accepted step. Unless it was one of sufficient descent, the reference joins the
  // filter.
  void remember(Merit trial, double size);
  void bar_reference();
  // Below this, no step along the direction is expected to be acceptable.
  double smallest_size() const;

 private:
  bool aims_at_descent(double size) const;
  bool descends(Merit trial, double size) const;
  bool improves(Merit trial) const;
  bool soars(Merit trial) const;

  const Options& options_;
  Filter filter_;
  double small_violation_ = 0, largest_violation_ = 0;
  bool filter_rejected_last_ = false;
  int filtered_iterations_ = 0, filter_resets_ = 0;
};

}  // namespace pfm::ipm
