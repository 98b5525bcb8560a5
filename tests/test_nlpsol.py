"""The drop-in for casadi.nlpsol."""

import pickle
import re
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest
from nlp_forms import FORMS, shooting
from oracles import Recorder, kkt_error, shuffled, solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.peers import plugin_options
from pyfatrop_mu._symbolic.assemble import as_casadi

QUICK = {"compile": False}


def reference_for(name):
    """Ipopt fails on the repeated rows, so it gets the same problem without them."""
    form = FORMS[name]
    if name == "repeated rows":
        form = {"extra": lambda b, xs, *_: b.row(xs[-1][0] - 0.1)}
    return solve_with_ipopt(*shooting(**form))


@pytest.mark.parametrize("name", FORMS)
def test_each_form_matches_ipopt(name):
    reference = reference_for(name)
    ordered = shooting(**FORMS[name])
    for (nlp, arguments), lu in (
        (ordered, "auto"),
        (ordered, "standard"),
        (shuffled(*ordered), "auto"),
    ):
        solver = pf.nlpsol("s", nlp, QUICK | {"lu": lu})
        solution = solver(**arguments)
        assert solver.stats()["status"] == "success"
        assert float(solution["f"]) == pytest.approx(float(reference["f"]), abs=1e-6)
        assert kkt_error(nlp, arguments, solution) < 1e-6
        if nlp is ordered[0]:
            assert np.allclose(solution["x"], reference["x"], atol=1e-4)
            assert np.allclose(solution["lam_p"], reference["lam_p"], atol=1e-5)


@pytest.mark.parametrize("name", FORMS)
def test_stages_do_not_grow_with_the_horizon(name):
    nlp, arguments = shuffled(*shooting(120, **FORMS[name]), seed=1)
    stages = pf.inspect((nlp, arguments)).stages
    assert len(stages) >= 60 and max(stage.nx + stage.nu for stage in stages) <= 16


def test_the_shuffled_pendulum_gets_its_stages_kernels_and_zero_block_back():
    ordered = as_casadi(problems.pendulum(steps=12))
    mixed = shuffled(*ordered)
    report = pf.inspect(mixed)
    assert [(s.nx, s.nu) for s in report.stages] == [(48, 38)] * 12 + [(48, 0)]
    assert min(stage.s_rel for stage in report.stages[:-1]) >= 0.158
    solvers = [pf.nlpsol("s", nlp, QUICK) for nlp, _ in (ordered, mixed)]
    sizes = [solver._engine.nlp.evaluation.instructions for solver in solvers]
    assert sizes[1] <= 1.2 * sizes[0]


def test_the_kernels_do_not_grow_with_the_horizon():
    def instructions(steps, form):
        return pf.nlpsol("s", shooting(steps, **form)[0], QUICK)._engine.nlp.evaluation.instructions

    for name in ("plain", "free final time", "Hermite-Simpson", "budget and free time"):
        assert instructions(300, FORMS[name]) == instructions(60, FORMS[name])


