"""Small random NLPs with steep and flat functions, far guesses, large offsets and every MX node."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from mx_nodes import NODES, REFERENCES

TOLERANCE = 1e-4
_NODE_NAMES = sorted(NODES)
_OFFSETS = (1e6, 1.7e9, -3e9)
_UNITS = (0.01, 1 / 3, 1, 7)
_CURVES = {
    "steep": (
        ca.exp,
        lambda y: ca.exp(-3 * y),
        ca.cosh,
        lambda y: y**4,
        lambda y: 1e6 * y**2,
        lambda y: (y**2 + 1e-4) ** -2,
    ),
    "flat": (
        lambda y: ca.exp(-(y**2)),
        ca.tanh,
        ca.atan,
        lambda y: 1 / (1 + y**2),
        lambda y: 1e-6 * y,
        lambda y: y**3,
    ),
}
FAMILIES = ("steep", "flat", "offset", "plain")


class Case(NamedTuple):
    family: str
    node: str
    nlp: dict
    arguments: dict
    reference: ca.Function  # (x, p, weights) to the rows and objective, Jacobian and Hessian
    origin: np.ndarray  # x is origin + unit * (something near 1)
    unit: np.ndarray

    def random_point(self, rng):
        """(x, p, weights)."""
        p = self.arguments["p"].copy()
        p[:3] = rng.uniform(0.1, 0.9, 3)
        x = self.origin + self.unit * rng.normal(size=len(self.unit))
        return x, p, rng.normal(size=self.reference.numel_in(2))


def random_nlp(seed):
    """Seeds in a row go through all the nodes. Every problem has a feasible point."""
    name, rng = _NODE_NAMES[seed % len(NODES)], np.random.default_rng(seed)
    family, size = FAMILIES[rng.integers(len(FAMILIES))], int(rng.integers(3, 6))
    is_offset = family == "offset"
    origin = is_offset * rng.choice(_OFFSETS, size) * (rng.random(size) < 0.7)
    unit = rng.choice(_UNITS, size) if is_offset else np.ones(size)
    x, p = ca.MX.sym("x", size), ca.MX.sym("p", 3 + size)
    y = (x - (p[3:] if rng.random() < 0.5 else origin)) / unit
    parameters = np.r_[rng.uniform(0.1, 0.9, 3), origin]

    def outputs_with(node):
        return _outputs(np.random.default_rng([seed, 1]), family, node, y, p[:3])

    outputs = outputs_with(NODES[name])
    checked = outputs_with(REFERENCES[NODES[name]]) if NODES[name] in REFERENCES else outputs
    weights = ca.MX.sym("weights", checked.numel())
    gradient = ca.gradient(ca.dot(weights, checked), x)
    # As casadi.nlpsol takes them. With a custom derivative, CasADi's two modes can disagree.
    jacobian = ca.vertcat(ca.jacobian(checked[:-1], x), ca.gradient(checked[-1], x).T)
    derivatives = jacobian, ca.jacobian(gradient, x)
    reference = ca.Function("reference", [x, p, weights], [checked, *derivatives])

    feasible = origin + unit * rng.uniform(-1.5, 1.5, size)
    rows = reference(feasible, parameters, 0)[0].full().ravel()[:-1]
    lbg, ubg = _bounds_around(rng, rows, 0.5 * np.abs(rows) + 0.1, equalities=size - 2)
    lbx, ubx = _bounds_around(rng, feasible, 40 * unit * rng.random(size) ** 2, equalities=0)
    distance = rng.choice([0, 1, 5, 30])
    arguments = {"x0": origin + unit * distance * rng.uniform(-1, 1, size), "p": parameters}
    arguments |= {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    nlp = {"x": x, "p": p, "f": outputs[-1], "g": outputs[:-1]}
    return Case(family, name, nlp, arguments, reference, origin, unit)


def _outputs(rng, family, node, y, p):
    """The rows, and then the objective."""
    size = y.numel()

    def curve():
        first, second = rng.choice(size, 2, replace=False).tolist()
        argument = y[first] + rng.choice([0, 0.5, -1]) * y[second] - rng.uniform(-1, 1)
        if family not in _CURVES:
            return argument + rng.choice([0, 0.3]) * ca.sin(y[second])
        return _CURVES[family][rng.integers(len(_CURVES[family]))](argument)

    inside = 0.5 + 0.39 * ca.tanh(y[:3] / 2)
    special = ca.densify(ca.vec(node(inside, p)))
    special = ca.dot(ca.DM(rng.uniform(0.5, 1, special.numel())), special)
    rows = [curve() for _ in range(rng.integers(1, 3))]
    objective = ca.sumsqr(y - rng.uniform(-3, 3, size)) + rng.choice([0, 1]) * curve()
    if rng.random() < 0.7:
        rows.append(special - y[size - 1])
    else:
        objective += special
    return ca.vertcat(*rows, objective)


def _bounds_around(rng, values, room, *, equalities):
    lower, upper = (
        np.where(rng.random(len(values)) < 0.5, values + side * room, side * np.inf)
        for side in (-1, 1)
    )
    fixed = np.flatnonzero(rng.random(len(values)) < 0.4)[:equalities]
    lower[fixed] = upper[fixed] = values[fixed]
    return lower, upper


def faults(case, solution):
    """What CasADi's own evaluation finds wrong with a solution, in the user's units."""
    arguments = case.arguments
    x, lam_x, lam_g = (solution[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
    weights = np.r_[lam_g, 1]
    values, jacobian, hessian = (part.full() for part in case.reference(x, arguments["p"], weights))
    value, multiplier = np.r_[values.ravel()[:-1], x], np.r_[lam_g, lam_x]
    lower, upper = (np.r_[arguments[f"{side}g"], arguments[f"{side}x"]] for side in ("lb", "ub"))
    gap = np.where(multiplier > 0, upper - value, value - lower)
    gap = np.where(np.isinf(gap), 1, np.maximum(gap, 0)) * (lower < upper)
    terms = np.vstack([weights[:, None] * jacobian, lam_x])
    # Next to a large offset, no floating-point x is closer to the solution than this allows.
    rounding = 4 * np.abs(hessian) @ np.spacing(np.abs(x))
    slope = np.maximum(np.abs(terms.sum(axis=0)) - rounding, 0)
    errors = {
        "violation": np.maximum(lower - value, value - upper).max(),
        "complementarity": np.abs(multiplier * gap).max(),
        "stationarity": (slope / np.maximum(np.abs(terms).max(axis=0), 1)).max(),
    }
    return {name: float(error) for name, error in errors.items() if not error <= TOLERANCE}
