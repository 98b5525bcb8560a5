"""What lasts between the calls of a control loop: in the package, an export and a fork."""

import os
import signal
import threading

import casadi as ca
import numpy as np
import pytest
from stage_models import numpy_swing, swing

import pyfatrop_mu as pf

STEPS, DT = 20, 0.1


def pendulum():
    x, u, goal = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("goal")
    step = x + DT * ca.vertcat(x[1], u - ca.sin(x[0]) - 0.1 * x[1] * ca.sqrt(1 + x[1] ** 2))
    limits = {"u_bounds": (-1, 1), "inequality": x[1], "inequality_bounds": (-0.4, 0.4)}
    cost = (x[0] - goal) ** 2 + x[1] ** 2 + 0.1 * u**2
    stage = pf.Stage(x, u, goal, dynamics=step, cost=cost, soft=(100, 10), **limits)
    stages = [stage] * STEPS + [pf.Stage(x, cost=10 * ca.sumsqr(x))]
    plant = ca.Function("plant", [x, u], [step])
    problem = pf.Ocp(stages, initial_state=[1, 0], parameters=0.0)
    return problem, lambda *arguments: plant(*arguments).full().ravel()


def smooth_pendulum(**limit):
    """Its rate has a limit and a cost."""
    model = pf.Model()
    x, u = model.state("pose", 2, initial=[1, 0]), model.control("push", bounds=(-1, 1))
    goal = model.parameter("p", value=0)
    model.dynamics(model.der(x) == ca.vertcat(x[1], u - ca.sin(x[0])))
    model.subject_to(model.der(u), bounds=(-2, 2), name="slew", **limit)
    tracking = (x[0] - goal) ** 2 + x[1] ** 2 + 0.1 * u**2
    model.minimize(model.integral(tracking + 0.01 * model.der(u) ** 2))
    return model.transcribe(steps=STEPS, final_time=STEPS * DT)


@pytest.fixture(scope="module")
def fresh_export(workshop):
    export = workshop.load(pf.Solver(pendulum()[0], hessian="gauss_newton"))

    def fresh():
        export.init(export.MEMORY_SIZE)
        assert export.solve(0) == 0
        return export

    return fresh


def fail(*_):
    raise ZeroDivisionError


class Twins:
    """Makes each call on a solver and on its export."""

    def __init__(self, solver, export, rng):
        self.solver, self.export, self.rng = solver, export, rng
        self.result = None
        self.is_solved = self.is_prepared = False
        self.goal, self.limit = 0.0, 1.0
        self.has_rates = hasattr(export.library, "mpc_set_previous_control")

    def state(self):
        return self.rng.uniform(-1, 1, 2) * [0.8, 0.3]

    def change(self):
        export, self.goal, self.limit = self.export, *self.rng.uniform([-0.4, 0.6], [0.4, 1])
        assert export.set_parameter(export.PARAMETER_p, [self.goal], 1) == 0
        assert export.set_bounds(export.NAME_u, [-self.limit], [self.limit], 1) == 0
        return {"parameters": self.goal, "bounds": {"u": (-self.limit, self.limit)}}

    def solve(self):
        export, state, arguments = self.export, self.state(), self.change()
        if self.has_rates:
            previous = [self.rng.uniform(-0.5, 0.5)] if self.rng.random() < 0.7 else None
            assert export.set_previous_control(previous) == 0
            arguments["previous_control"] = previous
        if is_warm := self.is_solved and self.rng.random() < 0.5:
            export.shift()
            arguments |= {"guess": self.result.shifted(), "warm_start": True}
        self.result = self.solver.solve(initial_state=state, **arguments)
        assert export.set_initial_state(state) == 0 and export.solve(is_warm) <= export.ACCEPTABLE
        assert self.result.success
        assert export.get_objective() == pytest.approx(self.result.objective, rel=1e-6)
        np.testing.assert_allclose(export.read("u"), self.result.u.ravel(), atol=1e-4)
        self.is_solved, self.is_prepared = True, False

    def gain(self):
        gain = np.zeros((1, 2))
        assert self.export.get_feedback_gain(gain) == (
            0 if self.is_solved else self.export.NOT_READY
        )
        expected = self.solver.feedback_gain()  # which must leave the loop alone
        if self.is_solved:
            np.testing.assert_allclose(gain, expected, atol=2e-3)

    def prepare(self):
        arguments = self.change() if self.rng.random() < 0.3 else {}
        shift, budget = bool(self.rng.integers(2)), int(self.rng.integers(4, 9))
        self.solver.prepare(shift=shift, iterations=budget, **arguments)
        if shift:
            self.export.shift()
        assert self.export.prepare(budget) == 0
        self.is_solved, self.is_prepared = False, True

    def feedback(self):
        state, control = self.solver.plan()["x"][0] + 0.02 * self.state(), np.full(1, np.nan)
        status = self.export.feedback(state, control)
        assert abs(control[0]) <= self.limit
        if not self.is_prepared:
            assert status == self.export.NOT_READY
            with pytest.raises(RuntimeError, match="call prepare first"):
                self.solver.feedback(state)
            return
        assert status == 0
        np.testing.assert_allclose(control, self.solver.feedback(state), atol=1e-3)
        np.testing.assert_allclose(
            self.export.read("x"), self.solver.plan()["x"].ravel(), atol=1e-3
        )

    def crossed_bounds(self):
        export, call = self.export, self.rng.choice(["solve", "prepare"])
        with pytest.raises(ValueError, match="lower <= upper"):
            getattr(self.solver, call)(parameters=5.0, bounds={"u": (1, -1)})
        assert export.set_bounds(export.NAME_u, [1], [-1], 1) == 0
        assert getattr(export, call)(1) == export.BAD_BOUNDS
        assert export.set_bounds(export.NAME_u, [-self.limit], [self.limit], 1) == 0
        self.is_solved = False  # to the export, those were two changes

    def bad_argument(self):
        export, solver = self.export, self.solver
        in_python, in_c = [
            (lambda: solver.prepare(iterations=0), lambda: export.prepare(0)),
            (
                lambda: solver.prepare(parameters=np.nan),
                lambda: export.set_parameter(0, [np.nan], 1),
            ),
            (lambda: solver.solve(parameters=[1, 2]), lambda: export.set_parameter(0, [1, 2], 2)),
            (
                lambda: solver.solve(initial_state=[np.inf, 0]),
                lambda: export.set_initial_state([np.inf, 0]),
            ),
            (lambda: solver.solve(guess={"u": np.nan}), lambda: export.set_guess(1, [np.nan], 1)),
        ][self.rng.integers(5)]
        with pytest.raises(ValueError):
            in_python()
        assert in_c() == export.BAD_ARGUMENT

    def interrupted_solve(self):
        with pytest.raises(ZeroDivisionError):
            self.solver.solve(initial_state=self.state(), parameters=1.0, callback=fail)


