"""The options of the functions that we stand in for. One that is not known hands a function over.

tests/option_table.py says of each whether it is followed, harmless or handed to CasADi.
"""

from __future__ import annotations

import contextlib
import functools
import io
import re
from collections.abc import Callable

import casadi as ca

from pyfatrop_mu._casadi.proof import NotNativeError, UnreadError, is_tested
from pyfatrop_mu._casadi.serialised import Serialised

_GENERAL = """
    ad_weight ad_weight_sp always_inline cache codegen_options compiler custom_jacobian der_options
    derivative_of dump dump_dir dump_format dump_in dump_out enable_fd enable_forward
    enable_jacobian enable_reverse error_on_fail external_transform fd_method fd_options
    forward_options gather_stats input_scheme inputs_check is_diff_in is_diff_out jac_penalty
    jacobian_options jit jit_cleanup jit_name jit_options jit_serialize jit_temp_suffix max_io
    max_num_dir never_inline output_scheme post_expand post_expand_options print_canonical print_in
    print_out print_time record_time regularity_check reverse_options user_data verbose"""
_GRAPH = """
    allow_duplicate_io_names allow_free cse default_in dump_trace just_in_time_opencl
    just_in_time_sparsity live_variables print_instructions"""
_SOLVER = "common_options expand monitor postpone_expand show_eval_warnings specific_options"
_NEWTON = f"""{_SOLVER}
    abstol abstolStep constraints implicit_input implicit_output jacobian_function line_search
    linear_solver linear_solver_options max_iter print_iteration"""
_INTEGRATOR = f"""{_SOLVER}
    augmented_options event_tol grid max_event_iter max_events nadj nfwd output_t0 print_stats t0 tf
    transition"""
_FIXED_STEP = f"""{_INTEGRATOR}
    collocation_scheme interpolation_order number_of_finite_elements rootfinder rootfinder_options
    simplify simplify_options"""
_SUNDIALS = f"""{_INTEGRATOR}
    abstol abstolv always_recalculate_jacobian calc_ic calc_icB cj_scaling constraints
    disable_internal_warnings first_time fsens_all_at_once fsens_err_con init_xdot
    interpolation_type linear_multistep_method linear_solver linear_solver_options max_krylov
    max_multistep_order max_num_steps max_order max_step_size min_step_size newton_scheme
    nonlin_conv_coeff nonlinear_solver_iteration quad_err_con reltol scale_abstol
    second_order_correction sensitivity_method step0 steps_per_checkpoint stop_at_end
    suppress_algebraic use_preconditioner"""
_TABLE = """
    algorithm batch_x degree inline linear_solver linear_solver_options lookup_mode
    smooth_linear_frac"""


def _graph(kind: type = ca.SX) -> ca.Function:
    a = kind.sym("a")  # type: ignore[attr-defined]
    return ca.Function("f", [a], [a * a])


def tiny_root(plugin: str, **options: object) -> ca.Function:
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    return ca.rootfinder("f", plugin, ca.Function("g", [z, p], [z - p]), options)


def tiny_flow(plugin: str, **options: object) -> ca.Function:
    x = ca.SX.sym("x")
    return ca.integrator("f", plugin, {"x": x, "ode": x}, 0.5, [1, 3], options)


def tiny_table(plugin: str, **options: object) -> ca.Function:
    return ca.interpolant("f", plugin, [[0, 1, 2, 3]], [5, 7, 6, 9], options)


# For each class: its options beside the general ones, and one of its kind that has none set.
CLASSES: dict[str, tuple[str, Callable[[], ca.Function]]] = {
    "SXFunction": (_GRAPH, _graph),
    "MXFunction": (_GRAPH, lambda: _graph(ca.MX)),
    "Switch": ("", lambda: ca.Function.if_else("f", _graph(), _graph())),
    "Newton": (_NEWTON, lambda: tiny_root("newton")),
    "FastNewton": (_NEWTON, lambda: tiny_root("fast_newton")),
    "RungeKutta": (_FIXED_STEP, lambda: tiny_flow("rk")),
    "Collocation": (_FIXED_STEP, lambda: tiny_flow("collocation")),
    "CvodesInterface": (_SUNDIALS, lambda: tiny_flow("cvodes")),
    "IdasInterface": (_SUNDIALS, lambda: tiny_flow("idas")),
    "LinearInterpolant": (_TABLE, lambda: tiny_table("linear")),
    "BSplineInterpolant": (_TABLE, lambda: tiny_table("bspline")),
}


def registered_options(function: ca.Function) -> set[str]:
    with contextlib.redirect_stdout(io.StringIO()) as text:
        function.print_options()
    if "verbose" not in (names := set(re.findall(r'^> "(\w+)"', text.getvalue(), re.MULTILINE))):
        raise UnreadError
    return names


@functools.cache
def unknown_options(kind: str, release: str) -> dict[str, set[bytes]]:
    """Each with the stored forms of its default, if it is stored under its own name."""
    known, make = CLASSES[kind]
    stored = Serialised(plain := make())
    names = registered_options(plain) - {*_GENERAL.split(), *known.split()}
    return {name: stored.glimpses(name) for name in sorted(names)}


def require_known_options(function: ca.Function, stored: Serialised) -> None:
    if is_tested() or (kind := function.class_name()) not in CLASSES:
        return
    for name, defaults in unknown_options(kind, ca.__version__).items():
        if stored.has("Integrator::opts"):  # which are those that were given
            may_be_set = stored.has(name)
        else:
            may_be_set = not defaults or not stored.glimpses(name) <= defaults
        if may_be_set:
            raise NotNativeError(f"it may have the option {name!r}, which is new")
