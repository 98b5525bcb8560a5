// The options of our loop, under Fatrop's names. Those that are Greek letters are the symbols of
// Wächter and Biegler, Math. Program. 106 (2006), and have its values.
#pragma once

#include "kkt/system.hpp"
#include "nlp/options.hpp"

namespace pfm::ipm {

enum MuStrategy { kMonotone, kAdaptive, kMixed };

// clang-format off
#define PFM_LOOP_OPTIONS(X) \
  /* ending */ \
  X(acceptable_iter, 15) X(acceptable_obj_change_tol, 1e20) X(smax, 100) \
  /* the barrier */ \
  X(mu_strategy, kMonotone) X(mu_target, 0) \
  /* if positive, mu_target is for the objective scaled down to this gradient at the guess */ \
  X(mu_target_gradient, 0) \
  X(mu_init, 0.1) X(barrier_tol_factor, 10) X(mu_linear_decrease_factor, 0.2) \
  X(mu_superlinear_decrease_power, 1.5) X(mu_allow_fast_monotone_decrease, 1) X(tau_min, 0.99) \
  X(kappa_d, 1e-5) X(kappa_sigma, 1e10) X(lam_max, 1e3) \
  /* regularisation */ \
  X(delta_w0, 1e-4) X(delta_wmin, 1e-20) X(kappa_wmin, 1.0 / 3) X(kappa_wplus, 8) \
  X(kappa_wplusem, 100) X(delta_c_stripe, 1e-8) X(kappa_c, 0.25) \
  /* the line search */ \
  X(alpha_red_factor, 0.5) X(alpha_min_frac, 0.05) X(delta, 1) X(s_phi, 2.3) X(s_theta, 1.1) \
  X(eta_phi, 1e-8) X(gamma_phi, 1e-8) X(gamma_theta, 1e-5) X(obj_max_incr, 5) \
  X(theta_min, -1) X(theta_max, -1) X(theta_min_fact, 1e-4) X(theta_max_fact, 1e4) \
  X(max_filter_resets, 5) X(filter_reset_trigger, 5) X(max_soc, 4) X(kappa_soc, 0.99) \
  X(watchdog_shortened_iter_trigger, 10) X(watchdog_trial_iter_max, 3) \
  X(tiny_step_tol, 2.220446049250313e-15) X(tiny_step_y_tol, 1e-2) \
  /* restoration */ \
  X(max_soft_resto_iters, 10) X(soft_rest_pd_error_reduction_factor, 0.9999) \
  X(required_infeasibility_reduction, 0.9) X(resto_failure_feasibility_treshold, 0) \
  X(bound_mult_reset_treshold, 1e3) X(constr_mult_reset_treshold, 0) X(max_restarts, 2)
// clang-format on

#define PFM_ALL_OPTIONS(X) PFM_SHARED_OPTIONS(X) PFM_KKT_OPTIONS(X) PFM_LOOP_OPTIONS(X)

struct Options : nlp::Options, kkt::Options {
  PFM_LOOP_OPTIONS(PFM_DECLARE_OPTION)

  // Returns whether there is such an option.
  template <typename Text>
  bool set(const Text& wanted, double value) {
#define PFM_SET(name, usual) \
  if (wanted == #name) return name = value, true;
    PFM_ALL_OPTIONS(PFM_SET)
#undef PFM_SET
    return false;
  }
};

}  // namespace pfm::ipm
