"""solve_opti, against opti.solve() with Ipopt."""

import gc
import weakref

import casadi as ca
import numpy as np
import pytest

from pyfatrop_mu import Solver, solve_opti
from pyfatrop_mu._modelling import opti as opti_module
from pyfatrop_mu._modelling.opti import opti_as_nlp

QUICK = {"compile": False}
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}


class Pendulum:
    def __init__(self, *, is_scaled=False, steps=15):
        self.opti = opti = ca.Opti()
        self.x, self.u = x, u = opti.variable(2, steps + 1), opti.variable(1, steps)
        self.start, self.limit = opti.parameter(2), opti.parameter()
        for k in range(steps):
            slope = ca.vertcat(x[1, k], u[k] - ca.sin(x[0, k]))
            opti.subject_to(x[:, k + 1] == x[:, k] + 0.2 * slope)
        self.constraints = [
            x[:, 0] == self.start,
            opti.bounded(-self.limit, u, self.limit),
            x[1, :] >= -0.6,
        ]
        for constraint in self.constraints:
            opti.subject_to(constraint, *([4] if is_scaled else []))
        opti.minimize(ca.sumsqr(x[0, :]) + 0.1 * ca.sumsqr(u), *([7] if is_scaled else []))
        if is_scaled:
            opti.set_linear_scale(u, 3, 0.5)
        opti.set_value(self.start, [1, 0])
        opti.set_value(self.limit, 0.7)

    def assert_ipopt_agrees(self, solution):
        opti = self.opti.copy()
        opti.solver("ipopt", IPOPT)
        reference = opti.solve()
        duals = [opti.dual(constraint) for constraint in self.constraints]
        for expression in (
            self.x,
            self.u,
            self.limit,
            self.x[0, 3] * 2,
            opti.f,
            opti.lam_g,
            *duals,
        ):
            ours, theirs = solution.value(expression), reference.value(expression)
            assert type(ours) is type(theirs)
            assert ours == pytest.approx(theirs, abs=2e-5)


@pytest.mark.parametrize("is_scaled", [False, True])
def test_values_and_duals_match_ipopt(is_scaled):
    pendulum = Pendulum(is_scaled=is_scaled)
    solution = solve_opti(pendulum.opti, {**QUICK, "tol": 1e-10})
    pendulum.assert_ipopt_agrees(solution)
    assert solution.stats()["success"]
    assert solution.stats()["N"] >= 14
    assert solution.stats()["iter_count"] == solution.result.iterations


def test_the_opti_keeps_its_guess():
    opti = Pendulum().opti
    before = str(opti.initial())
    solve_opti(opti)
    assert before == str(opti.initial())


def test_the_initial_values_choose_the_minimum():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x**2 - 1) ** 2)
    opti.set_linear_scale(x, 2, 5)
    for guess in (-2, 2):
        opti.set_initial(x, guess)
        assert solve_opti(opti, QUICK).value(x) == pytest.approx(guess / 2)


def test_unused_variables_and_parameters():
    opti = ca.Opti()
    spare, x = opti.variable(2, 3), opti.variable()
    unset, given = opti.parameter(), opti.parameter()
    opti.set_initial(spare, np.arange(6).reshape(2, 3))
    opti.set_value(given, 10)
    opti.subject_to(x == 2)
    solution = solve_opti(opti, QUICK)
    assert solution.value(spare + x * given) == pytest.approx(np.arange(20, 26).reshape(2, 3))
    with pytest.raises(RuntimeError, match="unset value"):
        solution.value(unset)


