// One linear-quadratic system, solved by either recursion with no interior-point method around it.
#pragma once

#include <optional>

#include "bridge/backend.hpp"

namespace pfm::bridge {

class LqSolver {
 public:
  explicit LqSolver(const pfm_structure& structure);

  void solve(pfm_lq_system& system);

 private:
  void load_matrices(const pfm_lq_system& system);
  Flag factor_and_solve();
  void solve_again();

  Backend backend_;
  const riccati::Problem& problem_;
  std::optional<Jacobian> jacobian_;
  std::optional<Hessian> hessian_;
  fatrop::VecRealAllocated primal_damping_, equality_damping_, inequality_damping_;
  fatrop::VecRealAllocated gradient_, residuals_, step_, multipliers_;
  bool is_damped_ = false, is_loaded_ = false, is_factored_ = false;
};

}  // namespace pfm::bridge
