"""Model's features, against analytic optima and Ipopt on the same NLP written by hand."""

import pickle

import casadi as ca
import numpy as np
import pytest

from pyfatrop_mu import Model, Solver, inspect

both_symbols = pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
STEPS, H = 10, 0.2


def solve(model, **options):
    result = Solver(model.transcribe(**options), compile=False).solve()
    assert result.success, result.message
    return result


def ipopt(opti):
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    return opti.solve()


def double_integrator(symbols=ca.SX, **control):
    model = Model(symbols=symbols)
    q, v = model.state("q", initial=0), model.state("v", initial=0)
    u = model.control("u", **control)
    model.dynamics(model.der(q) == v, model.der(v) == u)
    return model, q, v, u


@both_symbols
@pytest.mark.parametrize("method", ["rk4", "trapezoid", "midpoint", "radau", "legendre"])
def test_free_final_time(symbols, method):
    model, q, v, _ = double_integrator(symbols, bounds=(-1, 1))
    end = model.variable("T", guess=1)
    model.subject_to([model.at_end(q) == 1, model.at_end(v) == 0])
    model.minimize(model.at_end(model.time))
    result = solve(model, method=method, steps=10, final_time=end)
    assert result["T"] == pytest.approx([2], abs=1e-6)
    assert result["t"] == pytest.approx(np.linspace(0, 2, 11), abs=1e-6)
    assert result.u.ravel() == pytest.approx([1] * 5 + [-1] * 5, abs=1e-5)
    assert np.array_equal(result.x, np.hstack([result["q"], result["v"]]))


class Twins:
    """A pendulum under the midpoint rule, as a Model and by hand."""

    def __init__(self, symbols, *, starts_fixed=True):
        self.model = model = Model(symbols=symbols)
        self.x = x = model.state("x", 2, initial=[1, 0] if starts_fixed else None)
        self.u, self.k = model.control("u"), model.variable("k", bounds=(0.5, 3), guess=1)
        model.dynamics(model.der(x) == self.slope(x, self.u, self.k, model.time))
        model.minimize(model.integral(ca.sumsqr(x) + self.u**2) + (self.k - 1) ** 2)

        self.opti = opti = ca.Opti()
        self.X, self.U, self.K = opti.variable(2, STEPS + 1), opti.variable(STEPS), opti.variable()
        self.mid = (self.X[:, 1:] + self.X[:, :-1]) / 2
        for i in range(STEPS):
            slope = self.slope(self.mid[:, i], self.U[i], self.K, (i + 0.5) * H)
            opti.subject_to(self.X[:, i + 1] == self.X[:, i] + H * slope)
        if starts_fixed:
            opti.subject_to(self.X[:, 0] == ca.DM([1, 0]))
        opti.subject_to(opti.bounded(0.5, self.K, 3))
        opti.set_initial(self.K, 1)
        self.cost = H * (ca.sumsqr(self.mid) + ca.sumsqr(self.U)) + (self.K - 1) ** 2

    @staticmethod
    def slope(x, u, k, t):
        return ca.vertcat(x[1], u - k * ca.sin(x[0]) + ca.cos(3 * t))

    def check(self, *, constraint=None, cost=0):
        if constraint is not None:
            self.opti.subject_to(constraint)
        self.opti.minimize(self.cost + cost)
        self.reference = reference = ipopt(self.opti)
        result = solve(self.model, method="midpoint", steps=STEPS, final_time=STEPS * H)
        assert result.objective == pytest.approx(reference.value(self.opti.f), abs=1e-6)
        assert result.x == pytest.approx(reference.value(self.X).T, abs=1e-5)
        assert result["k"] == pytest.approx(reference.value(self.K), abs=1e-5)
        if constraint is not None:
            assert np.abs(reference.value(self.opti.dual(constraint))).max() > 1e-3
        return result