def test_the_solver_is_kept_until_the_problem_or_the_options_change():
    pendulum = Pendulum()
    opti, opts = pendulum.opti, {**QUICK, "fatrop": {"tol": 1e-10}}

    def solver_after_solving(**more):
        pendulum.assert_ipopt_agrees(solve_opti(opti, {**opts, **more}))
        return opti_module._kept[opti].solver

    earlier = solve_opti(opti, opts)
    solvers = [solver_after_solving()]
    opti.set_value(pendulum.start, [0.5, 0.1])
    opti.set_value(pendulum.limit, 0.3)
    opti.set_initial(pendulum.u, 0.1)
    assert solver_after_solving(max_wall_time=60, iteration_callback=lambda *_: False) is solvers[0]
    assert earlier.value(pendulum.start) == pytest.approx([1, 0])
    for change in (
        lambda: opti.subject_to(pendulum.x[0, -1] == 0),
        lambda: opti.minimize(opti.f + ca.sumsqr(pendulum.u)),
        lambda: opti.set_linear_scale(pendulum.u, 2),
        lambda: opts["fatrop"].update(max_iter=99),
    ):
        change()
        solvers.append(solver_after_solving())
        assert solvers[-1] is not solvers[-2]


def test_the_solver_is_freed_with_the_opti():
    opti = Pendulum().opti
    solution = solve_opti(opti, {**QUICK, "iteration_callback": lambda *_, held=opti: False})
    solver = weakref.ref(opti_module._kept[opti].solver)
    del opti
    gc.collect()
    assert solver() is None
    assert solution.result.success


@pytest.mark.parametrize("is_scaled", [False, True])
def test_warm_start(is_scaled):
    opti = Pendulum(is_scaled=is_scaled).opti
    first = solve_opti(opti, {**QUICK, "warm_start": True})
    opti.set_initial(opti.x, first.value(opti.x))
    opti.set_initial(opti.lam_g, first.value(opti.lam_g))
    warm, cold = (solve_opti(opti, {**QUICK, "warm_start": flag}) for flag in (True, False))
    assert warm.result.iterations <= 3 < cold.result.iterations


def test_a_failure_raises_unless_told_not_to():
    pendulum = Pendulum()
    with pytest.raises(RuntimeError, match="max_iterations"):
        solve_opti(pendulum.opti, {**QUICK, "max_iter": 1})
    solution = solve_opti(pendulum.opti, {**QUICK, "max_iter": 1, "error_on_fail": False})
    assert not solution.stats()["success"]
    assert np.isfinite(solution.value(pendulum.x)).all()


def test_the_opti_is_left_solved(capsys):
    pendulum = Pendulum(is_scaled=True)
    opti = pendulum.opti
    solution = solve_opti(opti, {"ipopt": {"tol": 1e-9}})
    assert np.array_equal(opti.value(pendulum.x), solution.value(pendulum.x))
    assert np.array_equal(opti.debug.value(opti.lam_g), solution.value(opti.lam_g))
    assert opti.return_status() == "Solve_Succeeded"
    assert opti.stats()["iter_count"] == solution.result.iterations
    opti.set_initial(solution.value_variables())
    opti.solver("ipopt", IPOPT)
    assert "kkt" not in opti.solve().stats()

    opti.subject_to(pendulum.x[0, -1] == 1e3)
    with pytest.raises(RuntimeError, match="infeasible"):
        solve_opti(opti, QUICK)
    opti.debug.show_infeasibilities(1e-3)
    assert "------- i = " in capsys.readouterr().out and opti.stats()["status"] == "infeasible"


def test_an_opti_without_variables():
    opti = ca.Opti()
    p = opti.parameter()
    opti.minimize(p**2)
    opti.set_value(p, 3)
    assert solve_opti(opti).value(opti.f) == 9


def test_mistakes_are_explained():
    with pytest.raises(TypeError, match="casadi.Opti or a rockit.Ocp"):
        solve_opti({})
    opti = ca.Opti()
    with pytest.raises(TypeError, match="opts must be a dict"):
        solve_opti(opti, "fatrop")
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 2)
    with pytest.raises(ValueError, match=r"set_value(.|\n)*test_opti.py"):
        solve_opti(opti, QUICK)
    opti.set_domain(x, "integer")
    with pytest.raises(ValueError, match="integer variables"):
        solve_opti(opti, QUICK)


def test_as_an_nlp_with_its_numbers():
    opti = Pendulum().opti
    result = Solver(opti_as_nlp(opti), compile=False).solve()
    assert result.x == pytest.approx(solve_opti(opti, QUICK).value(opti.x))


