"""One controlled Van der Pol oscillator, written in the many ways that people write it."""

import casadi as ca
import numpy as np

START = np.array([0.5, 1.0])


def ode(x, u):
    return ca.vertcat((1 - x[1] ** 2) * x[0] - x[1] + u, x[0])


def rk4(x, u, dt):
    k1 = ode(x, u)
    k2 = ode(x + dt / 2 * k1, u)
    k3 = ode(x + dt / 2 * k2, u)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + ode(x + dt * k3, u))


class Builder:
    def __init__(self, kind=ca.SX):
        self.kind, self.f, self.p = kind, 0, kind(0, 1)
        self.variables, self.rows = [], []
        self.arguments = {name: [] for name in ("x0", "lbx", "ubx", "lbg", "ubg", "p")}

    def _extend(self, size, **values):
        for name, value in values.items():
            self.arguments[name] += list(np.broadcast_to(value, size))

    def variable(self, size, lower=-np.inf, upper=np.inf, guess=0.0):
        self.variables.append(self.kind.sym(f"v{len(self.variables)}", size))
        self._extend(size, x0=guess, lbx=lower, ubx=upper)
        return self.variables[-1]

    def parameter(self, value):
        symbol = self.kind.sym("p", np.size(value))
        self.p = ca.vertcat(self.p, symbol)
        self._extend(np.size(value), p=value)
        return symbol

    def row(self, expression, lower=0.0, upper=None):
        self.rows.append(expression)
        self._extend(expression.numel(), lbg=lower, ubg=lower if upper is None else upper)

    def finish(self):
        nlp = {"x": ca.vertcat(*self.variables), "p": self.p, "f": self.f}
        nlp["g"] = ca.vertcat(*self.rows)
        return nlp, {name: np.array(values, float) for name, values in self.arguments.items()}


def explicit(b, x, u, x_next, dt):
    b.row(x_next - rk4(x, u, dt))


def flipped(b, x, u, x_next, dt):
    b.row(rk4(x, u, dt) - x_next)


def scaled(b, x, u, x_next, dt):
    b.row(ca.DM([300.0, -0.02]) * (x_next - rk4(x, u, dt)))


def constant_in_bounds(b, x, u, x_next, dt):
    b.row(x_next - rk4(x, u, dt) + ca.DM([2.0, -3.0]), [2.0, -3.0])


def implicit_euler(b, x, u, x_next, dt):
    b.row((x_next - x) / dt - ode(x_next, u))


def hermite_simpson(b, x, u, x_next, dt):
    middle = (x + x_next) / 2 + dt / 8 * (ode(x, u) - ode(x_next, u))
    b.row(x_next - x - dt / 6 * (ode(x, u) + 4 * ode(middle, u) + ode(x_next, u)))


def collocation(b, x, u, x_next, dt):
    slopes, end, _ = ca.collocation_coeff(ca.collocation_points(3, "legendre"))
    inner = [b.variable(2) for _ in range(3)]
    points = ca.horzcat(x, *inner)
    for j, point in enumerate(inner):
        b.row(points @ slopes[:, j] - dt * ode(point, u))
    b.row(points @ end - x_next)


def collocation_with_rates(b, x, u, x_next, dt):
    """The model's rows touch neither end of the interval."""
    slopes, _, _ = ca.collocation_coeff(ca.collocation_points(2, "radau"))
    inner, rates = ([b.variable(2) for _ in range(2)] for _ in range(2))
    for j in range(2):
        b.row(ca.horzcat(x, *inner) @ slopes[:, j] - dt * rates[j])
        b.row(rates[j] - ode(inner[j], u))
    b.row(x_next - inner[-1])


def integrator(b, x, u, x_next, dt):
    if not hasattr(b, "integrator"):
        state, control = ca.SX.sym("x", 2), ca.SX.sym("u")
        dae = {"x": state, "p": control, "ode": ode(state, control)}
        b.integrator = ca.integrator(
            "step", "collocation", dae, 0, dt, {"number_of_finite_elements": 1}
        )
    b.row(x_next - b.integrator(x0=x, p=u)["xf"])


def shooting(steps=20, *, dynamics=explicit, start="rows", extra=None, kind=ca.SX, **form):
    b = Builder(kind)
    duration = b.variable(1, 1.0, 8.0, 4.0) if form.get("free_time") else 4.0
    if form.get("parametric"):
        duration = b.parameter(4.0)
    dt = duration / steps

    def state(k):
        if k == 0 and start == "substituted":
            return b.parameter(START)
        return b.variable(2, *([START, START] if k == 0 and start == "bounds" else []))

    if form.get("states_first"):
        xs = [state(k) for k in range(steps + 1)]
        us = [b.variable(1, -1, 1) for _ in range(steps)]
    else:
        pairs = [(state(k), b.variable(1, -1, 1)) for k in range(steps)]
        xs, us = [x for x, _ in pairs] + [state(steps)], [u for _, u in pairs]
    if start == "rows":
        b.row(xs[0] - START)
    for k in range(steps):
        dynamics(b, xs[k], us[k], xs[k + 1], dt)
    b.f = dt * sum(ca.sumsqr(x) + u**2 for x, u in zip(xs, us, strict=False)) + ca.sumsqr(xs[-1])
    if extra:
        extra(b, xs, us, duration)
    return b.finish()