def test_results_and_stats_match_casadis_plugin():
    nlp, arguments = as_casadi(problems.quadrotor())
    options = plugin_options(arguments)
    theirs, ours = ca.nlpsol("s", "fatrop", nlp, options), pf.nlpsol("s", nlp, options)
    expected, found = theirs(**arguments), ours(**arguments)
    assert found.keys() == expected.keys()
    for name, value in found.items():
        assert isinstance(value, ca.DM) and value.shape == expected[name].shape
        assert np.allclose(value, expected[name], atol=1e-6)
    expected, found = theirs.stats(), ours.stats()
    for key in (
        "success",
        "iter_count",
        "N",
        "nx",
        "nu",
        "ng",
        "return_status",
        "unified_return_status",
    ):
        assert found[key] == expected[key]
    assert found.keys() >= expected.keys() and found["fatrop"].keys() >= expected["fatrop"].keys()
    for our, their in ((found, expected), (found["fatrop"], expected["fatrop"])):
        assert {key: type(our[key]) for key in their} == {key: type(their[key]) for key in their}
    for key in ("iterations_count", "return_flag"):
        assert found["fatrop"][key] == expected["fatrop"][key]
    for function in ("nlp_f", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l", "callback_fun"):
        assert found[f"n_call_{function}"] == expected[f"n_call_{function}"]
    parts = [own for key, own in found["fatrop"].items() if re.fullmatch("eval_.*_time", key)]
    assert len(parts) == 5 and 0 < sum(parts) < found["fatrop"]["time_total"]
    assert 0 < found["fatrop"]["compute_sd_time"] < found["fatrop"]["time_total"]
    assert found["fatrop"]["time_total"] < found["t_wall_total"]


@pytest.mark.parametrize("first", ["casadi", "pyfatrop_mu"])
def test_casadis_fatrop_shares_the_process(first):
    code = f"""if True:
        import ctypes, os, {first}
        if "{first}" == "casadi":
            folder = os.path.dirname(casadi.__file__)
            ctypes.CDLL(os.path.join(folder, "libfatrop.so"), ctypes.RTLD_GLOBAL)
        import casadi, pyfatrop_mu, pyfatrop_mu.problems
        from pyfatrop_mu._analysis.peers import plugin_options
        from pyfatrop_mu._symbolic.assemble import as_casadi
        nlp, arguments = as_casadi(pyfatrop_mu.problems.radau_chain(masses=2, steps=5))
        solvers = [pyfatrop_mu.nlpsol("s", nlp, {{"lu": lu}}) for lu in ("standard", "auto")]
        loud = plugin_options(arguments) | {{"fatrop": {{"print_level": 5}}}}
        solvers.insert(1, casadi.nlpsol("s", "fatrop", nlp, loud))
        found = [float(solver(**arguments)["f"]) for solver in solvers * 2]
        assert max(found) - min(found) < 1e-6
        assert solvers[0].stats()["fatrop"]["lu_standard"] > 0
    """
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.count("alpha_pr") == 2  # CasADi's two tables, and none of ours


def test_bounds_turn_an_inequality_into_an_equality_between_calls():
    nlp, arguments = shooting(**FORMS["some stages"])
    solver = pf.nlpsol("s", nlp, QUICK)
    pinned, dropped = ({name: value.copy() for name, value in arguments.items()} for _ in range(2))
    pinned["lbg"][-3] = pinned["ubg"][-3] = -0.3
    pinned["lbx"][5] = pinned["ubx"][5] = -0.5
    dropped["lbg"][-8:], dropped["ubg"][-8:] = -np.inf, np.inf
    for own in (arguments, pinned, dropped, arguments):
        solution = solver(**own)
        assert np.allclose(solution["x"], solve_with_ipopt(nlp, own)["x"], atol=1e-5)
        assert kkt_error(nlp, own, solution) < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"fatrop": {"max_iter": 3, "tol": 1e-6}, "expand": True, "print_time": False},
        {"fatrop.max_iter": 3, "structure_detection": "auto", "debug": False},
        {"max_iter": 3, "structure_detection": "manual", "N": 20, "nx": [2] * 21, "nu": [1] * 20},
        {"fatrop": {"max_iter": 3, "acceptable_tol": 1e-5, "kappa_mu": 0.3}, "lu": "dense"},
        {"fatrop": {"max_iter": 3}, "equality": [True] * 42, "jit": True, "jit_options": {}},
    ],
)
def test_the_plugins_options_keep_working(options):
    nlp, arguments = shooting()
    solver = pf.nlpsol("s", "fatrop", nlp, options | QUICK)
    solver(**arguments)
    assert (solver.stats()["status"], solver.stats()["iter_count"]) == ("max_iterations", 3)
    with pytest.raises(RuntimeError, match="max_iterations"):
        pf.nlpsol("s", nlp, options | QUICK | {"error_on_fail": True})(**arguments)


def test_options_that_print_or_warn(capsys):
    nlp, arguments = shooting()
    pf.nlpsol("s", nlp, QUICK | {"print_time": True})(**arguments)
    assert "search_direction" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="no effect"):
        pf.nlpsol("s", nlp, QUICK | {"fatrop": {"resto_rho": 10}})


def test_a_casadi_iteration_callback():
    nlp, arguments = shooting()

    class Watcher(ca.Callback):
        def __init__(self):
            ca.Callback.__init__(self)
            self.seen = []
            self.construct("watcher")

        def get_n_in(self):
            return ca.nlpsol_n_out()

        def get_sparsity_in(self, i):
            return ca.Sparsity.dense({"x": 62, "f": 1}.get(ca.nlpsol_out(i), 0))

        def eval(self, inputs):
            self.seen.append(float(inputs[1]))
            return [len(self.seen) == 3]

    watcher = Watcher()
    solver = pf.nlpsol("s", nlp, QUICK | {"iteration_callback": watcher})
    assert float(solver(**arguments)["f"]) == watcher.seen[-1]
    assert solver.stats()["status"] == "stopped" and len(watcher.seen) == 3


