"""The stage interface."""

import pickle
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from oracles import solve_with_ipopt
from stage_models import PATHS, START, numpy_swing, numpy_swing_stage, swing, uneven

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._symbolic.assemble import as_casadi


@pytest.mark.parametrize("options", PATHS, ids=str)
@pytest.mark.parametrize("build", [swing, uneven])
def test_optimum_and_multipliers_match_ipopt(build, options):
    problem = build()
    result = pf.Solver(problem, compile=False, **options).solve()
    reference = solve_with_ipopt(*as_casadi(problem))
    assert result.status == "success"
    assert result.objective == pytest.approx(float(reference["f"]), abs=1e-6)
    assert np.allclose(result._values, np.r_[reference["g"], reference["x"]].ravel(), atol=1e-5)
    expected = np.r_[reference["lam_g"], reference["lam_x"]].ravel()
    assert np.allclose(result._multipliers, expected, atol=1e-5)


def test_trajectories_are_arrays_or_lists_by_stage():
    even, ragged = (pf.Solver(build(), compile=False).solve() for build in (swing, uneven))
    assert even.x.shape == (21, 2) and even.u.shape == (20, 1)
    assert even.multipliers("dynamics").shape == (20, 2)
    assert even.multipliers("u")[0, 0] < 0 and even.u[0, 0] == pytest.approx(-0.8)
    assert [len(x) for x in ragged.x] == [2, 3, 3, 3, 0, 2]
    assert ragged["inequality"][2][0] == pytest.approx(ragged.u[2][0] + ragged.x[2][0])


@pytest.mark.parametrize("options", PATHS, ids=str)
def test_counters_show_which_lu_ran(options):
    result = pf.Solver(problems.radau_chain(masses=3, steps=6), compile=False, **options).solve()
    ran = {
        mode
        for mode in ("standard", "dense", "structured", "sparse")
        if result.counters[f"lu_{mode}"]
    }
    # "auto" picks for each block, and one block of each factorisation is cheapest as a dense one.
    by_auto = {"dense", "sparse" if options.get("riccati") == "fast" else "structured"}
    assert ran == (by_auto if options["lu"] == "auto" else {options["lu"]})
    assert (result.counters["flops"] > 0) == (options.get("riccati") == "fast")
    assert result.timings["lu"].calls == sum(result.counters[f"lu_{mode}"] for mode in ran)


def test_log_and_timings_are_consistent():
    result = pf.Solver(swing()).solve()
    log, timings = result.log, result.timings
    assert log["iteration"].tolist() == list(range(result.iterations + 1))
    assert log["objective"][-1] == result.objective
    assert max(log["primal_infeasibility"][-1], log["dual_infeasibility"][-1]) <= 1e-8
    assert log["mu"][0] == 0.1 and (np.diff(log["mu"]) <= 0).all()
    assert (log["step_norm"][1:] > 0).all() and (log["line_search_trials"][1:] >= 1).all()
    for sizes in (log["primal_step_size"][1:], log["dual_step_size"][1:]):
        assert 0 < sizes.min() < 1 and sizes.max() == sizes[-1] == 1
    assert timings["search_direction"].calls == timings["hessian"].calls == result.iterations
    assert all(timing.calls > 0 and timing.seconds > 0 for timing in timings.values())
    assert timings["lu"].seconds < timings["factorisation"].seconds < timings["total"].seconds
    assert timings["total"].calls == 1 and timings["factorisation"].calls >= result.iterations


def test_quiet_unless_asked(capfd):
    pf.Solver(swing(), lu="standard").solve()
    assert capfd.readouterr() == ("", "")
    result = pf.Solver(swing(), verbose=True).solve()
    lines = capfd.readouterr().out.splitlines()
    assert lines[0].split()[:2] == ["iter", "objective"] and len(lines) == result.iterations + 3


def test_numpy_callbacks_take_the_same_steps_as_casadi():
    ours, reference = (pf.Solver(build()).solve() for build in (numpy_swing, swing))
    assert ours.iterations == reference.iterations
    assert np.allclose(ours.x, reference.x, atol=1e-9)
    assert np.allclose(ours.multipliers("dynamics"), reference.multipliers("dynamics"), atol=1e-8)


def test_numpy_models_do_not_import_casadi():
    example = Path(__file__).parent.parent / "examples" / "numpy_only.py"
    code = "import runpy, sys; sys.modules['casadi'] = None; runpy.run_path(sys.argv[1])"
    output = subprocess.check_output([sys.executable, "-c", code, example], text=True)
    assert "success" in output