def reach_origin_quickly(b, xs, us, duration):
    b.row(xs[-1])
    b.f += duration


def global_parameter(b, xs, us, duration):
    ceiling = b.variable(1, guess=1.0)
    for u in us:
        b.row(u - ceiling, -np.inf, 0)
    b.f += 2 * ceiling**2


def periodic(b, xs, us, duration):
    b.row(xs[-1] - xs[0])
    b.f += sum((x[1] - 0.4 * np.sin(2 * np.pi * k / len(us))) ** 2 for k, x in enumerate(xs))


def control_rate(b, xs, us, duration):
    for u, following in zip(us, us[1:], strict=False):
        b.f += 3 * (following - u) ** 2


def rate_limit(b, xs, us, duration):
    for u, following in zip(us, us[1:], strict=False):
        b.row(following - u, -2 / len(us), 2 / len(us))


def state_smoothing(b, xs, us, duration):
    for before, x, after in zip(xs, xs[1:], xs[2:], strict=False):
        b.f += ca.sumsqr(after - 2 * x + before)


def budget(b, xs, us, duration):
    b.row(duration / len(us) * sum(u**2 for u in us), -np.inf, 0.8)


def linear_budget(b, xs, us, duration):
    b.row(sum(us) / len(us), 0.1)


def some_stages(b, xs, us, duration):
    for x in xs[5:12]:
        b.row(x[0] + 0.1 * x[1] ** 2, -0.45, np.inf)
    b.row(xs[15][1] + us[15], 0.3)


def repeated_rows(b, xs, us, duration):
    b.row(xs[0] - START)
    b.row(b.rows[7])
    b.row(xs[-1][0] - 0.1)
    b.row(2 * xs[-1][0], 0.2)


def implied_row(b, xs, us, duration):
    b.row(b.rows[4][0] - 3 * b.rows[4][1])
    b.row(ca.sumsqr(xs[0]), START @ START)


def interpolant(b, xs, us, duration):
    grid = np.linspace(-3, 3, 13)
    table = ca.interpolant("table", "bspline", [grid], np.cosh(grid / 2))
    b.f += sum(table(x[0]) for x in xs)


def linear_solve(b, xs, us, duration):
    for x, u in zip(xs, us, strict=False):
        mass = ca.blockcat([[2 + x[0] ** 2, 0.5], [0.5, 3]])
        b.f += ca.sumsqr(ca.solve(mass, ca.vertcat(u, x[1]), "qr"))


def moving_target(b, xs, us, duration):
    for k, x in enumerate(xs):
        b.f += ca.cos(b.parameter(0.1 * k)) ** 2 * (x[1] - 0.01 * k) ** 4


FORMS = {
    "plain": {},
    "MX": {"kind": ca.MX},
    "states first": {"states_first": True},
    "flipped": {"dynamics": flipped},
    "scaled": {"dynamics": scaled},
    "constant in the bounds": {"dynamics": constant_in_bounds},
    "implicit": {"dynamics": implicit_euler},
    "implicit with a parameter": {"dynamics": implicit_euler, "parametric": True},
    "Hermite-Simpson": {"dynamics": hermite_simpson},
    "collocation": {"dynamics": collocation},
    "collocation with rates": {"dynamics": collocation_with_rates},
    "start in the bounds": {"start": "bounds"},
    "start substituted": {"start": "substituted"},
    "free start": {"start": None, "extra": some_stages},
    "free final time": {"free_time": True, "extra": reach_origin_quickly},
    "free final time, collocation": {
        "free_time": True,
        "extra": reach_origin_quickly,
        "dynamics": collocation,
    },
    "global parameter": {"extra": global_parameter},
    "periodic": {"start": None, "extra": periodic},
    "control rate cost": {"extra": control_rate},
    "control rate limit": {"extra": rate_limit},
    "second differences": {"extra": state_smoothing},
    "budget": {"extra": budget},
    "budget and free time": {"extra": budget, "free_time": True},
    "linear budget": {"extra": linear_budget},
    "some stages": {"extra": some_stages},
    "repeated rows": {"extra": repeated_rows},
    "implied rows": {"extra": implied_row},
    "stage parameters": {"extra": moving_target, "parametric": True},
    "integrator": {"kind": ca.MX, "dynamics": integrator},
    "interpolant": {"kind": ca.MX, "extra": interpolant},
    "linear solve": {"kind": ca.MX, "extra": linear_solve},
}
