"""Random models with guards around functions that are undefined on the other side."""

import warnings

import casadi as ca
import numpy as np
from model_values import evaluate, formulated

import pyfatrop_mu as pf

# Each gives a condition, and something that has no value or no derivative where that fails.
PARTIAL = [
    lambda a: (a > 0, ca.sqrt(a)),
    lambda a: (a > 0, ca.log(a)),
    lambda a: (a > 0, a * ca.log(a)),
    lambda a: (a > 0, a**1.5),
    lambda a: (a < 0, ca.sqrt(-a) * ca.cos(a)),
    lambda a: (a != 0, 1 / a),
    lambda a: (ca.fabs(a) > 1e-3, ca.sin(a) / a),
    lambda a: (ca.fabs(a) < 1, ca.acos(a)),
    lambda a: (ca.logic_and(a > -1, a < 1), ca.atanh(a)),
    lambda a: (a > 1, ca.acosh(a)),
    lambda a: (a > 0, ca.exp(-1 / a)),
]
EDGES = [0.0, 0.0, 1.0, -1.0]


def _smooth(rng, a, b):
    return [a + b, a - 0.5 * b, a * b, ca.sin(a) * b, ca.tanh(a), a / (2 + b**2)][rng.integers(6)]


def _select(rng, condition, taken, other):
    if isinstance(taken, ca.MX) and rng.random() < 0.2:
        return ca.if_else(condition, taken, other, True)
    if rng.random() < 0.2:
        return ca.if_else(ca.logic_not(condition), other, taken)
    return ca.if_else(condition, taken, other)


def _padded(a):
    """So long that the function around it stays a call."""
    for k in range(700):
        a = a + 1e-3 * ca.sin(a + k)
    return a


def _across_a_call(rng, a, b):
    """The guard and what it guards are on the two sides of a call."""
    u, v, w = (ca.SX.sym(name) for name in "uvw")
    pad = _padded(w) if rng.random() < 0.15 else ca.sin(w)
    partial = PARTIAL[rng.integers(len(PARTIAL))]
    condition, value = partial(a)
    if rng.random() < 0.5:
        inner = ca.Function("guard", [u, v, w], [ca.if_else(u, v * w, 0), pad])
        return sum(sum(inner(condition, value, b * k)) for k in (1, 0.5))
    inner = ca.Function("partial", [u, w], [partial(u)[1] * w, pad])
    calls = [inner(a, b * k) for k in (1, 0.5)]
    return sum(ca.if_else(condition, first, 0) + second for first, second in calls)


def _through_a_matrix(rng, a, b):
    condition, value = PARTIAL[rng.integers(len(PARTIAL))](a)
    if rng.random() < 0.5:
        hidden = ca.tanh(ca.DM(rng.normal(size=(16, 16))) @ ca.sin(value + b * ca.DM(range(16))))
        return ca.if_else(condition, ca.sum1(hidden), b)
    matrix = ca.blockcat([[2 + value**2, 1], [ca.sin(b), 3]])
    return ca.if_else(condition, ca.sum1(ca.solve(matrix, ca.vertcat(value, b), "qr")), 0)


def _guarded(rng, pool, depth):
    a, b, c = (pool[rng.integers(len(pool))] for _ in range(3))
    a = _smooth(rng, a, c) if rng.random() < 0.3 else a
    form, kind = rng.integers(9), type(a)
    if form == 0:
        return _across_a_call(rng, a, b)
    if form == 1 and kind is ca.MX:
        return _through_a_matrix(rng, a, b)
    if form == 2:  # the guard is on the argument
        return ca.sqrt(ca.if_else(a > 0, a, 0)) * b
    if form == 3:  # a norm, as in a quaternion step or a Huber loss
        square = a**2 + b**2
        return _select(
            rng, square > 1e-6, ca.sin(ca.sqrt(square)) / ca.sqrt(square), 1 - square / 6
        )
    condition, value = PARTIAL[rng.integers(len(PARTIAL))](a)
    if form == 4:  # one value behind two guards
        return ca.if_else(condition, value * b, 0) + ca.if_else(
            ca.logic_and(condition, b > c), value**2, c
        )
    inner, other = (
        _guarded(rng, pool, depth - 1) if depth and rng.random() < 0.5 else own for own in (b, c)
    )
    return _select(rng, condition, _smooth(rng, value, inner), other if form % 2 else kind(0))


