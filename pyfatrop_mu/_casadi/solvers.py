"""The settings of CasADi's rootfinders and integrators."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyfatrop_mu._casadi.function_options import settings_of
from pyfatrop_mu._casadi.known_options import tiny_flow, tiny_root
from pyfatrop_mu._casadi.proof import NotNativeError, proven
from pyfatrop_mu._casadi.serialised import Serialised

# Class names, as `is_a` knows neither family.
SUNDIALS = ("CvodesInterface", "IdasInterface")
INTEGRATORS = ("RungeKutta", "Collocation", *SUNDIALS)
KINSOL = "KinsolInterface"
ROOTFINDERS = ("Newton", "FastNewton", KINSOL)


class Newton(NamedTuple):
    abstol: float
    abstol_step: float
    max_iter: int
    line_search: bool


class Rootfinder(NamedTuple):
    unknown: int  # an input of its oracle
    residual: int  # an output
    error_on_fail: bool
    newton: Newton | None  # KINSOL stores no options


class ErrorControl(NamedTuple):
    abstol: float  # the least, if each state has its own
    reltol: float
    step0: float
    max_step_size: float
    max_num_steps: int


class Integrator(NamedTuple):
    times: list[float]  # the start, and each output's
    steps: list[int] | ErrorControl  # how many lead to each output, if they are fixed


def _is_refused(read: Callable[[ca.Function], object], function: ca.Function) -> bool:
    try:
        read(function)
    except NotNativeError:
        return True
    return False


def _reads_rootfinders(read: Callable[[ca.Function], Rootfinder]) -> bool:
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    options = {"abstol": 0.25, "abstolStep": 0.5, "max_iter": 7}
    further = {"implicit_input": 1, "implicit_output": 2, "line_search": False}
    equations = ca.Function("g", [p, z], [p, p, z - p])
    unusual = ca.rootfinder("f", "newton", equations, options | further | {"error_on_fail": False})
    return (
        read(unusual) == (1, 2, False, (0.25, 0.5, 7, False))
        and read(tiny_root("newton", **options)) == (0, 0, True, (0.25, 0.5, 7, True))
        and read(tiny_root("fast_newton", **options)) == (0, 0, True, (0.25, 0.5, 7, False))
        and _is_refused(read, tiny_root("newton", constraints=[1]))
    )


@proven(_reads_rootfinders)
def read_rootfinder(function: ca.Function) -> Rootfinder:
    stored, kind = _solver_settings(function), function.class_name()
    if stored.integer_vectors("Rootfinder::u_c")[-1].any():
        raise NotNativeError("it has constraints")
    if function.get_function("jac_g_x").name() != f"{function.oracle().name()}_jac":
        raise NotNativeError("it has its own Jacobian")
    newton = None
    if kind != KINSOL:
        newton = Newton(
            stored.reals("Newton::abstol")[-1],
            stored.reals("Newton::abstolStep")[-1],
            stored.integers("Newton::max_iter")[-1],
            kind == "Newton" and stored.flags("Newton::line_search")[-1],
        )
    unknown, residual = (stored.integers(f"Rootfinder::{name}")[-1] for name in ("iin", "iout"))
    return Rootfinder(unknown, residual, stored.flags("ProtoFunction::error_on_fail")[0], newton)


def _reads_integrators(read: Callable[[ca.Function], Integrator]) -> bool:
    options = {"abstol": 0.25, "reltol": 0.5, "step0": 0.125, "max_step_size": 2}
    times, control = [0.5, 1, 3], (0.25, 0.5, 0.125, 2, 7)
    x = ca.SX.sym("x")
    bouncing = ca.integrator("f", "rk", {"x": x, "ode": -1, "zero": x}, 0, 1)
    return (
        read(tiny_flow("rk", number_of_finite_elements=5)) == (times, [1, 4])
        and read(tiny_flow("cvodes", max_num_steps=7, **options)) == (times, control)
        and read(tiny_flow("idas", abstolv=[0.75])).steps[0] == 0.75
        and _is_refused(read, tiny_flow("idas", constraints=[1]))
        and _is_refused(read, tiny_flow("rk", nfwd=1))
        and _is_refused(read, bouncing)
    )


@proven(_reads_integrators)
def read_integrator(function: ca.Function) -> Integrator:
    stored, kind = _solver_settings(function), function.class_name()
    if any(stored.integers(f"Integrator::{name}")[-1] for name in ("nfwd", "nadj", "ne")):
        raise NotNativeError("it has events or sensitivity equations")
    times = [stored.reals("Integrator::t0")[-1], *stored.real_vectors("Integrator::tout")[-1]]
    if kind not in SUNDIALS:
        counts = np.diff(stored.integer_vectors("FixedStepIntegrator::disc")[-1])
        return Integrator(times, counts.tolist())
    abstol, reltol, step0, max_step_size = (
        stored.reals(f"SundialsInterface::{name}")[-1]
        for name in ("abstol", "reltol", "step0", "max_step_size")
    )
    if kind == "IdasInterface":
        if stored.integer_vectors("IdasInterface::y_c")[-1].any():
            raise NotNativeError("it has constraints")
        abstol = min(stored.real_vectors("IdasInterface::abstolv")[-1], default=abstol)
    max_num_steps = stored.integers("SundialsInterface::max_num_steps")[-1]
    return Integrator(times, ErrorControl(abstol, reltol, step0, max_step_size, max_num_steps))


def _solver_settings(function: ca.Function) -> Serialised:
    stored = settings_of(function)
    if stored.sizes("OracleFunction::monitor")[-1]:
        raise NotNativeError("it prints")
    return stored
