"""The user's model has the last word."""

import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
from oracles import solve_with_ipopt
from stage_models import swing

import pyfatrop_mu as pf
from pyfatrop_mu._binding.library import OPERATIONS
from pyfatrop_mu._symbolic import integrators, referee, wiring

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
AGREES, NOT_CHECKED = "f and g at the final point agree with CasADi's", "not checked"


@pytest.fixture
def plant(monkeypatch):
    """Has the kernels compute one of CasADi's operations as another."""

    def replace(operation, by):
        meanings = wiring.MEANINGS.copy()
        meanings[operation] = OPERATIONS[by]
        monkeypatch.setattr(wiring, "MEANINGS", meanings)

    return replace


def shooting(kind=ca.MX, steps=12):
    """Its function `drag` has a tanh, and nothing else does."""
    x, u, v = ca.SX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("v", 2)
    drag = ca.Function("drag", [x], [ca.tanh(2 * x[1])])
    spring = ca.Function("spring", [x], [ca.sin(x[0])])
    step = ca.Function("step", [v, u], [v + 0.2 * ca.vertcat(v[1], u - spring(v) - drag(v))])
    X, U, p = kind.sym("X", 2, steps + 1), kind.sym("U", 1, steps), kind.sym("p", 2)
    g = ca.veccat(X[:, 0] - p, X[:, 1:] - step.map(steps)(X[:, :-1], U))
    nlp = {"x": ca.veccat(X, U), "p": p, "f": ca.sumsqr(X) + ca.sumsqr(U), "g": g}
    return nlp, {"p": [1, 1], "lbg": 0, "ubg": 0}


def make_solver(front, nlp, options=None):
    if front == "nlpsol":
        return pf.nlpsol("s", nlp, options)
    pf.register_plugin()
    return ca.nlpsol("s", "fatrop_mu", nlp, {"print_time": False, **(options or {})})


FRONTS = pytest.mark.parametrize("front", ["nlpsol", "plugin"])


@FRONTS
@pytest.mark.parametrize(
    ("verify", "expected"),
    [(None, [AGREES, NOT_CHECKED]), ("always", [AGREES] * 2), ("never", [NOT_CHECKED] * 2)],
)
def test_the_result_says_what_was_checked(front, verify, expected):
    nlp, arguments = shooting()
    solver = make_solver(front, nlp, {"verify": verify} if verify else {})
    assert [(solver(**arguments), solver.stats()["verification"])[1] for _ in "12"] == expected


def test_stages_are_checked_and_a_file_keeps_the_finding(tmp_path):
    result = pf.Solver(swing()).solve()
    result.save(tmp_path / "result.npz")
    copies = result, pf.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))
    assert {own.verification for own in copies} == {AGREES}
    with pytest.raises(ValueError, match="verify must be one of 'first', 'always', 'never'"):
        pf.Solver(swing(), verify=True)


@FRONTS
@pytest.mark.parametrize(("kind", "part"), [(ca.MX, r"drag \(SXFunction\)"), (ca.SX, "the whole")])
def test_a_wrong_kernel_is_caught(front, kind, part, plant):
    nlp, arguments = shooting(kind)
    expected = solve_with_ipopt(nlp, arguments)["x"]
    plant(ca.OP_TANH, "erf")
    unchecked = make_solver(front, nlp, {"verify": "never"})
    assert ca.norm_inf(unchecked(**arguments)["x"] - expected) > 1e-2
    solver = make_solver(front, nlp)
    with pytest.warns(RuntimeWarning, match=f"our evaluation of {part}") as caught:
        found = solver(**arguments)["x"]
    assert len(caught) == 1 and caught[0].filename == __file__
    assert solver.stats()["success"] and "now evaluates" in solver.stats()["verification"]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    np.testing.assert_allclose(solver(**arguments)["x"], expected, atol=1e-6)