@pytest.mark.parametrize("lu", ["auto", "standard"])
def test_a_casadi_iteration_callback_gets_rows_and_multipliers(lu):
    nlp, arguments = shooting(**FORMS["some stages"])
    recorder, rows = Recorder(nlp), ca.Function("g", [nlp["x"]], [nlp["g"]])
    solution = pf.nlpsol("s", nlp, QUICK | {"lu": lu, "iteration_callback": recorder})(**arguments)
    for seen in recorder.seen:
        assert seen["g"] == pytest.approx(rows(seen["x"]).full().ravel(), abs=1e-12)
    for name in ("x", "f", "g", "lam_x", "lam_g"):
        assert np.abs(recorder.seen[-1][name]).max() > 0.01
        assert recorder.seen[-1][name].tolist() == solution[name].nonzeros()


@pytest.mark.parametrize("lu", ["auto", "standard"])
def test_a_callback_that_waits_takes_wall_time_but_no_processor_time(lu):
    nlp, arguments = shooting()
    solver, pause = pf.nlpsol("s", nlp, QUICK | {"lu": lu, "max_iter": 4}), 0.02
    solver(**arguments, callback=lambda *_: time.sleep(pause))
    stats = solver.stats()
    assert stats["n_call_callback_fun"] == 5
    for part in ("callback_fun", "total"):
        # However slow the machine, the time asleep is in the one and not in the other.
        assert 0 < stats[f"t_proc_{part}"] < stats[f"t_wall_{part}"] - 4 * pause
    solver(**arguments)
    assert solver.stats()["n_call_callback_fun"] == solver.stats()["t_wall_callback_fun"] == 0


def test_a_failed_step_has_the_unified_status_that_it_has_in_ipopt():
    x = ca.SX.sym("x")
    nlp, quiet = {"x": x, "f": x - 1e60 * x**2}, {"print_level": 0, "sb": "yes"}
    ours = pf.nlpsol("s", nlp, QUICK | {"scaling": False})
    ipopt = ca.nlpsol("s", "ipopt", nlp, {"print_time": False, "ipopt": quiet})
    ours(), ipopt()
    assert ours.stats()["status"] == "step_failed" and ours.stats()["return_status"] != 0
    assert ipopt.stats()["return_status"] == "Error_In_Step_Computation"
    for solver in (ours, ipopt):
        assert solver.stats()["unified_return_status"] == "SOLVER_RET_UNKNOWN"


def test_a_callback_input_of_the_wrong_size_warns():
    nlp, arguments = shooting()
    recorder = Recorder(nlp, g=1)
    with pytest.warns(UserWarning, match="zeros for g: expected an input of 42 entries, got 1"):
        pf.nlpsol("s", nlp, QUICK | {"iteration_callback": recorder})(**arguments)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_small_nlps_solve_as_one_stage(kind):
    x = kind.sym("x", 4)
    nlp = {"x": x, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]}
    nlp["g"] = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x))
    solver = pf.nlpsol("hs071", nlp)
    solution = solver(x0=[1, 5, 5, 1], lbx=1, ubx=5, lbg=[25, 40], ubg=[np.inf, 40])
    assert float(solution["f"]) == pytest.approx(17.0140173)
    assert solver.stats()["N"] == 0
    rosenbrock = {"x": x, "f": 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2}
    assert np.allclose(pf.nlpsol("s", rosenbrock)()["x"][:2], 1)
    assert np.allclose(pf.nlpsol("s", {"x": x, "g": x - 2})(lbg=0, ubg=0)["x"], 2)


def test_huge_bounds_are_no_bounds():
    nlp, arguments = shooting(**FORMS["some stages"])
    solver = pf.nlpsol("s", nlp, QUICK)
    finite = {name: np.clip(value, -1e20, 1e20) for name, value in arguments.items()}
    assert np.array_equal(solver(**finite)["x"].full(), solver(**arguments)["x"].full())


@pytest.mark.parametrize("lu", ["auto", "standard"])
def test_rows_without_variables(lu):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - 1), "g": ca.vertcat(p, 0, p**2, x[0] + x[1])}
    solver = pf.nlpsol("s", nlp, QUICK | {"lu": lu})
    bounds = {"lbg": [2, 0, 0, 1], "ubg": [2, 0, 9, 1]}
    assert np.allclose(solver(p=2, **bounds)["x"].full(), 0.5) and solver.stats()["success"]
    solver(p=1, **bounds)
    assert solver.stats()["status"] == "infeasible" and "g[0]" in solver.stats()["message"]


def test_many_independent_parts_need_no_large_stage():
    x = ca.SX.sym("x", 3000)
    nlp = {"x": x, "f": ca.sumsqr(x - 1), "g": x[:1000] + x[1000:2000]}
    solution = pf.nlpsol("s", nlp, QUICK)(lbg=1, ubg=1)
    assert np.allclose(solution["x"].full().ravel(), np.repeat([0.5, 0.5, 1], 1000))


