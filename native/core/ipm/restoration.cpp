// The way into the restoration phase, and back. It lowers the violation of all rows, the dynamics
// included, until the main phase's filter accepts a point.
#include "ipm/loop.hpp"
#include "ipm/sums.hpp"

namespace pfm::ipm {
namespace {

constexpr double kFeasible = 100;  // tolerances, unless resto_failure_feasibility_treshold is set
constexpr int kMostClearedFilters = 3;

}  // namespace

bool Loop::enter_restoration() {
  const Iterate& from = main_.current;
  Iterate& point = restoration_.current;
  BarrierProblem& problem = restoration_.problem;
  main_.acceptance.reference = {main_.merit_of(from), 0};
  main_.acceptance.bar_reference();
  main_.forget_steps();
  main_.problem.copy(from, main_.trial);
  violation_to_beat_ = options_.required_infeasibility_reduction * main_.problem.errors().primal;

  // The main phase's variables and bounds come first here too.
  problem.relax_around(from.w);
  problem.mu = std::max(main_.problem.mu, main_.problem.errors().primal);
  main_.problem.copy(static_cast<const PrimalDual&>(from), point);
  std::copy_n(from.values.data(), rows_ + 1, point.values.data());
  for (int b = 0; b < main_.problem.bounds().count; ++b) point.z[b] = std::min(point.z[b], kRho);
  fit_relaxation();
  restoration_.begin();
  is_restoring_ = true;
  has_refitted_ = true;
  return problem.linearise(point);
}

// Gives p and n the values that are best for the residuals in the main phase's trial point.
void Loop::fit_relaxation() {
  const BarrierProblem& problem = restoration_.problem;
  Iterate& point = restoration_.current;
  const double mu = problem.mu, half = mu / (2 * kRho);
  int b = main_.problem.bounds().count;
  for (int j = main_.problem.size(); j < problem.size(); ++j, ++b) {
    const int a = j - variables_;
    // p - n is the residual, and p n = half (p + n).
    const double share =
        -problem.auxiliaries().sign[a] * main_.trial.residual[problem.place_of(j)] / 2;
    const double root = std::hypot(share, half);
    point.w[j] = point.gap[b] = half + (share > 0 ? share + root : half * half / (root - share));
    point.z[b] = mu / point.gap[b];
  }
  std::fill_n(point.y.data(), rows_, 0.0);
  problem.sum_up(point);
}

// Leaves restoration's point in the main phase's trial point.
bool Loop::can_leave_restoration() {
  Iterate& trial = main_.trial;
  main_.problem.copy(restoration_.current, trial);
  const double enough = std::min(options_.tolerance, options_.constr_viol_tol);
  return max_norm(trial.residual, rows_) <= std::max(violation_to_beat_, enough) &&
         main_.acceptance.accepts_return(main_.merit_of(trial));
}

// The bound multipliers move as if the whole phase had been one Newton step.
bool Loop::leave_restoration() {
  const int count = main_.problem.bounds().count;
  const Iterate& from = main_.current;
  Iterate& to = main_.trial;
  double* const change = main_.step.z;
  for (int b = 0; b < count; ++b) {
    change[b] = (main_.problem.mu - from.z[b] * to.gap[b]) / from.gap[b];
  }
  ipm::advance(from.z, step_to_boundary(from.z, change, count, main_.tau()), change, count, to.z);
  if (max_norm(to.z, count) > options_.bound_mult_reset_treshold)
    std::fill_n(to.z.data(), count, 1.0);
  main_.limit_bound_multipliers(to);
  std::swap(main_.current, main_.trial);
  is_restoring_ = false;
  return estimate_multipliers(options_.constr_mult_reset_treshold);
}

// Restoration can go no further. Returns whether the solve can.
bool Loop::conclude_restoration(bool is_stationary) {
  const double given = options_.resto_failure_feasibility_treshold;
  const double feasible = given > 0 ? given : kFeasible * options_.tolerance;
  const double violation = max_norm(main_.trial.residual, rows_);
  if (violation > feasible && is_stationary) return give_up({PFM_INFEASIBLE});
  // Only the filter stands in the way.
  if (violation <= std::max(feasible, violation_to_beat_) && fallback_error_ == nlp::kInfinity &&
      ++filters_cleared_ <= kMostClearedFilters) {
    main_.set_mu(main_.problem.mu);
    return leave_restoration();
  }
  return give_up({PFM_LINE_SEARCH_FAILED});
}

}  // namespace pfm::ipm
