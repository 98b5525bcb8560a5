"""Kinds of problem that defeat a Riccati recursion alone, or a restoration that keeps the dynamics.

Each function returns (nlp, arguments). `draw` varies its sizes, scheme, guess and ordering.
"""

import casadi as ca
import numpy as np
from oracles import shuffled

_CALLBACKS = []  # CasADi does not keep them alive


def _defect(scheme, rate, x, y, h):
    """Zero if y is one step of the scheme after x."""
    if scheme == "rk4":
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        return y - x - h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    slope = {
        "euler": lambda: rate(x),
        "implicit euler": lambda: rate(y),
        "midpoint": lambda: rate((x + y) / 2),
        "trapezoid": lambda: (rate(x) + rate(y)) / 2,
    }[scheme]()
    return y - x - h * slope


def _heating(A, B, steps, scheme, goal):
    n = A.shape[0]
    X, U = ca.SX.sym("X", n, steps + 1), ca.SX.sym("U", 1, steps)
    gaps = _defect(scheme, lambda y: A @ y + B @ U - 0.5 * y**3, X[:, :-1], X[:, 1:], 2 / steps)
    f = ca.sumsqr(X - goal) / n + 1e-3 * ca.sumsqr(U)
    lower = np.r_[np.full(X.numel(), -np.inf), np.zeros(steps)]
    upper = np.r_[np.full(X.numel(), 0.9), np.ones(steps)]
    nlp = {"x": ca.veccat(X, U), "f": f, "g": ca.veccat(X[:, 0], gaps)}
    return nlp, {"lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}


def _laplacian(n):
    return np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)


def heated_rod(n=20, steps=50, scheme="implicit euler", conductivity=0.05, goal=0.4):
    """Boundary control of a stiff rod. Implicit Euler is explicit backwards in time."""
    A, B = (
        ca.sparsify(ca.DM(conductivity * (n + 1) ** 2 * m)) for m in (_laplacian(n), np.eye(n)[0])
    )
    return _heating(A, B, steps, scheme, goal)


def heated_plate(n=16, steps=20, scheme="implicit euler", conductivity=0.05, goal=0.4):
    """The same on a plate: many states, sparsely coupled."""
    mesh = np.kron(_laplacian(n), np.eye(n)) + np.kron(np.eye(n), _laplacian(n))
    edge = np.kron(np.eye(n)[0], np.ones(n))
    A, B = (ca.sparsify(ca.DM(conductivity * (n + 1) ** 2 * m)) for m in (mesh, edge))
    return _heating(A, B, steps, scheme, goal)


def swing_up(steps=80, angle=3.14159, scheme="rk4", force=5.0, track=0.7):
    """A cart-pole from the zero guess. It is feasible, as with no force at all."""
    X, U = ca.SX.sym("X", 4, steps + 1), ca.SX.sym("U", 1, steps)

    def rate(x):
        s, c = ca.sin(x[1, :]), ca.cos(x[1, :])
        a = (U + 0.1 * s * (0.5 * x[3, :] ** 2 - 9.81 * c)) / (1 + 0.1 * s * s)
        return ca.vertcat(x[2:, :], a, (9.81 * s - a * c) / 0.5)

    gaps = _defect(scheme, rate, X[:, :-1], X[:, 1:], 2 / steps)
    top = np.r_[np.tile([track, np.inf, np.inf, np.inf], steps + 1), np.full(steps, force)]
    nlp = {"x": ca.veccat(X, U), "f": ca.sumsqr(X) + ca.sumsqr(U)}
    nlp["g"] = ca.veccat(X[:, 0] - [0, angle, 0, 0], gaps)
    return nlp, {"lbx": -top, "ubx": top, "lbg": 0, "ubg": 0}


def long_fit(steps=2000, scheme="rk4", guess=1.0, seed=0):
    """Four parameters fitted to a long record. An early iterate is unstable, with no control."""
    rng = np.random.default_rng(seed)
    x, y, u, p = ca.SX.sym("x", 2), ca.SX.sym("y", 2), ca.SX.sym("u"), ca.SX.sym("p", 4)

    def rate(v):
        return ca.vertcat(v[1], p[3] * u - p[0] * v[0] - p[1] * v[1] - p[2] * v[0] ** 3)

    step = ca.Function("step", [x, u, p], [-_defect("rk4", rate, x, 0, 0.05)])
    force = 3 * rng.normal(size=(1, steps))
    truth = step.mapaccum(steps)([0, 0], force, [2, 0.4, 0.5, 1.5]).full()[0]
    data = np.r_[0, truth] + 0.01 * rng.normal(size=steps + 1)
    gap = ca.Function("gap", [x, y, u, p], [-_defect(scheme, rate, x, y, 0.05)]).map(steps)
    P, X = ca.MX.sym("P", 4), ca.MX.sym("X", 2, steps + 1)
    nlp = {"x": ca.veccat(P, X), "f": ca.sumsqr(X[0, :].T - data)}
    nlp["g"] = ca.vec(gap(X[:, :-1], X[:, 1:], force, P))
    top = np.r_[np.full(4, 10.0), np.full(X.numel(), np.inf)]
    start = np.r_[np.broadcast_to(guess, 4), np.c_[data, 0 * data].ravel()]
    return nlp, {"x0": start, "lbx": -top, "ubx": top, "lbg": 0, "ubg": 0}