@pytest.mark.parametrize(
    ("make", "hessian"),
    [
        *((lambda: pendulum()[0], name) for name in ("exact", "gauss_newton", "quasi_newton")),
        (smooth_pendulum, "gauss_newton"),
        (lambda: smooth_pendulum(soft=(10, 1)), "exact"),
    ],
)
def test_the_package_and_an_export_agree_on_random_calls(workshop, make, hessian):
    export = workshop.load(pf.Solver(make(), hessian=hessian))
    calls = ["solve", "gain", "crossed_bounds", "bad_argument", "interrupted_solve"]
    if hessian == "quasi_newton":
        calls = ["solve", "solve", "gain", "interrupted_solve"]
    else:
        calls += ["prepare", "feedback"] * 4
    for seed in range(8):
        export.init(export.MEMORY_SIZE)
        twins = Twins(pf.Solver(make(), hessian=hessian), export, np.random.default_rng(seed))
        for name in ["solve", *twins.rng.choice(calls, 100)]:
            getattr(twins, name)()
    assert export.kept_to_its_memory


DISTURBANCES = {
    "crossed solve": lambda solver: solver.solve(initial_state=[0, 0], bounds={"u": (1, -1)}),
    "crossed preparation": lambda solver: solver.prepare(parameters=1, bounds={"u": (1, -1)}),
    "callback": lambda solver: solver.solve(parameters=1, bounds={"u": (0, 0)}, callback=fail),
    "failed preparation": lambda solver: solver.prepare(parameters=1e200, shift=True),
    "NaN": lambda solver: solver.feedback([np.nan, 0]),
    "no finite step": lambda solver: solver.feedback([1.7e308, -1.7e308]),
}


