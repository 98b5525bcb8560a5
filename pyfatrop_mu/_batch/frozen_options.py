"""The options as batch format 1 describes them. These tables are part of it, and never change.

They read what the user wrote, so options can be added, renamed, retired or given other defaults.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any

from pyfatrop_mu._batch.frozen_objects import function_named
from pyfatrop_mu._solver.options import parse_options

_NUMBERS = """
    acceptable_iter alpha_min_frac alpha_red_factor barrier_tol_factor bound_frac
    bound_mult_reset_treshold bound_push bound_relax_factor compl_inf_tol constr_mult_reset_treshold
    constr_viol_tol delta delta_c_stripe delta_w0 delta_wmin drop_dependent_rows eta_phi
    filter_reset_trigger gamma_phi gamma_theta kappa_c kappa_d kappa_sigma kappa_soc kappa_wmin
    kappa_wplus kappa_wplusem lam_max linsol_diagnostic linsol_increased_accuracy linsol_it_ref
    linsol_lu_fact_tol linsol_max_it_ref linsol_min_it_acc linsol_min_it_ref linsol_perturbed_mode
    linsol_perturbed_mode_param linsol_pivot_tol max_filter_resets max_iter max_soc
    max_soft_resto_iters mu_allow_fast_monotone_decrease mu_init mu_linear_decrease_factor
    mu_superlinear_decrease_power obj_max_incr required_infeasibility_reduction
    resto_failure_feasibility_treshold s_phi s_theta scaling smax
    soft_rest_pd_error_reduction_factor tau_min theta_max theta_max_fact theta_min theta_min_fact
    tiny_step_tol tiny_step_y_tol tol_acceptable tolerance track_growth warm_start_patience
    watchdog_shortened_iter_trigger watchdog_trial_iter_max"""
_UNCOUNTED = """
    compile print_level suppress_banner verbose
    accept_every_trial_step iterative_refinement_SOC L1_rho ls_scaling recalc_y recalc_y_feas_tol
    resto_rho resto_xi warm_start_mult_bound_push"""
_UNCOUNTED_IN_NLPSOL = """
    N ad_weight ad_weight_sp bound_consistency calc_f calc_g calc_lam_p calc_lam_x calc_multipliers
    common_options compiler convexify_margin convexify_strategy debug detect_simple_bounds discrete
    equality error_on_fail eval_errors_fatal expand fatrop inputs_check iteration_callback
    iteration_callback_ignore_errors iteration_callback_step jit jit_cleanup jit_name jit_options
    jit_serialize jit_temp_suffix max_iter_eig max_num_dir min_lam ng no_nlp_grad nu nx
    oracle_options postpone_expand print_time record_time regularity_check show_eval_warnings
    specific_options structure_detection verbose_init warn_initial_bounds"""
_OTHER_NAMES = {
    "tol": "tolerance",
    "acceptable_tol": "tol_acceptable",
    "lammax": "lam_max",
    "kappa_eta": "barrier_tol_factor",
    "kappa_mu": "mu_linear_decrease_factor",
    "theta_mu": "mu_superlinear_decrease_power",
    "gamma_alpha": "alpha_min_frac",
    "max_watchdog_steps": "watchdog_trial_iter_max",
    "linsol_iterative_refinement": "linsol_it_ref",
    "warm_start_init_point": "warm_start",
}


def solver_options(written: Mapping[str, Any]) -> dict[str, Any]:
    given = {_OTHER_NAMES.get(name, name): value for name, value in written.items()}
    lu, riccati = given.pop("lu", "auto"), given.pop("riccati", "auto")
    seconds = given.pop("max_wall_time", None)
    options = {
        "lu": lu,
        "own_recursion": lu != "standard" and riccati != "fatrop",
        "warm_start": bool(_as_number(given.pop("warm_start", False))),
        "max_wall_time": math.inf if seconds is None else float(seconds),
        "max_stage_size": int(given.pop("max_stage_size", 600)),
    }
    for name, value in given.items():
        if name in _NUMBERS.split():
            options[name] = _as_number(value)
        elif name not in _UNCOUNTED.split() and not _is_default(name, value):
            options[name] = value  # newer than the format, so no older folder was written with it
    return options


def nlpsol_options(written: Mapping[str, Any]) -> dict[str, Any]:
    given = dict(written.get("fatrop", {}))
    for key, value in written.items():
        if key.startswith("fatrop.") or key.partition(".")[0] not in _UNCOUNTED_IN_NLPSOL.split():
            given[key.removeprefix("fatrop.")] = value
    callback, casadi = written.get("iteration_callback"), sys.modules["casadi"]
    if isinstance(callback, casadi.Function):
        step = int(written.get("iteration_callback_step", 1))
        callback = function_named("_adapt.<locals>.call", callback, step)
    return solver_options(given) | {"callback": callback}


def _as_number(value: Any) -> float:
    return float(value == "yes" if isinstance(value, str) else value)


def _is_default(name: str, value: Any) -> bool:
    try:
        return parse_options({name: value}) == parse_options({})
    except ValueError:  # it needs another option beside it, or only nlpsol takes it
        return False
