"""Batches in threads."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import casadi as ca
import numpy as np
import pytest
from batch_models import (
    RAISES,
    bits,
    counted_integrator,
    integrator,
    output_of,
    plain_nlp,
    start_python,
    swing,
    wait_until,
)

import pyfatrop_mu as pm

solve_batch = partial(pm.solve_batch, progress=False, workers=2)


@pytest.fixture(scope="module")
def solver():
    return pm.Solver(swing(), lu="dense")


@pytest.mark.parametrize("workers", [None, 1, 3])
def test_results_are_the_serial_ones_in_order(solver, workers):
    cases = [{"parameters": p} for p in np.linspace(-1, 1, 30)]
    cases[3] |= {"initial_state": [0.2, 0], "bounds": {"u": (-1, 1)}}
    cases[4] |= {"guess": solver.solve(), "warm_start": True}
    cases[5] |= {"bounds": {"u": (None, np.inf)}}
    results = solve_batch(solver, iter(cases), workers=workers)
    assert list(map(bits, results)) == [bits(solver.solve(**case)) for case in cases]


def test_a_problem_and_rows_of_parameters():
    results = solve_batch(integrator(), np.array([[1.0], [2.0], [3.0]]))
    assert [result.x[1, 0] for result in results] == pytest.approx([0.5, 1.0, 1.5])


def test_nlpsol_takes_its_call_arguments():
    solver = plain_nlp(error_on_fail=True)
    cases = [{"p": ca.DM(p), "lbg": 0, "ubg": 0} for p in (0.1, 0.2)]
    cases.append({"p": 0.1, "lbg": [-np.inf, 0, 0], "ubg": [np.inf, 0, 0]})
    results = solve_batch(solver, [*cases, [0.3], cases[0] | {"max_wall_time": 0}, {"pp": 1}])
    for case, result in zip([*cases, {"p": 0.3}], results, strict=False):
        assert result.x.tolist() == solver(**case)["x"].elements()
    assert [result.status for result in results[4:]] == ["time_limit", "error"]
    assert "did you mean 'p'" in results[5].message


@pytest.mark.parametrize(("plugin", "integrators"), [("rk", "casadi"), ("cvodes", "native")])
def test_a_model_with_an_integrator(plugin, integrators):
    x, u, p = ca.MX.sym("x"), ca.MX.sym("u"), ca.MX.sym("p")
    flow = ca.integrator("flow", plugin, {"x": x, "p": u, "ode": u - x}, 0, 0.5)
    first = pm.Stage(x, u, p, cost=u**2, dynamics=flow(x0=x, p=u)["xf"])
    stages = [first, pm.Stage(x, None, p, cost=(x - p) ** 2)]
    solver = pm.Solver(pm.Ocp(stages, initial_state=[0]), integrators=integrators)
    serial = [bits(solver.solve(parameters=p)) for p in range(6)]
    assert list(map(bits, solve_batch(solver, range(6)))) == serial


def test_a_failure_loses_nothing_else():
    def leave(row, iterate):
        raise SystemExit(3)

    bad = [RAISES, [1, 2, 3], np.nan, "text", {"typo": 1}, {"parameters": 1, "callback": leave}]
    first, *failed, last = solve_batch(integrator(), [1.0, *bad, 1.0], workers=1)
    assert first.success and bits(first) == bits(last)
    for result in failed:
        assert isinstance(result, pm.Result)
        assert (result.status, result.success, result.iterations) == ("error", False, 0)
        assert np.isnan(result.objective)
    assert failed[0].message == "ZeroDivisionError: an unlucky target"
    for read in (lambda: failed[0].x, lambda: failed[0].multipliers("x")):
        with pytest.raises(ValueError, match="an unlucky target"):
            read()


def test_an_error_can_be_saved(tmp_path):
    [failed] = solve_batch(integrator(), [RAISES])
    failed.save(tmp_path / "failed.npz")
    assert pm.load(tmp_path / "failed.npz").message == failed.message


def test_threads_share_one_set_up_and_run_together(tmp_path):
    together = threading.Barrier(3, timeout=60)

    def meet(row, iterate):
        together.wait()
        return True

    cases = [{"parameters": 1, "callback": meet}] * 3
    results = solve_batch(counted_integrator(tmp_path / "builds"), cases, workers=3)
    assert [result.status for result in results] == ["stopped"] * 3
    assert len((tmp_path / "builds").read_text().split()) == 1


def test_the_given_solver_is_left_as_it_was(solver):
    solver.solve()
    gain = solver.feedback_gain()
    solve_batch(solver, [-1.0, 2.0])
    assert np.array_equal(solver.feedback_gain(), gain)
    assert not solver._engine.cancelled.is_set()


def test_a_thread_pool_needs_no_pickling_and_stays_open():
    lock = threading.Lock()
    case = {"parameters": 1, "callback": lambda row, iterate: lock.locked()}
    with ThreadPoolExecutor(2) as pool:
        for _ in range(2):
            assert all(r.success for r in solve_batch(integrator(), [case] * 3, executor=pool))


def test_progress_goes_to_stderr(capsys):
    solve_batch(integrator(), [1, RAISES, 2], progress=True)
    out, errors = capsys.readouterr()
    assert out == "" and "3/3" in errors and "failed=1" in errors
    assert solve_batch(integrator(), []) == []
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"solver": {}}, TypeError, "expected a problem, a Solver or"),
        ({"cases": {"parameters": 1}}, TypeError, "cases must be a list"),
        ({"cases": 3}, TypeError, "cases must be a list"),
        ({"workers": 0}, ValueError, "workers must be at least 1"),
        ({"executor": "dask"}, TypeError, "client.get_executor()"),
    ],
)
def test_bad_arguments_raise(solver, changes, error, message):
    with pytest.raises(error, match=message):
        solve_batch(**{"solver": solver, "cases": [1]} | changes)


def test_numpy_problems_need_no_casadi(tmp_path):
    code = """if True:
        import sys, batch_models, pyfatrop_mu as pm
        for _ in range(2):
            assert pm.solve_batch(batch_models.integrator(), [1], folder=sys.argv[1])[0].success
        assert "casadi" not in sys.modules
    """
    output_of(start_python(code, tmp_path))


def test_ctrl_c_stops_running_solves_and_keeps_what_was_written(tmp_path):
    code = """if True:
        import os, signal, sys, time, batch_models, pyfatrop_mu as pm
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def dawdle(row, iterate):
            if not os.path.exists(sys.argv[1] + "/hurry"):
                open(sys.argv[1] + "/started", "w").close()
                time.sleep(0.1)

        # A barrier that falls this slowly makes for minutes of dawdling.
        options = {"mu_linear_decrease_factor": 0.995, "mu_superlinear_decrease_power": 1.0001}
        options |= {"mu_allow_fast_monotone_decrease": False, "max_iter": 3000}
        solver = pm.Solver(batch_models.swing(), compile=False, **options)
        cases = [0.1, 0.2, {"callback": dawdle}, 0.3]
        try:
            results = pm.solve_batch(solver, cases, workers=1, folder=sys.argv[1])
            print(results[2].iterations)
        except KeyboardInterrupt:
            print("interrupted")
    """
    process = start_python(code, tmp_path)
    try:
        wait_until(lambda: (tmp_path / "started").exists() or process.poll() is not None)
        process.send_signal(signal.SIGINT)
        assert output_of(process) == "interrupted\n"
    finally:
        process.kill()
    written = {path: path.stat().st_ino for path in tmp_path.glob("case-*")}
    assert len(written) == 2

    (tmp_path / "hurry").touch()
    assert int(output_of(start_python(code, tmp_path))) > 2000
    assert len(list(tmp_path.glob("case-*"))) == 4
    assert written == {path: path.stat().st_ino for path in written}
