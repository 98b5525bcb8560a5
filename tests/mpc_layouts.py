"""One MPC problem as an NLP, in the ways that people discretise it and order its variables."""

import casadi as ca
import numpy as np

STEPS, H = 12, 0.1
ORDERS = ("states first", "controls first", "by step", "by row")


def pendulum(x, u):
    return ca.vertcat(x[1], u - ca.sin(x[0]))


def unicycle(x, u):
    return ca.vertcat(u[0] * ca.cos(x[2]), u[0] * ca.sin(x[2]), u[1])


def lag(x, u):
    return 30 * u - x


def two_masses(x, u):
    stretch = x[1] - x[0]
    return ca.vertcat(x[2:], u[0] + stretch - 0.1 * x[2], u[1] * (2 + ca.cos(x[0])) - stretch)


PLANTS = {"pendulum": (pendulum, 2, 1), "unicycle": (unicycle, 3, 2)}
PLANTS |= {"lag": (lag, 1, 1), "two masses": (two_masses, 4, 2)}


def _rk4(f, x, u):
    a = f(x, u)
    b = f(x + H / 2 * a, u)
    c = f(x + H / 2 * b, u)
    return x + H / 6 * (a + 2 * b + 2 * c + f(x + H * c, u))


def _collocation(family, degree):
    slopes, end, _ = ca.collocation_coeff(ca.collocation_points(degree, family))

    def rows(f, x, after, u, _, inner):
        points = ca.horzcat(x, inner)
        rates = ca.hcat([f(inner[:, j], u) for j in range(degree)])
        return ca.veccat(points @ slopes - H * rates, points @ end - after)

    return rows, degree


def _hermite_simpson(f, x, after, u, _, middle):
    left, right = f(x, u), f(after, u)
    return ca.vertcat(
        middle - (x + after) / 2 - H / 8 * (left - right),
        after - x - H / 6 * (left + 4 * f(middle, u) + right),
    )


# Each has the rows of one step, and its number of states inside the step.
SCHEMES = {
    "Euler": (lambda f, x, after, u, *_: after - x - H * f(x, u), 0),
    "RK4": (lambda f, x, after, u, *_: _rk4(f, x, u) - after, 0),
    "implicit Euler": (lambda f, x, after, u, *_: after - x - H * f(after, u), 0),
    "midpoint": (lambda f, x, after, u, *_: (after - x) / H - f((x + after) / 2, u), 0),
    "trapezoid": (lambda f, x, after, u, v, _: after - x - H / 2 * (f(x, u) + f(after, v)), 0),
    "Hermite-Simpson": (_hermite_simpson, 1),
    "Radau": _collocation("radau", 3),
    "Legendre": _collocation("legendre", 2),
}


def layout(plant, scheme, order, starts_by_bounds=False):
    """The NLP, its arguments, and the places in x of the states and controls, a column a step."""
    (f, nx, nu), (rows, inner) = PLANTS[plant], SCHEMES[scheme]
    X, start = ca.SX.sym("X", nx, STEPS + 1), ca.SX.sym("start", nx)
    U, Z = ca.SX.sym("U", nu, STEPS + (scheme == "trapezoid")), ca.SX.sym("Z", nx * inner, STEPS)
    gaps = [
        rows(
            f,
            X[:, k],
            X[:, k + 1],
            U[:, k],
            U[:, (k + 1) % U.shape[1]],
            Z[:, k].reshape((nx, inner)),
        )
        for k in range(STEPS)
    ]
    x = {
        "states first": ca.veccat(X, U, Z),
        "controls first": ca.veccat(U, Z, X),
        "by step": ca.veccat(ca.vertcat(X[:, :-1], U[:, :STEPS], Z), X[:, -1], U[:, STEPS:]),
        "by row": ca.veccat(X.T, Z.T, U.T),
    }[order]
    gaps = ca.vec(ca.hcat(gaps).T if order == "by row" else ca.hcat(gaps))
    where = ca.Function("where", [x], [X, U])
    states, controls = (part.full().astype(int) for part in where(np.arange(x.numel())))
    lower, upper, first = np.full(x.numel(), -np.inf), np.full(x.numel(), np.inf), np.full(nx, 0.5)
    lower[controls], upper[controls] = -9, 9
    if starts_by_bounds:
        lower[states[:, 0]] = upper[states[:, 0]] = first
    nlp = {"x": x, "p": start, "f": ca.sumsqr(X) + 0.1 * ca.sumsqr(U)}
    nlp["g"] = gaps if starts_by_bounds else ca.vertcat(X[:, 0] - start, gaps)
    return nlp, {"p": first, "lbx": lower, "ubx": upper, "lbg": 0, "ubg": 0}, states, controls