def test_derivative_check_names_the_wrong_entry():
    point = [0.3, -0.2], [0.1], [0.5]
    assert max(numpy_swing_stage().check_derivatives(*point).values()) < 1e-8
    wrong = numpy_swing_stage(dynamics_jacobian=lambda x, u, p: [[1, 0.1, 0], [0, 0.99, 0.1]])
    with pytest.raises(ValueError, match=r"dynamics_jacobian entry \(1, 0\) is 0, but"):
        wrong.check_derivatives(*point)
    with pytest.raises(ValueError, match=r"hessian entry \(0, 0\)"):
        numpy_swing_stage(hessian=lambda *_: np.diag([0, 0.2, 0.1])).check_derivatives(*point)


@pytest.mark.parametrize("options", PATHS, ids=str)
def test_a_declared_zero_block_must_be_zero(options):
    def solve(leak):
        stage = pf.NumpyStage(
            0,
            3,
            cost=lambda x, u, p: u @ u,
            gradient=lambda x, u, p: 2 * u,
            hessian=lambda x, u, p, weight, *_: 2 * weight * np.eye(3),
            equality=lambda x, u, p: [u[0] + leak * u[2] - 1, u.sum() - 3],
            equality_jacobian=lambda x, u, p: [[1, 0, leak], [1, 1, 1]],
            n_equality=2,
            zero_block=(1, 2),
        )
        return pf.Solver(pf.Ocp([stage]), **options).solve()

    assert np.allclose(solve(0.0).u, 1)
    with pytest.raises(
        ValueError, match=r"stage 0 declares zero_block=\(1, 2\), but entry \(0, 2\)"
    ):
        solve(1e-9)


@pytest.mark.parametrize("calls_before", [0, 25, 70])
def test_an_exception_in_a_callback_reaches_the_caller(calls_before):
    calls, working = [], numpy_swing_stage()._callbacks["gradient"]

    def gradient(x, u, p):
        calls.append(None)
        if len(calls) == calls_before + 1:
            raise ZeroDivisionError("from the model")
        return working(x, u, p)

    solver = pf.Solver(numpy_swing(gradient=gradient))
    with pytest.raises(ZeroDivisionError, match="from the model"):
        solver.solve()
    assert np.array_equal(solver.solve().x, pf.Solver(numpy_swing()).solve().x)


def test_a_callback_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"dynamics must return shape \(2,\), got \(3,\)"):
        pf.Solver(numpy_swing(dynamics=lambda x, u, p: np.zeros(3))).solve()


def test_numbers_change_for_one_call_without_a_rebuild():
    solver = pf.Solver(swing())
    first = solver.solve()
    targets = np.linspace(0, 0.5, 21)
    changed = solver.solve(
        initial_state=[0.2, 0.1], parameters=targets, bounds={"u": (-0.3, 0.3), "x": (-5, 5)}
    )
    rebuilt = pf.Solver(swing(limit=0.3, initial_state=[0.2, 0.1], parameters=targets)).solve()
    assert np.allclose(changed.x, rebuilt.x, atol=1e-6)
    assert np.array_equal(solver.solve().x, first.x)


def test_a_free_initial_state_is_optimised():
    result = pf.Solver(swing(initial_state=None, parameters=0.2)).solve()
    assert result.success and abs(result.x[0, 0] - 0.2) < 0.05


def test_mx_stages_with_a_lookup_table():
    x, u = ca.MX.sym("x"), ca.MX.sym("u")
    grid = np.linspace(-2, 2, 9)
    table = ca.interpolant("table", "bspline", [grid], (grid - 0.5) ** 2)
    stages = [pf.Stage(x, u, dynamics=x + u, cost=1e-6 * u**2)] * 3 + [pf.Stage(x, cost=table(x))]
    assert pf.Solver(pf.Ocp(stages, initial_state=0)).solve().x[-1] == pytest.approx(0.5, abs=1e-5)


