// One linear-quadratic system, solved by Fatrop's recursion with the chosen LU.
#pragma once

#include "engine/addons.hpp"
#include "replaced/patched_recursion.hpp"

namespace pfm::patch {

class FatropLqDriver : public engine::LqDriver {
 public:
  FatropLqDriver(const pfm_stages& stages, const pfm_method& method);

  void solve(pfm_lq_system& system) override;

 private:
  void load_matrices(const pfm_lq_system& system);
  Flag factor_and_solve();
  Flag solve_again();

  HeapArena arena_;
  const riccati::Problem problem_;
  PatchedRecursion recursion_;
  Jacobian jacobian_;
  Hessian hessian_;
  fatrop::VecRealAllocated primal_damping_, equality_damping_, inequality_damping_;
  fatrop::VecRealAllocated gradient_, residuals_, step_, multipliers_;
  bool is_damped_ = false;
};

}  // namespace pfm::patch
