"""Gauss-Newton and quasi-Newton Hessians lead to the exact Hessian's optimum."""

import casadi as ca
import hard_nlps
import numpy as np
import pytest
from nlp_forms import FORMS, shooting
from oracles import Recorder, kkt_error
from stage_models import BOTH_RECURSIONS, numpy_swing, swing

import pyfatrop_mu as pf

TIMES, TRUTH = np.linspace(0, 2, 15), np.array([2.0, 0.7, 0.3])


def solve(nlp, arguments, **options):
    solver = pf.nlpsol("s", nlp, {"compile": False, **options})
    solution = solver(**arguments)
    assert solver.stats()["status"] == "success"
    return solution, solver.stats()


@pytest.mark.parametrize("options", BOTH_RECURSIONS, ids=["fatrop", "ours"])
@pytest.mark.parametrize(
    ("choice", "model"),
    [
        ({"hessian": "gauss_newton"}, "gauss_newton"),
        ({"hessian": "quasi_newton"}, "quasi_newton"),
        ({"hessian_approximation": "limited-memory"}, "quasi_newton"),
    ],
)
@pytest.mark.parametrize("form", ["plain", "some stages", "collocation", "interpolant"])
def test_each_model_reaches_the_exact_optimum(form, choice, model, options):
    nlp, arguments = shooting(**FORMS[form])
    exact, exact_stats = solve(nlp, arguments, **options)
    solution, stats = solve(nlp, arguments, **choice, **options)
    assert (exact_stats["hessian"], stats["hessian"]) == ("exact", model)
    assert stats["iterations"]["objective"][:5] != exact_stats["iterations"]["objective"][:5]
    assert solution["x"].full() == pytest.approx(exact["x"].full(), abs=1e-4)
    assert kkt_error(nlp, arguments, solution) < 1e-6
    assert stats["N"] >= exact_stats["N"] - 1  # the stages stay


@pytest.mark.parametrize(("kind", "expand"), [(ca.SX, True), (ca.MX, True), (ca.MX, False)])
def test_gauss_newton_fits_exact_data_by_its_own_steps(kind, expand):
    p, start = kind.sym("p", 3), np.array([1.7, 0.9, 0.5])
    misfit = p[0] * ca.exp(-p[1] * TIMES) + p[2] - (TRUTH[0] * np.exp(-TRUTH[1] * TIMES) + TRUTH[2])
    nlp = {"x": p, "f": ca.sumsqr(misfit)}
    recorder = Recorder(nlp)
    options = {"hessian": "gauss_newton", "expand": expand, "iteration_callback": recorder}
    solution, stats = solve(nlp, {"x0": start}, **options)
    assert solution["x"].full().ravel() == pytest.approx(TRUTH, abs=1e-7)
    slopes, values = ca.Function("misfit", [p], [ca.jacobian(misfit, p), misfit])(start)
    step = np.linalg.lstsq(slopes.full(), -values.full().ravel(), rcond=None)[0]
    size = stats["iterations"]["primal_step_size"][1]
    assert recorder.seen[1]["x"] == pytest.approx(start + size * step)


def test_gauss_newton_keeps_the_curvature_of_a_cost_without_squares():
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": ca.sum1(ca.exp(x)) + ca.cosh(x[0] - x[2]) - x[1], "g": ca.sum1(x)}
    (exact, exact_stats), (solution, stats) = (
        solve(nlp, {"x0": [2, -1, 0], "lbg": 1, "ubg": 1}, hessian=model)
        for model in ("exact", "gauss_newton")
    )
    assert stats["iterations"]["objective"] == pytest.approx(exact_stats["iterations"]["objective"])
    assert solution["x"].full() == pytest.approx(exact["x"].full())


def test_a_callback_without_second_derivatives_gets_quasi_newton():
    nlp, arguments = hard_nlps.black_box()
    solution, stats = solve(nlp, arguments)
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    stage = pf.Stage(x, u, dynamics=ca.sin(x) + u, cost=x**2 + u**2)
    exact = pf.Solver(
        pf.Ocp([stage] * 10 + [pf.Stage(x, cost=x**2)], initial_state=1), compile=False
    ).solve()
    assert (stats["hessian"], exact.hessian) == ("quasi_newton", "exact")
    assert solution["x"].full() == pytest.approx(np.r_[exact.x, exact.u], abs=1e-6)


@pytest.mark.parametrize("options", BOTH_RECURSIONS, ids=["fatrop", "ours"])
def test_a_numpy_stage_without_a_hessian_gets_quasi_newton(options):
    exact = pf.Solver(numpy_swing(), **options).solve()
    solver = pf.Solver(numpy_swing(hessian=None), **options)
    result = solver.solve()
    assert (exact.hessian, result.hessian, result.status) == ("exact", "quasi_newton", "success")
    assert result.u == pytest.approx(exact.u, abs=1e-5)
    assert solver.solve().log.tobytes() == result.log.tobytes()  # nothing learnt is carried over


def test_quasi_newton_never_calls_a_hessian_that_is_given():
    def never(*_):
        raise AssertionError("the Hessian was evaluated")

    result = pf.Solver(numpy_swing(hessian=never), hessian="quasi_newton").solve()
    assert (result.status, result.hessian) == ("success", "quasi_newton")


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (swing, {"hessian": "bfgs"}, "one of 'exact', 'gauss_newton', 'quasi_newton', got 'bfgs'"),
        (swing, {"hessian_approximation": "sr1"}, "one of 'exact', 'limited-memory', got 'sr1'"),
        (swing, {"hessian": "exact", "hessian_approximation": "limited-memory"}, "contradicts"),
        (numpy_swing, {"hessian": "gauss_newton"}, "NumpyStage has none of.*use 'quasi_newton'"),
    ],
)
def test_bad_choices_are_refused(build, options, message):
    with pytest.raises(ValueError, match=message):
        pf.Solver(build(), **options)
