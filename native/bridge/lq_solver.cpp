#include "bridge/lq_solver.hpp"

#include <stdexcept>

namespace pfm::bridge {
namespace {

enum Reuse { kNothing, kJacobian, kFactorisation };

void fill(fatrop::VecRealAllocated& to, const double* from) {
  std::copy_n(from, to.m(), to.data());
}

}  // namespace

LqSolver::LqSolver(const pfm_structure& structure)
    : backend_(structure),
      problem_(backend_.problem()),
      primal_damping_(problem_.variables()),
      equality_damping_(problem_.equalities()),
      inequality_damping_(problem_.slacks()),
      gradient_(problem_.variables()),
      residuals_(problem_.rows()),
      step_(problem_.variables()),
      multipliers_(problem_.rows()) {
  const Backend::Activation activation(backend_);
  jacobian_.emplace(backend_.info().dims);
  hessian_.emplace(backend_.info().dims);
}

void LqSolver::solve(pfm_lq_system& system) {
  if ((system.reuse == kJacobian && !is_loaded_) ||
      (system.reuse == kFactorisation && !is_factored_)) {
    throw std::invalid_argument("there is nothing to reuse yet");
  }
  const Backend::Activation activation(backend_);
  if (system.reuse != kFactorisation) load_matrices(system);
  fill(gradient_, system.gradient);
  fill(residuals_, system.residuals);
  backend_.reset_counters();

  const double started = now();
  Flag flag = Flag::SUCCESS;
  if (system.reuse == kFactorisation) {
    solve_again();
  } else {
    is_factored_ = false;
    flag = factor_and_solve();
    is_factored_ = flag == Flag::SUCCESS;
  }
  system.counters = {};
  system.counters.total = {now() - started, 1};
  backend_.report(system.counters);
  system.verdict = flag;
  std::copy_n(step_.data(), step_.m(), system.step);
  std::copy_n(multipliers_.data(), multipliers_.m(), system.multipliers);
}

void LqSolver::load_matrices(const pfm_lq_system& system) {
  if (system.reuse == kNothing) {
    std::copy_n(system.jacobian, problem_.jacobian_size(), backend_.begin_update(*jacobian_));
    backend_.finish_update(*jacobian_);
    is_loaded_ = true;
  }
  std::copy_n(system.hessian, problem_.hessian_size(), backend_.begin_update(*hessian_));
  backend_.finish_update(*hessian_);
  fill(primal_damping_, system.primal_damping);
  fill(inequality_damping_, system.inequality_damping);
  is_damped_ = system.equality_damping != nullptr;
  if (is_damped_) fill(equality_damping_, system.equality_damping);
}

Flag LqSolver::factor_and_solve() {
  if (backend_.own_recursion()) {
    return backend_.factor_and_solve(
        {Backend::values_of(*jacobian_), Backend::values_of(*hessian_), primal_damping_.data(),
         is_damped_ ? equality_damping_.data() : nullptr, inequality_damping_.data()},
        gradient_.data(), residuals_.data(), step_.data(), multipliers_.data());
  }
  auto& recursion = *backend_.fatrop_solver();
  return is_damped_
             ? recursion.solve(backend_.info(), *jacobian_, *hessian_, primal_damping_,
                               equality_damping_, inequality_damping_, gradient_, residuals_, step_,
                               multipliers_)
             : recursion.solve(backend_.info(), *jacobian_, *hessian_, primal_damping_,
                               inequality_damping_, gradient_, residuals_, step_, multipliers_);
}

void LqSolver::solve_again() {
  auto& recursion = *backend_.fatrop_solver();
  if (backend_.own_recursion()) {
    backend_.solve_again(gradient_.data(), residuals_.data(), step_.data(), multipliers_.data());
  } else if (is_damped_) {
    recursion.solve_rhs(backend_.info(), *jacobian_, *hessian_, equality_damping_,
                        inequality_damping_, gradient_, residuals_, step_, multipliers_);
  } else {
    recursion.solve_rhs(backend_.info(), *jacobian_, *hessian_, inequality_damping_, gradient_,
                        residuals_, step_, multipliers_);
  }
}

}  // namespace pfm::bridge
