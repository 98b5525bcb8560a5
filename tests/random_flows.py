"""Random ODEs and DAEs with pulses, switches and boundary layers anywhere in the interval."""

import contextlib
import io

import casadi as ca
import numpy as np
from model_values import evaluate, formulated

import pyfatrop_mu as pf

NARROWEST = 1e-3  # of the interval; the reference's steps are shorter


def _table(s, at, width):
    grid = np.r_[-1, at + width * np.arange(-1, 2), 2]
    return ca.interpolant("spike", "linear", [grid], [0, 0, 1 / width, 0, 0])(s)


def _spline(s, at, width):
    knots = np.r_[[-1] * 4, at + width * np.arange(-2, 3), [2] * 4]
    coefficients = ca.DM(np.eye(9)[4] / width)
    a = ca.MX.sym("a")
    node = ca.bspline(a, coefficients, [knots.tolist()], [3], 1, {})
    return ca.Function("bump", [a], [node], {"never_inline": True})(s)


# Of a clock s that runs from 0 to about 1. Each adds about 1 to an integral.
FEATURES = {
    "step": lambda s, at, width: s > at,
    "step down": lambda s, at, width: ca.if_else(s <= at, 1, -0.5),
    "sign": lambda s, at, width: ca.sign(s - at),
    "ramp": lambda s, at, width: ca.fmax(at - s, 0) ** 2 / max(at, width) ** 3,
    "box": lambda s, at, width: (s > at) * (s < at + width) / width,
    "box by distance": lambda s, at, width: (ca.fabs(s - at) < width) / width,
    "box by square": lambda s, at, width: ((s - at) ** 2 < width**2) / width,
    "arch": lambda s, at, width: ca.fmax(0, 1 - ((s - at) / width) ** 2) / width,
    "train": lambda s, at, width: (ca.fmod(s + 1 - at, 0.31) < width) / width / 3,
    "stairs": lambda s, at, width: ca.floor(4 * (s - at)) / 2,
    "crests": lambda s, at, width: (ca.cos(20 * (s - at)) > np.cos(20 * width)) / width / 6,
    "bell": lambda s, at, width: ca.exp(-(((s - at) / width) ** 2)) / width,
    "flat bell": lambda s, at, width: ca.exp(-(((s - at) / width) ** 4)) / width,
    "cusp": lambda s, at, width: ca.exp(-ca.fabs(s - at) / width) / width,
    "smooth box": lambda s, at, width: (
        (ca.tanh((s - at) / width * 4) - ca.tanh((s - at) / width * 4 - 4)) / width
    ),
    "resonance": lambda s, at, width: 1 / (1 + ((s - at) / width) ** 8) / width,
    "high power": lambda s, at, width: ca.cos(s - at) ** (2 * round(1 / width**2)) / width,
    "first layer": lambda s, at, width: ca.exp(-s / width) / width,
    "rising layer": lambda s, at, width: s / width * ca.exp(-s / width) / width,
    "rational layer": lambda s, at, width: 3 / (1 + s / width) ** 4 / width,
    "last layer": lambda s, at, width: ca.exp(ca.fmin(s - 1, 0) / width) / width,
    "table": _table,
    "spline": _spline,
}


