"""The two KKT solvers, and the choice between them."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import hard_nlps
import numpy as np
import pytest
from batch_models import bits
from nlp_forms import FORMS, shooting
from oracles import kkt_error, solve_with_ipopt
from stage_models import START, numpy_swing, swing, uneven

import pyfatrop_mu as pf
from pyfatrop_mu import problems

pytestmark = pytest.mark.timeout(120)


def as_problem(nlp, arguments):
    return pf.Nlp(nlp, **arguments)


def solve(problem, **options):
    result = pf.Solver(problem, compile=False, **options).solve()
    assert result.status == "success"
    return result


def tangled(size):
    rng, x = np.random.default_rng(0), ca.SX.sym("x", size)
    a, b, c = (x[rng.permutation(size).tolist()] for _ in range(3))
    return pf.Nlp({"x": x, "f": ca.sumsqr(x - 1), "g": a * b + c}, ubg=1)


@pytest.mark.parametrize(
    "build",
    [
        swing,
        numpy_swing,
        uneven,
        lambda: problems.radau_chain(masses=2, steps=5),
        *(
            lambda name=name: as_problem(*shooting(**FORMS[name]))
            for name in ("start in the bounds", "budget and free time", "periodic")
        ),
    ],
)
def test_both_solvers_take_the_same_steps(build):
    riccati, sparse = (solve(build(), kkt=kkt) for kkt in ("riccati", "sparse"))
    assert sparse.log["objective"] == pytest.approx(riccati.log["objective"], rel=1e-6, abs=1e-9)
    for name in riccati.names:
        for read in (pf.Result.__getitem__, pf.Result.multipliers):
            for ours, other in zip(read(sparse, name), read(riccati, name), strict=True):
                assert ours == pytest.approx(other, rel=1e-6, abs=1e-6)
    assert riccati.counters["sparse_factorisations"] == 0 < riccati.counters["flops"]
    assert sparse.counters["sparse_factorisations"] >= sparse.iterations
    assert sparse.counters["flops"] == 0


@pytest.mark.parametrize(
    ("build", "options", "kkt", "reason"),
    [
        (swing, {}, "riccati", "the stages suit it"),
        (swing, {"kkt": "riccati"}, "riccati", "the options ask for it"),
        (swing, {"lu": "standard"}, "riccati", "the options ask for it"),
        (swing, {"kkt": "sparse"}, "sparse", "the options ask for it"),
        (lambda: tangled(300), {"max_stage_size": 30}, "sparse", "no stage structure was found"),
        (
            lambda: as_problem(*hard_nlps.heated_rod(n=250, steps=20)),
            {},
            "sparse",
            "solver is faster",
        ),
    ],
)
def test_the_result_and_inspect_say_which_solver_runs_and_why(build, options, kkt, reason):
    problem = build()
    result, report = solve(problem, **options), pf.inspect(problem, **options)
    assert result.kkt == kkt and reason in result.kkt_reason
    assert (report.kkt, report.kkt_reason) == (result.kkt, result.kkt_reason)
    assert (result.counters["sparse_factorisations"] > 0) == (kkt == "sparse")


def test_auto_turns_to_the_sparse_solver_in_mid_solve():
    nlp, arguments = hard_nlps.long_fit()
    solver = pf.nlpsol("s", nlp, {"compile": False})
    assert kkt_error(nlp, arguments, solver(**arguments)) < 1e-6
    first = solver.result()
    assert first.kkt == "sparse" and first.counters["flops"] > 0
    assert int(re.fullmatch(r"the recursion's .* in iteration (\d+)", first.kkt_reason)[1]) > 0
    solver(**arguments)  # the next solve starts with the recursion again
    assert (bits(solver.result()), solver.result().kkt_reason) == (bits(first), first.kkt_reason)


def test_factors_past_the_memory_limit_are_refused_before_any_solve():
    message = r"would take [\d,]+ MB, and max_factor_memory allows 2\. Raise it"
    with pytest.raises(ValueError, match=message):
        pf.Solver(tangled(4000), compile=False, max_factor_memory=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kkt": "mumps"}, "kkt must be one of 'auto', 'riccati', 'sparse', got 'mumps'"),
        ({"kkt": True}, "kkt must be one of"),
        ({"kkt": "sparse", "lu": "standard"}, "belongs to our own loop"),
        ({"kkt": "sparse", "riccati": "fatrop"}, "belongs to our own loop"),
        ({"max_factor_memory": 0}, "a number above 0, got 0"),
        ({"max_factor_memory": "4 GB"}, "a number above 0, got '4 GB'"),
        ({"max_restarts": -1}, "an integer, at least 0, got -1"),
    ],
)
def test_bad_values_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.Solver(swing(), **options)


def test_the_sparse_solver_gives_the_feedback_gain():
    solver = pf.Solver(swing(limit=50), compile=False, kkt="sparse", tol=1e-11)
    solver.solve()
    gain = solver.feedback_gain()
    ahead, behind = (
        np.array([solver.solve(initial_state=START + step).u[0] for step in size * np.eye(2)])
        for size in (1e-4, -1e-4)
    )
    assert gain == pytest.approx((ahead - behind).T / 2e-4, rel=1e-5) and np.abs(gain).min() > 0.1


def test_the_sparse_solver_starts_warm():
    solver = pf.Solver(swing(), compile=False, kkt="sparse")
    first = solver.solve()
    assert solver.solve(guess=first, warm_start=True).iterations <= 2
    cold = solver.solve(initial_state=first.x[1])
    warm = solver.solve(initial_state=first.x[1], guess=first.shifted(), warm_start=True)
    assert warm.iterations < cold.iterations and warm.u == pytest.approx(cold.u, abs=1e-5)


def test_sparse_solvers_in_threads_give_the_serial_bits():
    models = [problems.radau_chain(masses=masses, steps=8) for masses in (2, 3)] * 2
    solvers = [pf.Solver(problem, compile=False, kkt="sparse") for problem in models]

    def repeat(solver):
        return [bits(solver.solve()) for _ in range(5)]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(repeat, solvers))
    assert found == [[bits(solver.solve())] * 5 for solver in solvers]


def test_a_batch_with_the_sparse_solver_gives_the_serial_bits():
    solver, targets = pf.Solver(swing(), compile=False, kkt="sparse"), np.linspace(-1, 1, 24)
    results = pf.solve_batch(solver, targets, workers=4, progress=False)
    assert list(map(bits, results)) == [bits(solver.solve(parameters=p)) for p in targets]


def burgers(steps, n=40):
    Y, U = ca.SX.sym("Y", n, steps + 1), ca.SX.sym("U", 2, steps)
    y = Y[:, 1:]
    left, right = ca.vertcat(U[0, :], y[:-1, :]), ca.vertcat(y[1:, :], U[1, :])
    rate = 0.02 * n * n * (left - 2 * y + right) - y * n * (right - left) / 2
    g = ca.veccat(Y[:, 0] - np.sin(np.linspace(0, 6, n)), y - Y[:, :-1] - 0.03 * rate)
    nlp = {"x": ca.veccat(Y, U), "f": ca.sumsqr(Y - 0.2) + ca.sumsqr(U), "g": g}
    return nlp, {"lbg": 0, "ubg": 0}


@pytest.mark.parametrize("steps", [12, 30])
def test_a_pde_with_boundary_controls_keeps_the_recursion(steps):
    nlp, arguments = burgers(steps)
    solver = pf.nlpsol("s", nlp)
    solution, reference = solver(**arguments), solve_with_ipopt(nlp, arguments)
    assert solver.stats()["kkt"] == "riccati" and solver.result().counters["lu_sparse"] > 0
    assert ca.norm_inf(solution["x"] - reference["x"]) < 1e-6


def test_wrong_verdicts_of_the_recursion_leave_no_regularisation_behind():
    nlp, arguments = hard_nlps.long_fit()
    auto, sparse = (pf.nlpsol("s", nlp, {"kkt": kkt}) for kkt in ("auto", "sparse"))
    auto(**arguments), sparse(**arguments)
    assert "ran away" in auto.stats()["kkt_reason"]
    ours, right = (solver.result().log["regularisation"] for solver in (auto, sparse))
    assert right.any() and np.array_equal(ours, right)


def test_a_blas_that_does_not_load_is_no_lack_of_memory(tmp_path):
    (tmp_path / "empty.so").touch()
    code = f"""if True:
        import pyfatrop_mu as pf
        from pyfatrop_mu._binding.library import lend_blas, library
        from pyfatrop_mu.problems import pendulum
        lend_blas()
        library.pfm_use_blas_from({bytes(tmp_path / "empty.so")!r})
        print(pf.Solver(pendulum(), kkt="sparse").solve().message)
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert re.search("could not load SciPy's BLAS .*empty.so.*install SciPy again", done.stdout)
