#include "driver/lq.hpp"

#include <stdexcept>

namespace pfm::patch {
namespace {

void copy_into(fatrop::VecRealAllocated& to, const double* from) {
  std::copy_n(from, to.m(), to.data());
}

}  // namespace

FatropLqDriver::FatropLqDriver(const pfm_stages& stages, const pfm_method& method)
    : problem_(arena_, stages),
      recursion_(problem_, method),
      jacobian_(recursion_.info().dims),
      hessian_(recursion_.info().dims),
      primal_damping_(problem_.variables()),
      equality_damping_(problem_.equalities()),
      inequality_damping_(problem_.slacks()),
      gradient_(problem_.variables()),
      residuals_(problem_.rows()),
      step_(problem_.variables()),
      multipliers_(problem_.rows()) {}

void FatropLqDriver::solve(pfm_lq_system& system) {
  if (system.dynamics_damping) throw std::invalid_argument("Fatrop cannot damp the dynamics");
  const PatchedRecursion::Activation activation(recursion_);
  if (system.reuse != kFactorisation) load_matrices(system);
  copy_into(gradient_, system.gradient);
  copy_into(residuals_, system.residuals);
  recursion_.reset_counters();

  const double started = now();
  system.verdict = system.reuse == kFactorisation ? solve_again() : factor_and_solve();
  system.counters = {};
  system.counters.total = {now() - started, 1};
  recursion_.report(system.counters);
  std::copy_n(step_.data(), step_.m(), system.step);
  std::copy_n(multipliers_.data(), multipliers_.m(), system.multipliers);
}

void FatropLqDriver::load_matrices(const pfm_lq_system& system) {
  if (system.reuse == kNothing) recursion_.write(system.jacobian, jacobian_);
  recursion_.write(system.hessian, hessian_);
  copy_into(primal_damping_, system.primal_damping);
  copy_into(inequality_damping_, system.inequality_damping);
  is_damped_ = system.equality_damping != nullptr;
  if (is_damped_) copy_into(equality_damping_, system.equality_damping);
}

Flag FatropLqDriver::factor_and_solve() {
  auto& fatrops = *recursion_.fatrops();
  return is_damped_
             ? fatrops.solve(recursion_.info(), jacobian_, hessian_, primal_damping_,
                             equality_damping_, inequality_damping_, gradient_, residuals_, step_,
                             multipliers_)
             : fatrops.solve(recursion_.info(), jacobian_, hessian_, primal_damping_,
                             inequality_damping_, gradient_, residuals_, step_, multipliers_);
}

Flag FatropLqDriver::solve_again() {
  auto& fatrops = *recursion_.fatrops();
  return is_damped_
             ? fatrops.solve_rhs(recursion_.info(), jacobian_, hessian_, equality_damping_,
                                 inequality_damping_, gradient_, residuals_, step_, multipliers_)
             : fatrops.solve_rhs(recursion_.info(), jacobian_, hessian_, inequality_damping_,
                                 gradient_, residuals_, step_, multipliers_);
}

}  // namespace pfm::patch
