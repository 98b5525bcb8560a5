// The options that mean the same to Fatrop's loop and to ours. docs/options.md explains them.
#pragma once

namespace pfm::nlp {

// clang-format off
#define PFM_SHARED_OPTIONS(X) \
  X(max_iter, 1000) X(tolerance, 1e-8) X(tol_acceptable, 1e-6) X(scaling, 1) \
  X(constr_viol_tol, 1e-4) X(dual_inf_tol, 1) X(compl_inf_tol, 1e-4) \
  X(acceptable_constr_viol_tol, 0) X(acceptable_dual_inf_tol, 0) X(acceptable_compl_inf_tol, 0) \
  X(bound_relax_factor, 1e-8) X(bound_push, 1e-2) X(bound_frac, 1e-2) X(warm_start_patience, 3) \
  X(warm_start_bound_push, 1e-9) X(diverging_iterates_tol, 1e20) X(obj_scaling_factor, 1) \
  X(honor_original_bounds, 0) X(inactive_margin, 0)
// clang-format on

#define PFM_DECLARE_OPTION(name, value) double name = value;

struct Options {
  PFM_SHARED_OPTIONS(PFM_DECLARE_OPTION)
};

}  // namespace pfm::nlp