def test_two_wrong_parts_are_both_found(plant):
    nlp, arguments = shooting()
    plant(ca.OP_TANH, "erf"), plant(ca.OP_SIN, "sinh")
    with pytest.warns(RuntimeWarning, match="our evaluation of"):
        found = pf.nlpsol("s", nlp)(**arguments)["x"]
    np.testing.assert_allclose(found, solve_with_ipopt(nlp, arguments)["x"], atol=1e-6)


def test_derivatives_and_real_time_iterations_follow_the_handover(plant):
    nlp, arguments = shooting()
    right = pf.nlpsol("s", nlp)
    right(**arguments)
    expected = (
        right.sensitivity().jacobian("x", "p"),
        (right.prepare(), right.feedback([0.9, 1]))[1],
    )
    plant(ca.OP_TANH, "erf")
    solver = pf.nlpsol("s", nlp, {"verify": "always"})
    solver(**arguments | {"p": 0})  # at rest, nothing differs
    solver.sensitivity().jacobian("x", "p"), solver.prepare()
    with pytest.warns(RuntimeWarning, match="drag"):
        solver(**arguments)
    with pytest.raises(RuntimeError, match="call prepare first"):
        solver.feedback([0.9, 1])
    np.testing.assert_allclose(solver.sensitivity().jacobian("x", "p"), expected[0], atol=1e-6)
    solver.prepare()
    np.testing.assert_allclose(solver.feedback([0.9, 1]), expected[1], atol=1e-6)

    p = ca.MX.sym("p", 2)
    x = make_solver("plugin", nlp)(**arguments | {"p": p})["x"]
    with pytest.warns(RuntimeWarning, match="drag"):
        slope = ca.Function("slope", [p], [ca.jacobian(x, p)])([1, 1])
    np.testing.assert_allclose(slope, expected[0], atol=1e-6)


def test_all_threads_follow_the_handover(plant):
    nlp, arguments = shooting()
    expected = solve_with_ipopt(nlp, arguments)["x"].full()
    plant(ca.OP_TANH, "erf")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        batch = pf.solve_batch(pf.nlpsol("s", nlp), [arguments] * 6, workers=2)
        mapped = make_solver("plugin", nlp).map(6, "thread", 2)(**arguments)["x"]
    for found in (np.transpose([own["x"] for own in batch]), mapped):
        np.testing.assert_allclose(found, np.tile(expected, 6), atol=1e-6)


def test_an_export_is_refused_if_a_part_needs_casadi(plant, tmp_path):
    nlp, arguments = shooting()
    plant(ca.OP_TANH, "erf")
    with pytest.warns(RuntimeWarning), pytest.raises(ValueError, match="drag .* differed"):
        pf.nlpsol("s", nlp).export(tmp_path / "out", **arguments)


@FRONTS
@pytest.mark.parametrize(
    ("by", "guess", "symptom"),
    [("log", -1, "is nan"), ("sqrt", 0, "a first derivative is NaN")],
)
def test_casadi_is_asked_before_any_invalid_number(front, by, guess, symptom, plant):
    """Also in a later solve. The first one ends where the kernel happens to be right."""
    x, p, a = ca.MX.sym("x"), ca.MX.sym("p"), ca.SX.sym("a")
    bend = ca.Function("bend", [a], [ca.tanh(a)])
    plant(ca.OP_TANH, by)
    solver = make_solver(front, {"x": x, "p": p, "f": (x - 2) ** 2 + p * (bend(x) - 0.5) ** 2})
    solver(x0=2, p=0)
    assert solver.stats()["verification"] == AGREES
    with pytest.warns(RuntimeWarning, match=f"{symptom}.*bend"):
        found = float(solver(x0=guess, p=1)["x"])
    assert solver.stats()["success"]
    assert found - 2 + (np.tanh(found) - 0.5) / np.cosh(found) ** 2 == pytest.approx(0, abs=1e-7)