def scenario_tree(steps=20, depth=3, branches=(1, 1.2, 0.8), start=(0.8, 0.5, 1, 1)):
    """Robust MPC of a reactor on a tree of scenarios, with Radau collocation."""
    slopes = np.array([[-2, 1.5, 0.5], [2, -4.5, 2.5]]).T
    symbols, boxes, rows, f = [], [], [], 0

    def new(lower, upper, guess):
        symbols.append(ca.SX.sym("w", len(lower)))
        boxes.append(np.c_[lower, upper, guess])
        return symbols[-1]

    def rate(x, u, p):
        r = ca.exp(2 * x[2] - 2) * x[0]
        heat = u[0] * (1 - x[2]) + 0.3 * r + x[3] - x[2]
        return ca.vertcat(
            u[0] * (2 - x[0]) - r, r - (u[0] + 0.3 * p) * x[1], heat, u[1] + x[2] - x[3]
        )

    nodes = [(new([-np.inf] * 4, [np.inf] * 4, start), 1, ca.DM([1, 0]))]
    rows.append(symbols[0] - list(start))
    for k in range(steps):
        parents, nodes = nodes, []
        for x, p, before in parents:
            u = new([0.1, -2], [3, 0.5], [1, 0])
            f += 0.1 * ca.sumsqr(u - before) / len(parents)
            for q in branches if k < depth else (p,):
                y, a, b = (new([0] * 4, [3, 3, 1.4, 3], start) for _ in range(3))
                rates = ca.horzcat(rate(a, u, q), rate(b, u, q))
                rows += [ca.horzcat(x, a, b) @ slopes - 0.2 * rates, y - b]
                nodes.append((y, q, u))
        f += sum((y[1] - 1) ** 2 for y, _, _ in nodes) / len(nodes)
    lower, upper, guess = np.vstack(boxes).T
    nlp = {"x": ca.vertcat(*symbols), "f": f, "g": ca.veccat(*rows)}
    return nlp, {"x0": guess, "lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}


def slew(steps=50, angle=1.2, axis=(0.6, 0, 0.8), inertia=(3, 2, 1.2), torque=1.0):
    """A slew by the midpoint rule, with a unit-norm row at each node that the dynamics imply."""
    X, U, h = ca.SX.sym("X", 7, steps + 1), ca.SX.sym("U", 3, steps), 10 / steps
    J, rest = np.array(inertia), np.eye(7)[0]
    rows = [
        X[:, 0] - rest,
        X[:, -1] - np.r_[np.cos(angle), np.sin(angle) * np.array(axis), 0, 0, 0],
    ]
    for k in range(steps):

        def rate(x, u=U[:, k]):
            q, w = x[:4], x[4:]
            turn = ca.vertcat(-ca.dot(q[1:], w), q[0] * w + ca.cross(q[1:], w)) / 2
            return ca.vertcat(turn, (u - ca.cross(w, J * w)) / J)

        rows += [_defect("midpoint", rate, X[:, k], X[:, k + 1], h), ca.sumsqr(X[:4, k + 1]) - 1]
    top = np.r_[np.full(X.numel(), np.inf), np.full(3 * steps, torque)]
    nlp = {"x": ca.veccat(X, U), "f": h * ca.sumsqr(U), "g": ca.vertcat(*rows)}
    guess = np.r_[np.tile(rest, steps + 1), np.zeros(3 * steps)]
    return nlp, {"x0": guess, "lbx": -top, "ubx": top, "lbg": 0, "ubg": 0}


def pseudospectral(n=160, thrust=0.1405, duration=3.32, guess=0.5):
    """Orbit raising on one Radau segment: every point is coupled with every other."""
    t = np.r_[
        np.sort(np.polynomial.legendre.Legendre(np.r_[np.zeros(n - 1), 1, 1]).roots().real), 1
    ]
    gap = t[:, None] - t + np.eye(n + 1)
    weights = 1 / np.prod(2 * gap, 1)
    D = weights / weights[:, None] / gap - np.eye(n + 1)
    D -= np.diag(D.sum(1))
    X, U, start = ca.SX.sym("X", 5, n + 1), ca.SX.sym("U", 2, n), [1, 0, 0, 1, 1]
    r, _, u, v, m = ca.vertsplit(X[:, :-1])
    push = thrust / ca.repmat(m, 2, 1) * U
    rate = ca.vertcat(u, v / r, v * v / r - 1 / r**2 + push[0, :], -u * v / r + push[1, :])
    rate = ca.vertcat(rate, np.full((1, n), -0.0749))
    ends = X[:, 0] - start, X[2, -1], X[3, -1] - X[0, -1] ** -0.5
    g = ca.veccat(*ends, X @ D[:-1].T - duration / 2 * rate, ca.sum1(U**2) - 1)
    lower = np.r_[np.zeros(g.numel() - n), np.full(n, -np.inf)]
    arguments = {"x0": np.r_[np.tile(start, n + 1), np.full(2 * n, guess)], "lbg": lower, "ubg": 0}
    return {"x": ca.veccat(X, U), "f": -X[0, -1], "g": g}, arguments


def first_order_callback(function, derivative):
    """A scalar casadi.Callback that has no second derivative."""

    class Slope(ca.Callback):
        def get_n_in(self):
            return 2

        def eval(self, values):
            return [derivative(values[0])]

    class Value(ca.Callback):
        def eval(self, values):
            return [function(values[0])]

        def has_jacobian(self):
            return True

        def get_jacobian(self, name, *_):
            return alive(Slope(), name)

    def alive(callback, name):
        callback.construct(name, {})
        _CALLBACKS.append(callback)
        return callback

    return alive(Value(), "box")


def black_box(steps=10, start=1.0, gain=1.0, limit=np.inf, goal=0.0):
    """Dynamics in a casadi.Callback that has first derivatives only."""
    box = first_order_callback(lambda x: gain * ca.sin(x), lambda x: gain * ca.cos(x))
    x, u = ca.MX.sym("x", steps + 1), ca.MX.sym("u", steps)
    g = ca.vertcat(x[0] - start, *[x[k + 1] - box(x[k]) - u[k] for k in range(steps)])
    top = np.r_[np.full(steps + 1, np.inf), np.full(steps, limit)]
    nlp = {"x": ca.vertcat(x, u), "f": ca.sumsqr(x - goal) + ca.sumsqr(u), "g": g}
    return nlp, {"lbx": -top, "ubx": top, "lbg": 0, "ubg": 0}


def _heat_settings(rng):
    scheme = rng.choice(["implicit euler", "implicit euler", "trapezoid", "midpoint"])
    return {
        "scheme": scheme,
        "conductivity": 10 ** rng.uniform(-2, -0.5),
        "goal": rng.uniform(0.2, 0.7),
    }


def _direction(rng):
    axis = rng.normal(size=3)
    return axis / np.linalg.norm(axis)


_SETTINGS = {
    heated_rod: lambda rng: (
        {"n": rng.integers(5, 41), "steps": rng.integers(15, 101)} | _heat_settings(rng)
    ),
    heated_plate: lambda rng: (
        {"n": rng.integers(4, 13), "steps": rng.integers(8, 26)} | _heat_settings(rng)
    ),
    swing_up: lambda rng: {
        "steps": rng.integers(30, 121),
        "angle": rng.choice([3.14159, rng.uniform(1.5, 3.1)]),
        "scheme": rng.choice(["rk4", "rk4", "euler", "trapezoid", "midpoint"]),
        "force": rng.uniform(4, 15),
        "track": rng.uniform(0.6, 2),
    },
    long_fit: lambda rng: {
        "steps": rng.integers(200, 2501),
        "scheme": rng.choice(["rk4", "rk4", "trapezoid"]),
        "guess": rng.uniform(0.2, 3, 4),
        "seed": rng.integers(1000),
    },
    scenario_tree: lambda rng: {
        "steps": rng.integers(6, 21),
        "depth": rng.integers(1, 4),
        "branches": (1, 1.2, 0.8)[rng.integers(2) :],
        "start": np.array([0.8, 0.5, 1, 1]) * rng.uniform(0.8, 1.1, 4),
    },
    slew: lambda rng: {
        "steps": rng.integers(15, 101),
        "angle": rng.uniform(0.3, 1.4),
        "axis": _direction(rng),
        "inertia": rng.uniform(1, 3, 3),
        "torque": rng.uniform(0.6, 2),
    },
    pseudospectral: lambda rng: {
        "n": rng.integers(15, 111),
        "thrust": rng.uniform(0.1, 0.2),
        "duration": rng.uniform(2.5, 3.6),
        "guess": rng.uniform(0.1, 0.7),
    },
    black_box: lambda rng: {
        "steps": rng.integers(5, 41),
        "start": rng.uniform(-3, 3),
        "gain": rng.uniform(0.5, 2),
        "limit": rng.choice([np.inf, 0.5]),
        "goal": rng.choice([0.0, rng.uniform(-2, 2)]),
    },
}
KINDS = list(_SETTINGS)


def draw(seed):
    """Returns (kind, nlp, arguments)."""
    rng, build = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    nlp, arguments = build(**_SETTINGS[build](rng))
    if rng.random() < 0.3:
        noise = 0.05 * rng.normal(size=nlp["x"].numel())
        arguments["x0"] = arguments.get("x0", 0) + noise
    if rng.random() < 0.3:
        nlp, arguments = shuffled(nlp, arguments, seed)
    return build.__name__, nlp, arguments