def test_matrix_variables_and_positional_arguments():
    X = ca.SX.sym("X", 2, 3)
    target = np.arange(6.0).reshape(2, 3)
    solver = pickle.loads(pickle.dumps(pf.nlpsol("s", {"x": X, "f": ca.sumsqr(X)}, QUICK)))
    x, f, *_ = solver(0, [], target + 1, np.inf, [], [], 0, [])
    assert np.allclose(x.full().ravel(), target.ravel("F") + 1) and float(f) == pytest.approx(91)


def tangled(size):
    rng, x = np.random.default_rng(0), ca.SX.sym("x", size)
    ties = [x[rng.permutation(size).tolist()] for _ in range(3)]
    return {"x": x, "f": ca.sumsqr(x - 1), "g": ties[0] * ties[1] + ties[2]}


@pytest.mark.timeout(60)
@pytest.mark.parametrize("options", [{"kkt": "riccati"}, {"lu": "standard"}], ids=str)
def test_a_recursion_names_what_ties_a_large_nlp_together(options):
    with pytest.raises(ValueError, match=r"row g\[\d+\] ties variable x\[\d+\] to x\[\d+\]"):
        pf.nlpsol("s", tangled(4000), options)
    x = ca.SX.sym("x", 1500)
    with pytest.raises(ValueError, match=r"the Hessian ties variable x\[0\] to x\[1499\]"):
        pf.nlpsol("s", {"x": x, "f": ca.sum1(x) ** 2}, options)


@pytest.mark.timeout(60)
def test_a_large_nlp_without_stages_solves():
    nlp, arguments = tangled(4000), {"ubg": 1}
    solver = pf.nlpsol("s", nlp, QUICK)
    solution = solver(**arguments)
    assert (solver.stats()["status"], solver.stats()["kkt"]) == ("success", "sparse")
    assert kkt_error(nlp, arguments, solution) < 1e-6


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_every_operation_evaluates_as_in_casadi(kind):
    unary = [
        ca.sqrt,
        ca.exp,
        ca.log,
        ca.sin,
        ca.cos,
        ca.tan,
        ca.asin,
        ca.acos,
        ca.atan,
        ca.sinh,
        ca.cosh,
    ]
    unary += [
        ca.tanh,
        ca.asinh,
        ca.atanh,
        ca.erf,
        ca.fabs,
        ca.sign,
        ca.floor,
        ca.ceil,
        ca.log1p,
        ca.expm1,
    ]
    unary += [ca.logic_not, lambda a: ca.acosh(a + 1), lambda a: 1 / a, lambda a: a**2.5]
    binary = [
        ca.atan2,
        ca.fmin,
        ca.fmax,
        ca.fmod,
        ca.remainder,
        ca.hypot,
        ca.copysign,
        ca.power,
        ca.lt,
    ]
    binary += [
        ca.le,
        ca.eq,
        ca.ne,
        ca.logic_and,
        ca.logic_or,
        lambda a, b: ca.if_else(a < b, a * b, b / a),
    ]
    x = kind.sym("x", 2, 11)
    a, b = x[0, :].T, x[1, :].T
    g = ca.vertcat(*(f(a) for f in unary), *(f(a, b) for f in binary))
    point = np.random.default_rng(0).uniform(0.1, 0.9, (2, 11))
    expected = ca.Function("g", [x], [g])(point)
    for compile in (None, False, True):
        solver = pf.nlpsol("s", {"x": x, "g": g}, {"max_iter": 0, "compile": compile})
        assert not solver._engine.nlp.calls
        assert np.allclose(solver(x0=point)["g"], expected, rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"fatrop": {"mu_int": 1}}, {}, "did you mean 'mu_init'"),
        ({"expnad": True}, {}, "did you mean 'expand'"),
        ({"ipopt.toll": 1e-6}, {}, "option of Ipopt 'toll'; did you mean 'tol'"),
        ({"equality": [True]}, {}, "each of the 42 rows"),
        ({}, {"x0": np.zeros(5)}, "x0 must have 62 entries"),
        ({}, {"x0": np.nan}, "x0 must be finite"),
        ({}, {"lbg": 1, "ubg": 0}, r"bounds of g\[0\]"),
        ({}, {"lbx": np.inf}, r"bounds of x\[0\]"),
        ({}, {"lam_g": 0}, "did you mean 'lam_g0'"),
        ({}, {"x0": ca.MX.sym("guess", 62)}, "x0 must hold real numbers"),
    ],
)
def test_bad_input(options, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.nlpsol("s", shooting()[0], QUICK | options)(**arguments)
