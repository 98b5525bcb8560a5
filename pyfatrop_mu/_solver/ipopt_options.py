"""What each of Ipopt 3.14's options means here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pyfatrop_mu._solver.option_table import OPTIONS

# Our option, and its value for each of Ipopt's.
_CHOICES: dict[str, tuple[str, dict[str, Any]]] = {
    "nlp_scaling_method": (
        "scaling",
        {"none": False, "user-scaling": False, "gradient-based": True, "equilibration-based": True},
    ),
    "mehrotra_algorithm": ("mu_strategy", {"yes": "adaptive", "no": None}),
}
# These choose how Ipopt does what we do in our own way, or what it says about itself.
_INTERNAL = """
    sb print_user_options print_info_string print_timing_statistics timing_statistics inf_pr_output
    file_print_level linear_solver linear_system_scaling linear_scaling_on_demand hsllib pardisolib
    fixed_variable_treatment dependency_detector dependency_detection_with_rhs num_linear_variables
    check_derivatives_for_naninf grad_f_constant jac_c_constant jac_d_constant hessian_constant
    warm_start_same_structure warm_start_bound_frac warm_start_slack_bound_push
    warm_start_slack_bound_frac warm_start_mult_bound_push warm_start_mult_init_max mu_oracle
    fixed_mu_oracle adaptive_mu_globalization fast_step_computation min_refinement_steps
    max_refinement_steps residual_ratio_max residual_ratio_singular residual_improvement_factor
    limited_memory_aug_solver option_file_name suppress_all_output debug_print_level"""
_OF_LINEAR_SOLVERS = {
    "ma27": """print_level pivtol pivtolmax liw_init_factor la_init_factor meminc_factor
        skip_inertia_check ignore_singularity""",
    "ma28": "pivtol",
    "ma57": """print_level pivtol pivtolmax pre_alloc pivot_order automatic_scaling block_size
        node_amalgamation small_pivot_flag""",
    "ma77": """print_level buffer_lpage buffer_npage file_size maxstore nemin small static u umax
        order""",
    "ma86": "print_level nemin small static u umax scaling order",
    "ma97": """print_level nemin small u umax scaling scaling1 switch1 scaling2 switch2 scaling3
        switch3 order solve_blas3 dump_matrix""",
    "mumps": """print_level pivtol pivtolmax mem_percent permuting_scaling pivot_order scaling
        dep_tol""",
    "pardiso": """matching_strategy redo_symbolic_fact_only_if_inertia_wrong msglvl order max_iter
        repeated_perturbation_means_singular skip_inertia_check max_iterative_refinement_steps
        iter_relative_tol iter_coarse_size iter_max_levels iter_dropping_factor iter_dropping_schur
        iter_max_row_fill iter_inverse_norm_factor iterative max_droptol_corrections""",
    "pardisomkl": """matching_strategy redo_symbolic_fact_only_if_inertia_wrong msglvl order
        repeated_perturbation_means_singular skip_inertia_check max_iterative_refinement_steps""",
    "wsmp": """inexact_droptol inexact_fillin_limit iterative max_iter no_pivoting num_threads
        ordering_option ordering_option2 pivtol pivtolmax scaling singularity_threshold
        skip_inertia_check write_matrix_iteration""",
    "spral": """cpu_block_size gpu_perf_coeff ignore_numa max_load_inbalance min_gpu_work nemin
        order pivot_method print_level scaling scaling_1 scaling_2 scaling_3 switch_1 switch_2
        switch_3 small small_subtree_threshold u umax use_gpu""",
}
_WITHOUT_EFFECT = """
    output_file file_append print_options_documentation print_options_mode print_advanced_options
    print_frequency_time nlp_lower_bound_inf nlp_upper_bound_inf jacobian_approximation
    gradient_approximation findiff_perturbation nlp_scaling_max_gradient nlp_scaling_min_value
    nlp_scaling_obj_target_gradient nlp_scaling_constr_target_gradient slack_bound_push
    slack_bound_frac bound_mult_init_val bound_mult_init_method least_square_init_primal
    least_square_init_duals warm_start_entire_iterate warm_start_target_mu
    replace_bounds skip_finalize_solution_call mu_max_fact mu_max mu_min filter_margin_fact
    adaptive_mu_kkterror_red_iters adaptive_mu_kkterror_red_fact filter_max_margin sigma_max
    sigma_min adaptive_mu_restore_previous_iterate adaptive_mu_monotone_init_factor
    adaptive_mu_kkt_norm_type adaptive_mu_safeguard_factor quality_function_norm_type
    quality_function_centrality quality_function_balancing_term
    quality_function_max_section_steps quality_function_section_sigma_tol
    quality_function_section_qf_tol line_search_method accept_every_trial_step
    accept_after_max_steps alpha_for_y alpha_for_y_tol corrector_type skip_corr_if_neg_curv
    skip_corr_in_monotone_mode corrector_compl_avrg_red_fact soc_method nu_init nu_inc rho
    recalc_y recalc_y_feas_tol slack_move constraint_violation_norm_type neg_curv_test_tol
    neg_curv_test_reg max_hessian_perturbation perturb_always_cd expect_infeasible_problem
    expect_infeasible_problem_ctol expect_infeasible_problem_ytol start_with_resto max_resto_iter
    evaluate_orig_obj_at_resto_trial resto_penalty_parameter resto_proximity_weight
    limited_memory_max_history limited_memory_update_type limited_memory_initialization
    limited_memory_init_val limited_memory_init_val_max limited_memory_init_val_min
    limited_memory_max_skipping limited_memory_special_for_resto hessian_approximation_space
    derivative_test derivative_test_first_index derivative_test_perturbation derivative_test_tol
    derivative_test_print_all point_perturbation_radius magic_steps"""
# Of its penalty line search and its inexact method, which its manual leaves out.
_UNLISTED = """
    chi_cup chi_hat chi_tilde delta_y_max epsilon_c eta_min eta_penalty fast_des_fact gamma_hat
    gamma_tilde kappa_x_dis kappa_y_dis min_alpha_primal mult_diverg_feasibility_tol
    mult_diverg_y_tol never_use_fact_cgpen_direction never_use_piecewise_penalty_ls pen_des_fact
    pen_init_fac pen_theta_max_fact penalty_init_max penalty_init_min penalty_max
    penalty_update_compl_tol penalty_update_infeasibility_tol piecewisepenalty_gamma_infeasi
    piecewisepenalty_gamma_obj theta_min vartheta flexible_penalty_function inexact_algorithm
    inexact_decomposition_activate_tol inexact_decomposition_inactivate_tol
    inexact_desired_pd_residual inexact_desired_pd_residual_iter inexact_linear_system_scaling
    inexact_normal_max_iter inexact_normal_tol inexact_regularization_ls_count_trigger
    inexact_step_decomposition local_inf_Ac_tol modify_hessian_with_slacks nu_low_fact nu_low_init
    nu_update_inf_skip_tol omega_init omega_max slack_scale_max tcc_psi tcc_theta
    tcc_theta_mu_exponent tcc_zeta tt_eps2 tt_eps3 tt_kappa1 tt_kappa2"""

_OURS = {theirs: option.name for option in OPTIONS.values() for theirs in option.ipopt_names}
_QUIET = {
    *_INTERNAL.split(),
    *(f"{solver}_{name}" for solver, names in _OF_LINEAR_SOLVERS.items() for name in names.split()),
}
IPOPT_NAMES = frozenset((*_OURS, *_CHOICES, *_QUIET, *_WITHOUT_EFFECT.split(), *_UNLISTED.split()))
RESTORATION = "resto."  # in front of a name, for that phase alone
MU_TARGET_GRADIENT = "mu_target_gradient"  # see native/core/ipm/options.hpp; users do not give it
_LARGEST_GRADIENT = 100


def translate(given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Our options for these known ones of Ipopt, and the names that deserve a warning."""
    ours: dict[str, Any] = {}
    ignored = []
    for name, value in given.items():
        value = value.lower() if isinstance(value, str) else value
        if name in _CHOICES:
            our_name, values = _CHOICES[name]
            if not isinstance(value, str) or value not in values:
                raise ValueError(
                    f"{name} must be one of {', '.join(map(repr, values))}, got {value!r}"
                )
            if values[value] is not None:
                ours[our_name] = values[value]
        elif name in _OURS:
            ours[_OURS[name]] = value
        elif name.removeprefix(RESTORATION) not in _QUIET:
            ignored.append(name)
    if str(given.get("suppress_all_output")).lower() == "yes":
        ours["print_level"] = 0
    if given.get("mu_target"):
        ours |= _mu_target(given)
        ignored = [name for name in ignored if name != "nlp_scaling_max_gradient"]
    if limits_processor_time(given):
        ours["max_wall_time"] = given["max_cpu_time"]
    elif "max_wall_time" in given:
        ours["max_wall_time"] = given["max_wall_time"]
    return ours, ignored


def _mu_target(given: Mapping[str, Any]) -> dict[str, Any]:
    """Ipopt's belongs to the objective as Ipopt scales it, and ours to the user's."""
    try:
        found = {"mu_target": given["mu_target"] / abs(given.get("obj_scaling_factor", 1))}
        if str(given.get("nlp_scaling_method", "gradient-based")).lower() == "gradient-based":
            found[MU_TARGET_GRADIENT] = given.get("nlp_scaling_max_gradient", _LARGEST_GRADIENT)
    except (TypeError, ZeroDivisionError):  # the option's own check explains it
        return {}
    return found


def limits_processor_time(given: Mapping[str, Any]) -> bool:
    """Whether that is the tighter of its two limits."""
    try:
        return (
            "max_cpu_time" in given
            and not given.get("max_wall_time", 1e300) < given["max_cpu_time"]
        )
    except TypeError:  # the option's own check explains it
        return False