def random_flow(seed):
    """A DAE, its times, a point (x0, p), and what is in it."""
    rng = np.random.default_rng(seed)
    t, x, z, p = (ca.SX.sym(name, size) for name, size in (("t", 1), ("x", 3), ("z", 1), ("p", 2)))
    start, span = rng.choice([0, 0, 3.7]), 10 ** rng.uniform(-1, 1.5)
    names = rng.choice(list(FEATURES), rng.integers(1, 4))
    has_algebraic = rng.random() < 0.25

    def feature(name):
        at = rng.choice([rng.random(), rng.random(), 0.07 * rng.random(), rng.integers(5) / 4])
        clock = [(t - start) / span, x[2], z if has_algebraic else x[2]][rng.integers(3)]
        return FEATURES[name](clock, float(at), float(NARROWEST * 10 ** rng.uniform(0, 2)))

    forces = [ca.SX(0)] * 3
    for name in names:
        forces[rng.integers(3)] += rng.normal() * feature(name)
    stiffness = 10 ** rng.uniform(0, 5) if rng.random() < 0.3 else 1
    rates = ca.vertcat(
        p[0] * forces[0] - 0.5 * x[0] + ca.sin(x[1]),
        forces[1] - stiffness * (x[1] - p[1] * ca.cos(x[0])),
        1 + 0.2 * ca.sin(3 * x[2]) * (rng.random() < 0.5),
    )
    quadrature = (
        forces[2] * (1 + x[0] ** 2) + np.sqrt(stiffness) * (x[1] - p[1] * ca.cos(x[0])) ** 2
    )
    dae = {"t": t, "x": x, "p": p, "ode": rates / span, "quad": quadrature / span}
    if has_algebraic:
        dae |= {"z": z, "alg": z + 0.1 * z**3 - 1.1 * x[2]}
    point = np.r_[rng.normal(size=2) * (rng.random() < 0.8), 0, rng.uniform(0.5, 1.5, 2)]
    return dae, (start, start + span), point, names.tolist()


def _ends(flow, given):
    ends = flow(x0=ca.vertcat(given[:2], 0), p=given[3:])
    return ca.vertcat(ends["xf"], ends["qf"])


def _as_ode(dae):
    """For CVODES. The algebraic equation is a cubic, whose root is a hyperbolic sine."""
    if "z" not in dae:
        return dae
    size = np.sqrt(10 / 3)
    root = 2 * size * ca.sinh(ca.asinh(11 * dae["x"][2] / (2 * size**3)) / 3)
    rates = {key: ca.substitute(dae[key], dae["z"], root) for key in ("ode", "quad")}
    return {key: dae[key] for key in "txp"} | rates


def reference(dae, times, point, longest_step):
    """The ends and their Jacobian. At a large jump CVODES gives up, unless it is asked for less."""
    given = ca.MX.sym("given", 5)
    options = {"quad_err_con": True, "max_num_steps": 10**6, "disable_internal_warnings": True}
    options |= {"max_step_size": longest_step * (times[1] - times[0]), "show_eval_warnings": False}
    for tolerance in (1e-12, 1e-11, 1e-10, 1e-9):
        tight = options | {"abstol": tolerance, "reltol": tolerance}
        ends = _ends(ca.integrator("reference", "cvodes", _as_ode(dae), *times, tight), given)
        both = ca.Function("both", [given], [ends, ca.jtimes(ends, given, ca.DM.eye(5))])
        with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            return *(own.full() for own in both(point)), tolerance
    raise AssertionError("CVODES gives no reference")


def mismatches(seed, longest_step=NARROWEST / 4, **options):
    """Where we are further from CVODES than the integrator's tolerance allows, in words."""
    dae, times, point, names = random_flow(seed)
    tolerance = (1e-6, 1e-8, 1e-10)[seed % 3]
    given = ca.MX.sym("given", 5)
    limits = {"reltol": tolerance, "abstol": tolerance / 100}
    flow = ca.integrator("flow", "idas" if "z" in dae else "cvodes", dae, *times, limits)
    ours = formulated(pf.Nlp({"x": given, "g": _ends(flow, given)}), verify="never", **options)
    assert not ours.calls, ours.evaluation.parts
    values, jacobian, hessian = evaluate(ours, point, [], np.ones(5))
    *expected, achieved = reference(dae, times, point, longest_step)
    faults = [] if np.isfinite(hessian).all() else [f"seed {seed}, {names}: the Hessian is invalid"]
    for name, found, right, slack in zip(
        ("values", "Jacobian"), (values[:-1, None], jacobian[:-1]), expected, (30, 300), strict=True
    ):
        error = np.abs(found - right).max() / np.abs(right).max(initial=1)
        if not error <= slack * (tolerance + 300 * achieved):
            faults.append(f"seed {seed}, {names}: the {name} err by {error:.1e} at {tolerance}")
    return faults
