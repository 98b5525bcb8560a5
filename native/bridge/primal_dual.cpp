#include "bridge/primal_dual.hpp"

namespace pfm::bridge {
namespace {

constexpr double kRounding = 1e-15;

}  // namespace

PrimalDualSolver::PrimalDualSolver(Backend& backend)
    : backend_(backend),
      variables_(backend.problem().variables()),
      slacks_(backend.problem().slacks()),
      rows_(backend.problem().rows()),
      size_(variables_ + rows_ + 3 * slacks_),
      solution_(size_),
      candidate_(size_),
      residual_(size_),
      slack_compliance_(slacks_),
      slack_gradient_(slacks_),
      damping_(slacks_),
      reduced_rows_(rows_) {}

PrimalDualSolver::Parts PrimalDualSolver::parts_of(double* vector) const {
  double *s = vector + variables_, *y = s + slacks_, *zl = y + rows_;
  return {vector, s, y, zl, zl + slacks_};
}

PrimalDualSolver::Parts PrimalDualSolver::right_side_of(PrimalDualSystem& system) {
  return {system.rhs_f_x_.data(), system.rhs_f_s_.data(), system.rhs_g_.data(),
          system.rhs_cl_.data(), system.rhs_cu_.data()};
}

void PrimalDualSolver::copy(const Parts& from, const Parts& to) const {
  std::copy_n(from.x, variables_, to.x);
  std::copy_n(from.s, slacks_, to.s);
  std::copy_n(from.y, rows_, to.y);
  std::copy_n(from.zl, slacks_, to.zl);
  std::copy_n(from.zu, slacks_, to.zu);
}

Flag PrimalDualSolver::solve(PrimalDualSystem& system, bool refactor, Refinement refinement) {
  matrices_ = {Backend::values_of(system.jac_), Backend::values_of(system.hess_),
               system.D_x_.data(), system.De_is_zero_ ? nullptr : system.D_e_.data(), damping_};
  const Parts rhs = right_side_of(system);
  Flag flag = solve_once(system, rhs, parts_of(solution_), refactor);
  if (flag != Flag::SUCCESS) return flag;

  double best = residual_of(system, rhs, parts_of(solution_));
  if (std::isinf(best)) return Flag::NAN_SOLUTION;
  // With large multipliers the absolute tolerance lies below the residual's own rounding.
  const double tolerance =
      best < refinement.tolerance
          ? refinement.tolerance
          : std::max(refinement.tolerance, kRounding * max_norm(solution_, size_));
  for (int step = 0; best >= tolerance || step < refinement.min_steps; ++step) {
    if (step + 1 >= refinement.max_steps) {
      flag = Flag::ITREF_MAX_ITER;
      break;
    }
    solve_once(system, parts_of(residual_), parts_of(candidate_), false);
    for (int i = 0; i < size_; ++i) candidate_[i] += solution_[i];
    const double reached = residual_of(system, rhs, parts_of(candidate_));
    if (reached >= best) {
      flag = Flag::ITREF_INCREASE;
      break;
    }
    best = reached;
    std::swap(solution_, candidate_);
  }
  copy(parts_of(solution_), rhs);
  return flag;
}

Flag PrimalDualSolver::solve_once(const PrimalDualSystem& system, const Parts& rhs,
                                  const Parts& step, bool refactor) {
  const int first_slack_row = rows_ - slacks_;
  const double *lower = system.Sl_i_.data(), *upper = system.Su_i_.data();
  const double *zl = system.Zl_i_.data(), *zu = system.Zu_i_.data();
  const double *primal_damping = system.D_x_.data(), *dual_damping = system.D_e_.data();
  double *const compliance = slack_compliance_, *const gradient = slack_gradient_;
  double *const damping = damping_, *const rows = reduced_rows_;
  std::copy_n(rhs.y, rows_, rows);
#pragma GCC ivdep
  for (int i = 0; i < slacks_; ++i) {
    const double over_lower = 1 / lower[i], over_upper = 1 / upper[i];
    compliance[i] = 1 / (primal_damping[variables_ + i] + over_lower * zl[i] + over_upper * zu[i]);
    gradient[i] = rhs.s[i] + over_lower * rhs.zl[i] - over_upper * rhs.zu[i];
    damping[i] = compliance[i] + dual_damping[first_slack_row + i];
    rows[first_slack_row + i] += compliance[i] * gradient[i];
  }
  if (refactor) {
    const Flag flag = backend_.factor_and_solve(matrices_, rhs.x, rows, step.x, step.y);
    if (flag != Flag::SUCCESS) return flag;
  } else {
    backend_.solve_again(rhs.x, rows, step.x, step.y);
  }
#pragma GCC ivdep
  for (int i = 0; i < slacks_; ++i) {
    const double slack = step.s[i] = compliance[i] * (step.y[first_slack_row + i] - gradient[i]);
    step.zl[i] = (-rhs.zl[i] - zl[i] * slack) / lower[i];
    step.zu[i] = (-rhs.zu[i] + zu[i] * slack) / upper[i];
  }
  return Flag::SUCCESS;
}

// Leaves the residual in residual_, and returns its norm.
double PrimalDualSolver::residual_of(const PrimalDualSystem& system, const Parts& rhs,
                                     const Parts& step) {
  const int first_slack_row = rows_ - slacks_;
  const Parts out = parts_of(residual_);
  copy(rhs, out);
  const double *lower = system.Sl_i_.data(), *upper = system.Su_i_.data();
  const double *zl = system.Zl_i_.data(), *zu = system.Zu_i_.data();
  const double* primal_damping = system.D_x_.data();
  riccati::Matrices unreduced = matrices_;
  if (slacks_ > 0) unreduced.inequality_damping = system.D_e_.data() + first_slack_row;
  backend_.problem().add_system_product(unreduced, step.x, step.y, out.x, out.y);
#pragma GCC ivdep
  for (int i = 0; i < slacks_; ++i) {
    const double slack = step.s[i];
    out.s[i] += primal_damping[variables_ + i] * slack - step.y[first_slack_row + i] - step.zl[i] +
                step.zu[i];
    out.y[first_slack_row + i] -= slack;
    out.zl[i] += zl[i] * slack + lower[i] * step.zl[i];
    out.zu[i] += upper[i] * step.zu[i] - zu[i] * slack;
  }
  return max_norm(residual_, size_);
}

}  // namespace pfm::bridge