@both_symbols
class TestAgainstIpopt:
    def test_global_variable(self, symbols):
        Twins(symbols).check()

    def test_periodic(self, symbols):
        t = Twins(symbols, starts_fixed=False)
        t.model.subject_to(t.model.at_start(t.x) == t.model.at_end(t.x))
        t.check(constraint=t.X[:, 0] == t.X[:, -1])

    def test_rate_cost(self, symbols):
        t = Twins(symbols)
        t.model.minimize(t.model.integral(t.model.der(t.u) ** 2))
        t.check(cost=H * ca.sumsqr(ca.diff(t.U) / H))

    def test_rate_constraint(self, symbols):
        t = Twins(symbols)
        t.model.subject_to(t.model.der(t.u), bounds=(-0.1, 0.1), name="rate")
        result = t.check(constraint=t.opti.bounded(-0.1, ca.diff(t.U) / H, 0.1))
        assert result["rate"] == pytest.approx(np.diff(result.u, axis=0) / H)

    def test_integral_constraint(self, symbols):
        t = Twins(symbols)
        t.model.subject_to(t.k * t.model.integral(t.u * t.x[0]) >= 0.3, name="work")
        by_hand = t.K * H * ca.dot(t.U, t.mid[0, :].T) >= 0.3
        result = t.check(constraint=by_hand)
        assert result["work"] == pytest.approx([0.3], abs=1e-6)
        dual = t.reference.value(t.opti.dual(by_hand))
        assert result.multipliers("work") == pytest.approx([-dual], abs=1e-5)

    def test_nonlinear_function_of_an_integral(self, symbols):
        t = Twins(symbols)
        t.model.minimize(ca.sqrt(t.model.integral(1 + t.x[1] ** 2)) * t.model.at_end(2 + t.x[0]))
        t.check(cost=ca.sqrt(H * ca.sum2(1 + t.mid[1, :] ** 2)) * (2 + t.X[0, -1]))

    def test_integral_inside_an_integral(self, symbols):
        t = Twins(symbols)
        t.model.minimize(5 * t.model.integral((t.u - t.model.integral(t.u) / 2) ** 2))
        t.check(cost=5 * H * ca.sumsqr(t.U - H * ca.sum1(t.U) / 2))

    def test_path_constraint_on_states_and_time(self, symbols):
        t = Twins(symbols)
        t.model.subject_to(t.x[1] >= -0.1 - 0.1 * t.model.time, name="speed")
        result = t.check(constraint=t.X[1, :].T + 0.1 * H * np.arange(STEPS + 1) >= -0.1)
        assert result["speed"].shape == (STEPS + 1, 1)

    def test_path_constraint_with_a_control(self, symbols):
        t = Twins(symbols)
        t.model.subject_to(t.u * t.x[0] >= 0.1)
        t.check(constraint=t.U * t.X[0, :-1].T >= 0.1)

    def test_conditions_and_costs_at_the_ends(self, symbols):
        t = Twins(symbols, starts_fixed=False)
        start, end = t.model.at_start, t.model.at_end
        t.model.subject_to([start(t.x[0] + t.u) == 1, end(t.x[1]) == 0.5, end(t.u) == 0])
        t.model.minimize(start(t.x[1] ** 2) + end(t.model.time * t.x[0] ** 2))
        by_hand = ca.vertcat(t.X[0, 0] + t.U[0] - 1, t.X[1, -1] - 0.5, t.U[-1]) == 0
        t.check(constraint=by_hand, cost=t.X[1, 0] ** 2 + 2 * t.X[0, -1] ** 2)

    def test_parameters(self, symbols):
        t, path = Twins(symbols), np.linspace(1, -1, STEPS)
        weight = t.model.parameter("weight", value=4)
        goal = t.model.parameter("goal", value=path, per_interval=True)
        t.model.minimize(weight * t.model.integral((t.x[0] - goal) ** 2))
        t.model.minimize(t.model.at_end((t.x[0] - goal) ** 2))
        t.check(cost=4 * H * ca.sumsqr(t.mid[0, :].T - path) + (t.X[0, -1] + 1) ** 2)

    @pytest.mark.parametrize("is_implicit", [False, True])
    def test_discrete_dynamics(self, symbols, is_implicit):
        def residual(x, u, x_next):
            bend = 0.1 * x_next[1] ** 3 if is_implicit else 0
            return x_next - ca.vertcat(x[0] + 0.3 * x[1], x[1] + u - ca.sin(x[0]) - bend)

        model = Model(symbols=symbols)
        x, u = model.state("x", 2, initial=[1, 0]), model.control("u")
        model.dynamics(residual(x, u, model.next(x)))
        model.minimize(model.integral(ca.sumsqr(x) + u**2))
        solver = Solver(model.transcribe(steps=STEPS), compile=False)
        result = solver.solve()

        opti = ca.Opti()
        X, U = opti.variable(2, STEPS + 1), opti.variable(STEPS)
        opti.subject_to([residual(X[:, k], U[k], X[:, k + 1]) == 0 for k in range(STEPS)])
        opti.subject_to(X[:, 0] == ca.DM([1, 0]))
        opti.minimize(ca.sumsqr(X[:, :-1]) + ca.sumsqr(U))
        assert result.x == pytest.approx(ipopt(opti).value(X).T, abs=1e-6)
        assert result["t"] == pytest.approx(np.arange(STEPS + 1))
        assert inspect(solver).stages[3].nu == 1 + is_implicit