def random_model(seed):
    """An NLP, and points (x, p) of which many lie on a guard's boundary."""
    rng = np.random.default_rng(seed)
    kind = (ca.SX, ca.MX)[seed % 2]
    x, p = kind.sym("x", int(rng.integers(1, 5))), kind.sym("p", 2)
    pool = [*ca.vertsplit(x), *ca.vertsplit(x), *ca.vertsplit(p)]
    made = []
    for _ in range(rng.integers(2, 7)):
        made.append(_smooth(rng, _guarded(rng, pool, 2), pool[rng.integers(len(pool))]))
        if rng.random() < 0.4:
            pool.append(ca.tanh(made[-1]))
    nlp = {"x": x, "p": p, "f": made[-1] + made[-2] ** 2, "g": ca.vcat([kind(0, 1), *made[:-2]])}
    size = x.numel() + 2
    points = np.where(
        rng.random((4, size)) < 0.4, rng.choice(EDGES, (4, size)), rng.uniform(-2, 2, (4, size))
    )
    return nlp, [np.split(point, [-2]) for point in points]


def _references(nlp, weights):
    """CasADi's own modes differ in where they are finite, so each of them counts."""
    x, p, outputs = nlp["x"], nlp["p"], ca.vertcat(nlp["g"], nlp["f"])
    forward = ca.jtimes(outputs, x, ca.DM.eye(x.numel()))
    reverse = ca.vcat([ca.gradient(own, x).T for own in ca.vertsplit(outputs)])
    hessian = ca.hessian(ca.dot(weights, outputs), x)[0]
    by_p = ca.gradient(nlp["f"], p)
    mixed = ca.jacobian(ca.gradient(nlp["f"], x), p)
    names = ["values", "forward", "reverse", "hessian", "by_p", "mixed"]
    results = [outputs, forward, reverse, hessian, by_p, mixed]
    return ca.Function("reference", [x, p], results, ["x", "p"], names)


def _by_parameters(solver, x, p):
    """With x fixed, the multipliers are the objective's derivatives."""
    found = {"by_p": -solver(x0=x, lbx=x, ubx=x, p=p)["lam_p"].full()}
    if solver.stats()["success"]:
        try:
            found["mixed"] = -solver.sensitivity().jacobian("lam_x", "p").reshape(len(x), -1)
        except RuntimeError:
            found["mixed"] = np.full((len(x), len(p)), np.nan)
    return found


def mismatches(seed, **options):
    """Where CasADi is finite and we are not equal, in words."""
    nlp, points = random_model(seed)
    options |= {"verify": "never"}
    weights = np.cos(np.arange(nlp["g"].numel() + 1))
    ours, reference = formulated(pf.Nlp(nlp), **options), _references(nlp, weights)
    assert not ours.calls, ours.evaluation.parts
    solver, faults = pf.nlpsol("s", {key: nlp[key] for key in "xpf"}, options), []
    for x, p in points:
        right = {name: own.full() for name, own in reference(x=x, p=p).items()}
        values, jacobian, hessian = evaluate(ours, x, p, weights)
        found = {"values": values[:, None], "forward": jacobian, "reverse": jacobian}
        found["hessian"] = hessian
        if all(np.isfinite(right[name]).all() for name in ("values", "reverse", "hessian")):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found |= _by_parameters(solver, x, p)
        for name, own in found.items():
            is_finite = np.isfinite(right[name])
            size = np.abs(right[name][is_finite]).max(initial=1)
            if not np.allclose(own[is_finite], right[name][is_finite], 1e-7, 1e-7 * size):
                faults.append(f"seed {seed}, {name} at {x}, {p}: {own}, CasADi {right[name]}")
    return faults