@pytest.mark.parametrize("method", ["MultipleShooting", "DirectCollocation"])
def test_a_rockit_model(method):
    rockit = pytest.importorskip("rockit")
    ocp = rockit.Ocp(T=rockit.FreeTime(1))
    q, v, u, goal = ocp.state(), ocp.state(), ocp.control(), ocp.parameter()
    ocp.set_der(q, v)
    ocp.set_der(v, u)
    ocp.add_objective(ocp.T)
    ocp.subject_to(-1 <= (u <= 1))  # noqa: SIM300
    ocp.subject_to(ocp.at_t0(ca.vertcat(q, v)) == 0)
    ocp.subject_to(ocp.at_tf(ca.vertcat(q - goal, v)) == 0)
    ocp.set_value(goal, 1)
    ocp.method(getattr(rockit, method)(N=10))
    ocp.solver("ipopt")  # rockit transcribes nothing without one

    solution = solve_opti(ocp, QUICK)
    assert solution.value(ocp.T) == pytest.approx(2, abs=1e-6)
    times, speeds = map(solution.value, ocp.sample(v, grid="control"))
    assert speeds == pytest.approx(1 - abs(times - 1), abs=1e-5)
    assert solution.sample(v, grid="control")[1] == pytest.approx(speeds)
    assert Solver(opti_as_nlp(ocp), compile=False).solve().objective == pytest.approx(2, abs=1e-6)
    ocp.set_value(goal, 4)
    assert solve_opti(ocp, QUICK).value(ocp.T) == pytest.approx(4, abs=1e-6)


def test_a_constraint_of_unknown_type_is_refused():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize((x - 3) ** 2)
    # From 3.8 on, CasADi refuses it in subject_to.
    with pytest.raises((ValueError, RuntimeError), match="onstraint type unknown"):
        opti.subject_to(ca.logic_and(x >= 0, x <= 1))
        solve_opti(opti, QUICK)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("is_scaled", [False, True])
def test_the_callback_sees_each_iterate(is_scaled):
    pendulum = Pendulum(is_scaled=is_scaled)
    opti, seen, rows = pendulum.opti, [], []
    opti.callback(lambda i: seen.append((i, opti.debug.value(opti.f))))
    solution = solve_opti(opti, {**QUICK, "iteration_callback": lambda row, _: rows.append(row)})
    counts, objectives = zip(*seen, strict=True)
    assert counts == tuple(range(solution.result.iterations + 1)) and len(rows) == len(seen)
    assert objectives == pytest.approx(solution.result.log["objective"] * opti.f_linear_scale)
    assert opti.debug.value(opti.lam_g) == pytest.approx(solution.value(opti.lam_g))
    seen.clear()
    opti.solver("ipopt", IPOPT)
    assert opti.solve().value(opti.f) == pytest.approx(solution.value(opti.f), abs=1e-5) and seen


@pytest.mark.parametrize("is_scaled", [False, True])
def test_the_callback_sees_the_multipliers(is_scaled):
    opti, seen = Pendulum(is_scaled=is_scaled).opti, []
    opti.callback(lambda _: seen.append(opti.debug.value(opti.lam_g)))
    final = solve_opti(opti, QUICK).value(opti.lam_g)
    assert seen[-1] == pytest.approx(final) and np.abs(final).max() > 1
    assert np.abs(seen[1] - final).max() > 0.01


def test_options_that_were_given_to_the_opti_warn_once():
    opti = Pendulum().opti
    opti.solver("ipopt", {}, {"max_iter": 1})
    with pytest.warns(UserWarning, match="pass the options to solve_opti") as caught:
        assert all(solve_opti(opti, QUICK).result.success for _ in range(2))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_sparse_parameter():
    opti = ca.Opti()
    x, gain = opti.variable(2), opti.parameter(ca.Sparsity.diag(2))
    opti.minimize(ca.sumsqr(gain @ x - 1))
    opti.subject_to(x[0] >= gain[1, 1])
    opti.set_value(gain, ca.diag([2, 4]))
    assert solve_opti(opti, QUICK).value(x) == pytest.approx([4, 0.25])