def test_an_interpolant_in_the_dynamics():
    knots = np.linspace(-3, 3, 13)
    table = ca.interpolant("table", "bspline", [knots], knots**3)

    def solver_with(cube, symbols):
        model = Model(symbols=symbols)
        x, u = model.state("x", initial=1), model.control("u")
        model.dynamics(model.der(x) == u - cube(x))
        model.minimize(model.integral(x**2 + u**2))
        return Solver(model.transcribe(steps=8, final_time=1), compile=False)

    exact = solver_with(lambda x: x**3, ca.SX).solve()
    solver = solver_with(table, ca.MX)
    assert solver.solve().u == pytest.approx(exact.u, abs=1e-6)
    stage = inspect(solver).stages[3]
    assert (stage.nu, stage.nx) == (1, 1)


@both_symbols
def test_algebraic_variables_are_bounded_and_reported_at_every_point(symbols):
    model = Model(symbols=symbols)
    x, u = model.state("x", initial=0), model.control("u")
    z = model.algebraic("z", 2, bounds=([0, -9], None), guess=[1, 0])
    model.dynamics(model.der(x) == u, z[0] ** 2 == 1 + model.time, z[1] == x * z[0])
    model.subject_to(z[1] <= 0.5, name="limit")
    model.minimize(model.integral((x - 1) ** 2 + 0.01 * u**2))
    result = solve(model, method="legendre", degree=2, steps=5, final_time=1)
    values = result["z"].reshape(-1, 2)
    assert values[:, 0] == pytest.approx(np.sqrt(1 + result["t_points"]))
    assert result["limit"].ravel() == pytest.approx(values[:, 1])
    assert values[:, 1].max() == pytest.approx(0.5, abs=1e-6)


def test_an_integrator_as_discrete_dynamics():
    y, w = ca.SX.sym("y"), ca.SX.sym("w")
    tight = {"abstol": 1e-11, "reltol": 1e-11}
    flow = ca.integrator("flow", "cvodes", {"x": y, "u": w, "ode": w - y}, 0, 1, tight)
    model = Model(symbols=ca.MX)
    x, u = model.state("x", initial=0), model.control("u")
    model.dynamics(model.next(x) == flow(x0=x, u=u)["xf"])
    model.subject_to(model.next(x) == 1)
    model.minimize(model.integral(u**2))
    assert solve(model, steps=3).u.ravel() == pytest.approx([1 / (1 - np.exp(-1)), 1, 1])


@both_symbols
def test_a_jump_is_not_lost_for_having_no_derivative(symbols):
    model = Model(symbols=symbols)
    v, w = model.state("v", initial=5), model.state("w", initial=0)
    model.dynamics(model.next(v) == v - ca.sign(model.next(v)), model.next(w) == (model.time > 0.5))
    model.minimize(ca.sign(model.integral(v)))
    result = solve(model, steps=3)
    assert pytest.approx(np.array([[5, 4, 3, 2], [0, 0, 1, 1]])) == result.x.T
    assert result.objective == 1


def regulator(symbols=ca.SX):
    model = Model(symbols=symbols)
    x, u = model.state("x", 2), model.control("u", bounds=(-5, 5))
    model.dynamics(model.der(x) == ca.vertcat(x[1], u - ca.sin(x[0])))
    model.subject_to(model.at_start(x) == [1, 0])
    model.subject_to(model.next(x[1]) >= -5, name="speed")
    model.minimize(model.integral((x[0] - model.parameter("goal", value=0)) ** 2 + 0.1 * u**2))
    return model.transcribe(method="radau", degree=2, steps=20, final_time=4)


@both_symbols
def test_each_solve_can_change_the_numbers(symbols):
    solver = Solver(pickle.loads(pickle.dumps(regulator(symbols))), compile=False)
    assert solver.solve().x[0] == pytest.approx([1, 0])
    result = solver.solve(
        initial_state=[2, 0],
        parameters={"goal": 0.5},
        bounds={"speed": (-0.6, None), "u": (-1, 1)},
        guess={"x": [1, 0]},
    )
    assert result.success
    assert result.x[0] == pytest.approx([2, 0])
    assert result.x[:, 1].min() == pytest.approx(-0.6, abs=1e-6)
    assert result.u.min() == pytest.approx(-1, abs=1e-6)