def test_a_preparation_asks_casadi_too(plant):
    x, u, p = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("p")
    a = ca.SX.sym("a")
    bend = ca.Function("bend", [a], [ca.tanh(a)])
    stage = pf.Stage(x, u, p, dynamics=x + u, cost=x**2 + u**2 + 1e-12 * bend(x * x + p))
    plant(ca.OP_TANH, "log")
    solver = pf.Solver(pf.Ocp([stage] * 5 + [pf.Stage(x)], initial_state=1, parameters=1))
    expected = solver.solve().u[0]
    with pytest.warns(RuntimeWarning, match="bend"):
        solver.prepare(parameters=-5)
    assert solver.feedback([1]) == pytest.approx(expected, abs=1e-6)


@FRONTS
def test_an_invalid_number_of_the_users_stands(front, capsys):
    x = ca.MX.sym("x")
    for f, guess, finding in (
        (ca.log(x), -1, "CasADi finds an invalid number there too"),
        (ca.sqrt(x), 0, "CasADi finds an invalid number there too"),
        (x**1.5 + x, 0, "CasADi finds an invalid number there too"),
        (x.attachAssert(x > 0, "too low"), 0, "CasADi fails there too: Assertion error: too low"),
    ):
        solver = make_solver(front, {"x": x, "f": f})
        solver(x0=guess)
        stats = solver.stats()
        assert (stats["status"], stats["verification"]) == ("invalid_number", finding)
    assert ("too low" in capsys.readouterr().err) == (front == "plugin")


def decay(**options):
    z, p, x = ca.SX.sym("z"), ca.SX.sym("p"), ca.MX.sym("x")
    dae = {"x": z, "p": p, "ode": -p * z, "quad": ca.cos(9 * z)}
    ends = ca.integrator("flow", "cvodes", dae, 0, 3, options)(x0=4, p=x)
    return {"x": x, "f": (x - 1) ** 2, "g": ends["qf"]}


def test_sundials_own_tolerance_is_named_as_the_cause():
    solver = pf.nlpsol("s", decay(reltol=1e-3))
    with pytest.warns(RuntimeWarning, match="flow .*Sundials' own tolerance is too loose"):
        found = float(solver()["g"])
    exact = decay(reltol=1e-12, abstol=1e-12, quad_err_con=True)
    assert found == pytest.approx(float(ca.Function("g", [exact["x"]], [exact["g"]])(1)), abs=1e-3)
    assert not solver._engine.nlp.calls


def test_a_wrong_integrator_is_not_excused(monkeypatch):
    read = integrators.read_integrator
    monkeypatch.setattr(integrators, "read_integrator", lambda f: read(f)._replace(times=[0, 2]))
    solver = pf.nlpsol("s", decay(quad_err_con=True))
    with pytest.warns(RuntimeWarning, match=r"our evaluation of flow \(CvodesInterface\)"):
        solver()
    assert solver._engine.nlp.calls


def test_rounding_is_no_disagreement():
    x = ca.SX.sym("x", 200)
    g = ca.sum1(1e12 * ca.sin(x)) - 1e12 * ca.sum1(ca.sin(x[::-1]))
    solver = pf.nlpsol("s", {"x": x, "f": ca.sumsqr(x - np.linspace(0, 3, 200)), "g": g})
    solver()
    assert solver.stats()["verification"] == AGREES


def test_later_solves_and_those_out_of_time_do_not_ask_casadi(monkeypatch):
    asked, evaluate = [], referee.Referee.evaluate
    monkeypatch.setattr(
        referee.Referee, "evaluate", lambda *given: asked.append(1) or evaluate(*given)
    )
    solver = pf.Solver(swing())
    assert solver.solve(max_wall_time=0).verification == NOT_CHECKED and not asked
    assert [solver.solve().verification for _ in "123"] == [AGREES, NOT_CHECKED, NOT_CHECKED]
    assert len(asked) == 1