def test_problems_and_solvers_pickle():
    solver = pf.Solver(uneven(), lu="dense", compile=False)
    assert pickle.loads(pickle.dumps(solver)).solve().objective == solver.solve().objective


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_itr": 3}, "unknown option 'max_itr'; did you mean 'max_iter'"),
        ({"lu": "sparse"}, "lu must be one of"),
        ({"lu": "standard", "riccati": "fast"}, "Fatrop's own recursion"),
        ({"alpha_red_factor": 1}, "between 0 and 1"),
        ({"max_iter": 2.5}, "an integer"),
        ({"tol": "tight"}, "a number above 0"),
        ({"mu_init": np.nan}, "a number above 0"),
        ({"max_wall_time": -1}, "at least 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.Solver(swing(), **options)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ({}, "linsol_it_ref", False),
        ({}, "linsol_diagnostic", True),
        ({"lu": "standard"}, "linsol_perturbed_mode", True),
        ({"lu": "standard"}, "linsol_perturbed_mode_param", 1e-3),
        ({"lu": "standard"}, "max_restarts", 0),
        ({"lu": "standard"}, "max_factor_memory", 100),
        ({"riccati": "fatrop"}, "drop_dependent_rows", False),
        ({"kkt": "sparse"}, "lu", "dense"),
        ({"kkt": "sparse"}, "linsol_pivot_tol", 0.1),
    ],
)
def test_an_option_that_the_method_does_not_read_warns(method, name, value):
    with pytest.warns(UserWarning, match=f"'{name}'.* (has no effect|limits only)") as caught:
        result = pf.Solver(swing(), compile=False, **method, **{name: value}).solve()
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.log.tobytes() == pf.Solver(swing(), compile=False, **method).solve().log.tobytes()


@pytest.mark.filterwarnings("error::UserWarning")
def test_compare_gives_each_mode_the_options_that_it_reads():
    options = {"kkt": "sparse", "max_restarts": 0, "max_factor_memory": 100, "track_growth": True}
    results = pf.compare(swing(), compile=False, **options).results
    assert [result.kkt for result in results.values()] == ["riccati"] * 3 + ["sparse"]
    with pytest.warns(UserWarning, match="'drop_dependent_rows' has no effect"):  # in any mode
        pf.compare(swing(), compile=False, kkt="sparse", drop_dependent_rows=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial_state": [1, 2, 3]}, "initial_state must have 2 entries"),
        ({"initial_state": [np.nan, 0]}, "initial_state must be finite"),
        ({"parameters": np.nan}, "parameter p must be finite or infinite"),
        ({"parameters": [1, 2]}, r"must have shape \(21, 1\)"),
        ({"guess": {"x": np.zeros((2, 21))}}, r"must have shape \(21, 2\)"),
        ({"guess": {"u": np.nan}}, "guess of u must be finite"),
        ({"guess": {"y": 0}}, "unknown variable 'y'"),
        ({"guess": np.zeros(3)}, "dict by name"),
        ({"bounds": {"u": (1, -1)}}, r"u\[0\] at stage 0 .* lower 1.0 and upper -1.0"),
        ({"bounds": {"u": (np.nan, 1)}}, "lower nan"),
        ({"bounds": {"u": 1}}, "pair"),
        ({"warm_start": True}, "pass an earlier result"),
    ],
)
def test_bad_arguments_raise_before_the_model_runs(arguments, message):
    def never(*_):
        raise AssertionError("the model was evaluated")

    with pytest.raises((ValueError, TypeError), match=message):
        pf.Solver(numpy_swing(dynamics=never)).solve(**arguments)


def test_bad_models():
    x, u, stray = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("stray")
    with pytest.raises(ValueError, match="neither its variables nor its parameters: stray"):
        pf.Stage(x, u, cost=stray * u)
    with pytest.raises(ValueError, match="plain symbols"):
        pf.Stage(2 * x)
    with pytest.raises(ValueError, match="must be a scalar"):
        pf.Stage(x, cost=x)
    with pytest.raises(ValueError, match="entry 0 has lower 1.0 and upper 0.0"):
        pf.Stage(x, u, u_bounds=(1, 0))
    with pytest.raises(TypeError, match="SX or MX throughout"):
        pf.Stage(x, ca.MX.sym("u"))
    with pytest.raises(ValueError, match="stage 0 lead to 1 states, but stage 1 has 2"):
        pf.Ocp([pf.Stage(x, u, dynamics=u), pf.Stage(x)])
    with pytest.raises(ValueError, match="last stage has dynamics"):
        pf.Ocp([pf.Stage(x, u, dynamics=x)])
    with pytest.raises(ValueError, match="no value was given"):
        pf.Solver(swing(parameters=None, initial_state=START)).solve()


def test_a_stage_too_large_for_a_recursion_is_refused_only_there():
    x = ca.SX.sym("big", 3000)
    problem = pf.Ocp([pf.Stage(x, cost=ca.sumsqr(x - 1) + ca.sumsqr(ca.diff(x)))])
    result = pf.Solver(problem, compile=False).solve()
    assert (result.status, result.kkt) == ("success", "sparse") and np.allclose(result.x, 1)
    for options in ({"kkt": "riccati"}, {"lu": "standard"}, {"riccati": "fatrop"}):
        with pytest.raises(ValueError, match="at most 2048"):
            pf.Solver(problem, compile=False, **options)