@pytest.mark.parametrize("make", [swing, numpy_swing])
@pytest.mark.parametrize("name", DISTURBANCES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_call_that_raises_changes_nothing(make, name):
    controls, states = [], [[-0.5, 0], [-0.45, 0.1], [-0.4, 0.2], [-0.4, 0.1]]
    for is_disturbed in (False, True):
        solver, found = pf.Solver(make()), []
        solver.solve(initial_state=states[0], parameters=-0.3, bounds={"u": (-0.5, 0.5)})
        for call in [solver.prepare, solver.feedback] * 4:
            found.append(call(states[len(found) // 2]) if len(found) % 2 else call())
            if is_disturbed:
                with pytest.raises((ValueError, RuntimeError, ZeroDivisionError)):
                    DISTURBANCES[name](solver)
        controls.append(
            np.r_[np.ravel(found[1::2]), solver.plan()["u"].ravel(), solver.feedback_gain()[0]]
        )
    np.testing.assert_allclose(*controls, atol=1e-9)


def test_a_refused_first_preparation_leaves_no_solve_behind():
    solver = pf.Solver(swing())
    with pytest.raises(RuntimeError):
        solver.prepare(parameters=1e200)
    solver.prepare()
    np.testing.assert_allclose(solver.feedback([1, 0]), solver.solve().u[0], atol=1e-4)


def test_derivatives_leave_a_loop_alone():
    plain, curious = pf.Solver(swing()), pf.Solver(swing())
    for state in ([0.9, 0], [0.8, -0.2]):
        plain.prepare(), curious.prepare()
        curious.sensitivity(smoothing=1e-2).jacobian("u", "p")
        np.testing.assert_allclose(curious.feedback(state), plain.feedback(state), atol=1e-9)


def test_one_wild_measurement_does_not_end_an_exported_loop(fresh_export):
    export, plant = fresh_export(), pendulum()[1]
    state, control, solves = np.array([1.0, 0]), np.zeros(1), []
    for step in range(200):
        if export.prepare(8):
            export.set_initial_state(state)
            solves.append(export.solve(0))
            export.prepare(8)
        export.feedback(np.full(2, 1000.0) if step == 30 else state, control)
        export.shift()
        assert abs(control[0]) <= 1
        state = plant(state, control)
    assert abs(state).max() < 1e-3 and solves == [0]


def test_an_export_always_writes_a_control_inside_its_bounds(fresh_export):
    export, control = fresh_export(), np.array([77.0])
    planned = export.read("u")[0]
    assert planned < -0.1 and export.feedback([1, 0], control) == export.NOT_READY
    assert control[0] == pytest.approx(planned)
    assert export.prepare(8) == export.set_bounds(export.NAME_u, [-0.1], [0.1], 1) == 0
    assert export.feedback([1, 0], control) == 0 and control[0] == -0.1
    control[0] = 77
    assert export.feedback(None, control) == export.BAD_ARGUMENT and control[0] == -0.1
    for is_prepared_again in (False, True):
        control[0] = 77
        export.set_bounds(export.NAME_u, [0.05], [-0.05], 1)
        assert not is_prepared_again or export.prepare(8) == export.BAD_BOUNDS
        assert export.feedback([1, 0], control) == export.BAD_BOUNDS and abs(control[0]) <= 0.05


def test_an_export_keeps_to_the_rows_that_limit_a_control(workshop):
    export, control = workshop.load(pf.Solver(smooth_pendulum())), np.zeros(1)
    assert export.solve(0) == export.set_previous_control([0.9]) == 0
    assert export.read("u")[0] < 0.5 and export.feedback([1, 0], control) == export.NOT_READY
    assert control[0] == pytest.approx(0.9 - 2 * DT)
    assert export.prepare(8) == export.set_bounds(export.NAME_slew, [-1], [1], 1) == 0
    assert export.control([1, 0])[0] == pytest.approx(0.9 - DT)
    assert export.set_previous_control([np.nan]) == export.BAD_ARGUMENT


def test_an_exports_gain_has_the_exact_hessian(fresh_export):
    export, solver, gain = fresh_export(), pf.Solver(pendulum()[0], tol=1e-11), np.zeros(2)
    export.set_initial_state(state := np.array([0.3, 0.1]))
    export.set_parameter(export.PARAMETER_p, [0.6], 1)
    assert export.solve(0) == export.get_feedback_gain(gain) == 0
    above, below = (
        np.array([solver.solve(initial_state=x, parameters=0.6).u[0, 0] for x in state + change])
        for change in (1e-5 * np.eye(2), -1e-5 * np.eye(2))
    )
    np.testing.assert_allclose(gain, (above - below) / 2e-5, atol=1e-4)


@pytest.mark.parametrize("make", [swing, numpy_swing])
def test_a_child_goes_on_from_before_the_call_of_a_thread_that_the_fork_left_behind(make):
    solver, is_inside, may_go_on = pf.Solver(make()), threading.Event(), threading.Event()
    objective = solver.solve().objective
    solver.prepare(parameters=0.2)
    control = solver.feedback([0.9, 0])
    arguments = {"parameters": -1, "callback": lambda *_: (is_inside.set(), may_go_on.wait())[1]}
    thread = threading.Thread(target=solver.solve, kwargs=arguments)
    thread.start()
    is_inside.wait()
    if not (child := os.fork()):
        signal.alarm(10)
        is_right = False
        try:
            is_right = np.allclose(solver.feedback([0.9, 0]), control, atol=1e-9)
            is_right &= solver.solve().objective == objective
        finally:
            os._exit(not is_right)
    may_go_on.set()
    thread.join()
    assert os.waitpid(child, 0)[1] == 0
