"""Every option of each CasADi function that we stand in for, with a value to try.

FOLLOWED changes what we compute as it does in CasADi. HARMLESS changes only how CasADi does its
work, or what it says about that. HANDED gives the function to CasADi.
"""

import casadi as ca

FOLLOWED, HARMLESS, HANDED = "followed", "harmless", "handed to CasADi"
UNSET = object()  # Python cannot give it, or it needs a compiler or another function's insides


def _slope():
    a, out = ca.SX.sym("a"), ca.SX.sym("out")
    return ca.Function("jac_f", [a, out], [3 * a**2], ["i0", "out_o0"], ["jac_o0_i0"])


def _rough_jacobian():
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    return ca.Function("rough", [z, p], [4 + 0 * z, z**3 + z - p], ["x", "p"], ["jac_g_x", "g"])


def _all(verdict, **samples):
    return {name: (verdict, sample) for name, sample in samples.items()}


GENERAL = {
    **_all(FOLLOWED, is_diff_in=[False], is_diff_out=[False], error_on_fail=False),
    **_all(HANDED, custom_jacobian=_slope(), cache={"jac_f": _slope()}, enable_fd=True),
    **_all(HANDED, print_in=True, print_out=True, dump_in=True, dump_out=True),
    **_all(HANDED, forward_options={"cse": True}, reverse_options={"cse": True}),
    **_all(HANDED, jacobian_options={"cse": True}, der_options={"cse": True}),
    **_all(HARMLESS, enable_forward=False, enable_reverse=False, enable_jacobian=False),
    **_all(HARMLESS, fd_method="forward", fd_options={"h": 0.1}),  # only with enable_fd
    **_all(HARMLESS, ad_weight=1, ad_weight_sp=1, jac_penalty=0, max_num_dir=1, max_io=10),
    **_all(HARMLESS, always_inline=True, never_inline=True, post_expand=True),
    **_all(HARMLESS, post_expand_options={"cse": True}, inputs_check=False, regularity_check=True),
    **_all(HARMLESS, verbose=True, print_time=True, record_time=True, gather_stats=True),
    **_all(HARMLESS, dump=True, dump_dir=".", dump_format="txt", print_canonical=True),
    **_all(HARMLESS, jit=False, jit_cleanup=False, jit_name="a", jit_temp_suffix=False),
    **_all(HARMLESS, jit_options={"verbose": False}, jit_serialize="link", compiler="shell"),
    **_all(HARMLESS, codegen_options=UNSET, user_data=UNSET, derivative_of=UNSET),
    **_all(HARMLESS, external_transform=UNSET, input_scheme=UNSET, output_scheme=UNSET),
}
GRAPH = {
    **_all(HARMLESS, allow_duplicate_io_names=True, allow_free=True, cse=True, default_in=[2.0]),
    **_all(HARMLESS, live_variables=False, print_instructions=True, dump_trace=UNSET),
}
_SOLVER = {
    **_all(FOLLOWED, expand=True),
    **_all(HARMLESS, postpone_expand=True, show_eval_warnings=False),
    **_all(HARMLESS, common_options={"final_options": {"cse": True}}, specific_options={}),
}
_ROOTFINDER = {
    **_SOLVER,
    **_all(FOLLOWED, abstol=0.1, abstolStep=0.1, max_iter=50, implicit_input=0, implicit_output=0),
    **_all(HANDED, constraints=[1], jacobian_function=_rough_jacobian(), monitor=["jac_g_x"]),
    **_all(HARMLESS, linear_solver="lapacklu", linear_solver_options={"eps": 1e-10}),
}
_INTEGRATOR = {
    **_SOLVER,
    **_all(FOLLOWED, t0=UNSET, tf=UNSET, grid=UNSET, output_t0=UNSET),  # as the grid of times
    **_all(HANDED, nfwd=UNSET, nadj=UNSET, monitor=["daeF"]),
    # Events hand it over, and these count only with those.
    **_all(HARMLESS, transition=UNSET, event_tol=1e-3, max_event_iter=5, max_events=5),
    **_all(HARMLESS, print_stats=True, augmented_options={"print_stats": False}),
}
_FIXED_STEP = {
    **_INTEGRATOR,
    **_all(FOLLOWED, number_of_finite_elements=2, simplify=True, simplify_options={"cse": True}),
    **_all(HANDED, monitor=["step"]),
}
_SUNDIALS = {
    **_INTEGRATOR,
    **_all(FOLLOWED, abstol=1e-11, reltol=1e-11, max_num_steps=500, max_step_size=0.01, step0=1e-4),
    **_all(HARMLESS, quad_err_con=True, fsens_err_con=True, scale_abstol=True),  # always so here
    **_all(HARMLESS, newton_scheme="gmres", max_krylov=5, use_preconditioner=False),
    **_all(HARMLESS, linear_solver="lapacklu", linear_solver_options={"eps": 1e-10}),
    **_all(HARMLESS, max_multistep_order=3, max_order=3, nonlin_conv_coeff=0.05, stop_at_end=True),
    **_all(HARMLESS, sensitivity_method="staggered", second_order_correction=False),
    **_all(HARMLESS, interpolation_type="polynomial", steps_per_checkpoint=50),
    **_all(HARMLESS, disable_internal_warnings=True),
}
_TABLE = _all(FOLLOWED, lookup_mode=["exact"], inline=True)

# Beside the general ones. KINSOL stores none of its options, so it always goes to CasADi.
OPTIONS = {
    "SXFunction": GRAPH | _all(HARMLESS, just_in_time_opencl=False, just_in_time_sparsity=False),
    "MXFunction": GRAPH,
    "Switch": {},
    "Newton": _ROOTFINDER
    | _all(FOLLOWED, line_search=False)
    | _all(HARMLESS, print_iteration=True),
    "FastNewton": _ROOTFINDER,
    "RungeKutta": _FIXED_STEP,
    "Collocation": {
        **_FIXED_STEP,
        **_all(FOLLOWED, collocation_scheme="legendre", interpolation_order=1),
        **_all(FOLLOWED, rootfinder="fast_newton", rootfinder_options={"abstol": 1e-3}),
    },
    "CvodesInterface": {
        **_SUNDIALS,
        **_all(HARMLESS, linear_multistep_method="adams", nonlinear_solver_iteration="functional"),
        **_all(HARMLESS, min_step_size=1e-12, fsens_all_at_once=False),
        **_all(HARMLESS, always_recalculate_jacobian=False),
    },
    "IdasInterface": {
        **_SUNDIALS,
        **_all(FOLLOWED, abstolv=[1e-11]),
        **_all(HANDED, constraints=[1]),
        **_all(HARMLESS, calc_ic=True, calc_icB=True, first_time=0.5, init_xdot=[0.1]),
        **_all(HARMLESS, cj_scaling=True, suppress_algebraic=True),
    },
    "LinearInterpolant": _TABLE | _all(HANDED, batch_x=UNSET),
    "BSplineInterpolant": {
        **_TABLE,
        **_all(FOLLOWED, lookup_mode=["binary"]),
        **_all(FOLLOWED, degree=[5], algorithm="smooth_linear", smooth_linear_frac=0.3),
        **_all(FOLLOWED, linear_solver="qr", linear_solver_options={}, batch_x=UNSET),
    },
}