def test_shifting_and_the_feedback_gain():
    solver = Solver(regulator(), compile=False, tol=1e-10)
    result = solver.solve()
    gain, shifted = solver.feedback_gain(), result.shifted()
    for name in ("x", "u", "inner", "dynamics"):
        assert np.array_equal(shifted[name][:-1], result[name][1:])
    assert np.array_equal(shifted["t"], result["t"])
    warm = solver.solve(initial_state=result.x[1], guess=shifted, warm_start=True)
    assert warm.iterations < solver.solve(initial_state=result.x[1]).iterations
    moved = [solver.solve(initial_state=result.x[0] + step).u[0] for step in 1e-5 * np.eye(2)]
    assert gain == pytest.approx((np.array(moved) - result.u[0]).T / 1e-5, abs=1e-3)


def test_a_parameter_as_the_final_time_and_a_single_interval():
    model, q, _, u = double_integrator()
    model.subject_to(model.at_end(q) == 1)
    model.subject_to(model.der(u) <= 0)
    solver = Solver(model.transcribe(steps=1, final_time=model.parameter("T")))
    assert solver.solve(parameters=2).u == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"no value.*\['T'\]"):
        solver.solve()


@both_symbols
def test_der_follows_the_chain_rule(symbols):
    model, q, v, u = double_integrator(symbols)
    model.subject_to(u == 1)
    model.minimize(model.integral(model.der(model.time * q * v)))
    assert solve(model, method="legendre", steps=2, final_time=2).objective == pytest.approx(8)


def run(model, **options):
    return model.transcribe(**{"steps": 4, "final_time": 1, **options})


@both_symbols
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, q, u: m.state("q"), "already has something named 'q'"),
        (lambda m, q, u: m.state("t"), "results use the name 't'"),
        (lambda m, q, u: m.state("x"), "result.x holds all states"),
        (lambda m, q, u: m.control("w"), "result.u holds all controls"),
        (lambda m, q, u: m.state("w", 0), "size of w must be at least 1"),
        (lambda m, q, u: m.state("w", 2, initial=[1, 2, 3]), "must have 2 entries"),
        (lambda m, q, u: m.state("w", initial=q), r"at_start\(w\)"),
        (lambda m, q, u: m.variable("w", bounds=(1, 0)), "lower <= upper"),
        (lambda m, q, u: m.minimize(q**2), r"varies with time through q.*integral\(\)"),
        (lambda m, q, u: m.minimize(m.at_end([q, u])), "must be a scalar"),
        (lambda m, q, u: m.subject_to(q), "expected a comparison"),
        (lambda m, q, u: m.subject_to(True), "expected an expression"),
        (lambda m, q, u: m.subject_to((q <= u) <= 1), "cannot be chained"),
        (lambda m, q, u: m.subject_to(q <= 1, bounds=(0, 1)), "not both"),
        (lambda m, q, u: m.subject_to(q <= type(q).sym("alien")), "alien, which is not of this"),
        (lambda m, q, u: m.integral((ca.MX if type(q) is ca.SX else ca.SX).sym("a")), "SX or MX"),
        (lambda m, q, u: m.dynamics(m.der(q) <= 1), "takes equations"),
        (lambda m, q, u: m.der(m.der(q)), r"cannot take der\(q\)"),
        (lambda m, q, u: m.next(u), r"use der\(\)"),
        (lambda m, q, u: m.at_end(m.algebraic("z")), "cannot take z"),
        (lambda m, q, u: (m.state("w", 2), run(m)), r"one for der\(w\[0\]\), der\(w\[1\]\)"),
        (lambda m, q, u: (m.algebraic("z"), m.dynamics(q == 1), run(m)), r"model.py:\d+.*index"),
        (lambda m, q, u: (m.dynamics(m.next(m.state("w")) == u), run(m)), "are discrete"),
        (lambda m, q, u: (m.variable("w", guess=[1, 2]), run(m)), "the guess of w"),
        (lambda m, q, u: run(m, final_time=None), "need final_time"),
        (lambda m, q, u: run(m, final_time=-1), "must be positive"),
        (lambda m, q, u: run(m, final_time=m.variable("T")), "give T a guess"),
        (lambda m, q, u: run(m, final_time=q), "final_time cannot take q"),
        (lambda m, q, u: run(m, steps=0), "steps must be at least 1"),
        (lambda m, q, u: run(m, method="euler"), "must be one of 'rk4'"),
        (lambda m, q, u: run(m, degree=2), "degree goes with the method 'radau' or 'legendre'"),
        (lambda m, q, u: run(m, method="radau", degree=10), "at most 9"),
        (lambda m, q, u: run(Model()), "no states"),
        (lambda m, q, u: ((m := Model()).state("w"), run(m)), r"got 0.*der\(w\)"),
    ],
)
def test_mistakes_are_explained(symbols, mistake, message):
    model, q, _, u = double_integrator(symbols)
    with pytest.raises((TypeError, ValueError), match=message):
        mistake(model, q, u)
