"""The solver inside casadi.nlpsol and Opti, beside Ipopt."""

import gc
import pickle
import signal
import subprocess
import sys
import time

import casadi as ca
import numpy as np
import pytest
from hard_nlps import black_box
from nlp_forms import FORMS, shooting
from oracles import Recorder, solve_with_ipopt

import pyfatrop_mu as pf
from pyfatrop_mu._casadi import plugin_build, plugin_choice
from pyfatrop_mu._casadi.symbols import releases_gil
from pyfatrop_mu._plugin import host

QUIET = {"print_time": False}
IPOPT = QUIET | {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}


@pytest.fixture(autouse=True)
def plugin():
    pf.register_plugin()
    yield
    pf.register_plugin(replace=())


def solver_for(nlp, options=None):
    return ca.nlpsol("s", "fatrop_mu", nlp, QUIET | (options or {}))


def parametric():
    return shooting(**FORMS["stage parameters"])


def cart(solver="fatrop_mu", options=QUIET, *more):
    opti = ca.Opti()
    x, u, start = opti.variable(2, 21), opti.variable(1, 20), opti.parameter()
    opti.subject_to(x[:, 1:] == x[:, :-1] + 0.1 * ca.vertcat(x[1, :-1], u - ca.sin(x[0, :-1])))
    limit = opti.bounded(-0.5, 2 * u, 0.5)
    opti.subject_to([x[:, 0] == ca.vertcat(start, 0), limit])
    opti.minimize(ca.sumsqr(x) + ca.sumsqr(u))
    opti.set_value(start, 1)
    opti.solver(solver, options, *more)
    return opti, x, u, start, limit


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("name", ["MX", "stage parameters", "free final time", "integrator"])
def test_every_output_is_ipopts(name):
    nlp, arguments = shooting(**FORMS[name])
    found, expected = solver_for(nlp)(**arguments), solve_with_ipopt(nlp, arguments)
    for key, value in expected.items():
        assert found[key].shape == value.shape
        np.testing.assert_allclose(found[key], value, atol=1e-4, err_msg=key)


def test_a_solve_runs_no_python():
    nlp, arguments = parametric()
    solver, called = solver_for(nlp), []
    solver(**arguments)
    sys.setprofile(lambda frame, *_: called.append(frame.f_code.co_filename))
    try:
        solver(**arguments | {"lbx": -np.inf, "ubx": np.inf, "lbg": -1e-3})
    finally:
        sys.setprofile(None)
    assert solver.stats()["success"] and not [name for name in called if "pyfatrop_mu/" in name]


@pytest.mark.parametrize("options", [{}, {"detect_simple_bounds": True}, {"expand": True}], ids=str)
def test_opti(options):
    (opti, x, u, _, limit), (other, y, _, _, same) = (
        cart(options=QUIET | options),
        cart("ipopt", IPOPT),
    )
    found, expected = opti.solve(), other.solve()
    assert isinstance(found, ca.OptiSol) and found.stats()["return_status"] == "success"
    np.testing.assert_allclose(found.value(x), expected.value(y), atol=1e-5)
    np.testing.assert_allclose(
        found.value(opti.dual(limit)), expected.value(other.dual(same)), atol=1e-4
    )
    opti.set_initial(found.value_variables())
    assert np.abs(opti.solve().value(u)).max() == pytest.approx(0.25)


def test_opti_shows_why_it_failed(capsys):
    opti, x, *_ = cart()
    opti.subject_to(x[0, -1] == 50)
    with pytest.raises(RuntimeError, match="return_status is 'infeasible'"):
        opti.solve()
    assert opti.debug.value(x).shape == (2, 21)
    opti.debug.show_infeasibilities(1e-3)
    assert "Violated constraints" in capsys.readouterr().out


def test_opti_may_stop_at_a_limit_with_ipopts_names_for_options():
    opti, *_ = cart("fatrop_mu", QUIET, {"max_iter": 2, "linear_solver": "ma27", "lu": "dense"})
    assert opti.solve_limited().stats()["iter_count"] == 2


@pytest.mark.parametrize("options", [{}, {"detect_simple_bounds": True}], ids=str)
def test_the_callback_of_an_opti_sees_each_iterate(options):
    (opti, x, *_), seen = cart(options=QUIET | options), []
    opti.callback(lambda i: seen.append((i, opti.debug.value(x))))
    found = opti.solve()
    assert [i for i, _ in seen] == list(range(found.stats()["iter_count"] + 1))
    np.testing.assert_array_equal(seen[-1][1], found.value(x))
    assert found.stats()["n_call_callback_fun"] == len(seen)


def test_an_iteration_callback_can_stop_the_solve():
    nlp, arguments = shooting()

    class Impatient(Recorder):
        def eval(self, inputs):
            super().eval(inputs)
            return [len(self.seen) > 3]

    recorder = Impatient(nlp)
    solver = solver_for(nlp, {"iteration_callback": recorder, "ipopt": {}})
    solution = solver(**arguments)
    assert solver.stats()["return_status"] == "User_Requested_Stop"
    for name in ("x", "f", "g", "lam_x", "lam_g"):
        assert recorder.seen[3][name].tolist() == solution[name].nonzeros()


def test_to_function_symbolic_calls_and_threads():
    opti, _, u, start, _ = cart()
    law = opti.to_function("law", [start], [u[3]])
    starts = np.linspace(-1, 1, 24)
    one_by_one = [float(law(own)) for own in starts]
    other, _, v, theirs, _ = cart("ipopt", IPOPT)
    assert one_by_one[5] == pytest.approx(
        float(other.to_function("f", [theirs], [v[3]])(starts[5])), abs=1e-5
    )
    for parallel in ("serial", "thread"):
        assert law.map(24, parallel, 4)(starts).full().ravel().tolist() == one_by_one
    symbol = ca.MX.sym("s")
    assert float(ca.Function("twice", [symbol], [2 * law(symbol)])(starts[3])) == 2 * one_by_one[3]


def test_a_first_solve_in_threads_that_would_print():
    nlp, arguments = parametric()
    expected = solver_for(nlp)(**arguments)["f"]
    found = solver_for(nlp, {"print_level": 5}).map(4, "thread", 2)(**arguments)["f"]
    assert found.elements() == [float(expected)] * 4


def test_a_model_with_a_callback_even_in_threads():
    nlp, arguments = black_box()
    solver = solver_for(nlp)
    expected = solve_with_ipopt(nlp, arguments, hessian_approximation="limited-memory")
    np.testing.assert_allclose(solver(**arguments)["x"], expected["x"], atol=1e-4)
    assert solver.stats()["hessian"] == "quasi_newton"
    # A CasADi that keeps the GIL crashes on any Callback in a thread.
    found = solver.map(4, "thread" if releases_gil() else "serial", 2)(**arguments)["f"]
    np.testing.assert_allclose(found, float(expected["f"]), rtol=1e-6)


def test_serialising_and_pickling(tmp_path):
    nlp, arguments = parametric()
    solver = solver_for(nlp, {"ipopt.max_iter": 4, "fatrop_mu": {"lu": "dense"}})
    expected = solver(**arguments)["x"].nonzeros()
    for copy in (ca.Function.deserialize(solver.serialize()), pickle.loads(pickle.dumps(solver))):
        assert copy(**arguments)["x"].nonzeros() == expected
        assert copy.stats()["return_status"] == "Maximum_Iterations_Exceeded"
    opti, _, u, start, _ = cart()
    slope = opti.to_function("law", [start], [u[-3]]).jacobian()
    slope.save(str(tmp_path / "slope.casadi"))
    done = run_python(
        "import casadi as ca, pyfatrop_mu as pf; pf.register_plugin()\n"
        f"print(repr(float(ca.Function.load({str(tmp_path / 'slope.casadi')!r})(0.3, 0))))"
    )
    assert float(done.stdout) == float(slope(0.3, 0)) != 0


def test_derivatives_are_ours_in_both_modes():
    nlp, arguments = parametric()
    solver, twin = solver_for(nlp), pf.nlpsol("s", nlp)
    twin(**arguments)
    symbols = {name: ca.MX.sym(name, np.size(own)) for name, own in arguments.items()}
    solution = solver(**symbols)
    for mode in ({"allow_forward": False}, {"allow_reverse": False}):
        for of, by in (("x", "p"), ("f", "p"), ("lam_g", "lbx"), ("lam_p", "p"), ("g", "ubg")):
            found = ca.Function(
                "j", list(symbols.values()), [ca.jacobian(solution[of], symbols[by], mode)]
            )
            assert "FatropMuDerivative" in {own.class_name() for own in found.find_functions()}
            expected = np.atleast_2d(twin.sensitivity().jacobian(of, by))
            np.testing.assert_allclose(found(*arguments.values()), expected, atol=1e-6)


def test_derivatives_of_solutions_other_than_the_last_and_second_derivatives():
    opti, _, u, start, _ = cart("fatrop_mu", QUIET, {"tol": 1e-12})
    law, s = opti.to_function("law", [start], [ca.sumsqr(u)]), ca.MX.sym("s", 1, 3)
    total, at, step = ca.sum2(law.map(3)(s)), np.array([0.1, 0.45, 0.8]), 1e-5
    hessian, gradient = ca.hessian(total, s)
    found = ca.Function("found", [s], [gradient, hessian])
    slopes = [float(law(own + step) - law(own - step)) / (2 * step) for own in at]
    np.testing.assert_allclose(found(at)[0].full().ravel(), slopes, atol=1e-6)
    curvatures = (found(at + step)[0] - found(at - step)[0]).full().ravel() / (2 * step)
    np.testing.assert_allclose(found(at)[1], np.diag(curvatures), atol=1e-4)


def test_a_solver_inside_another():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    inner = solver_for({"x": x, "p": p, "f": ca.cosh(x - p**3)})
    outer = solver_for({"x": p, "f": (inner(p=p)["x"] - 8) ** 2})
    assert float(outer(x0=1.5)["x"]) == pytest.approx(2)


def test_what_has_no_derivative_is_said():
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    solver = solver_for({"x": x, "p": p, "f": (x - p) ** 2, "g": x**2})

    def slope(**bounds):
        return ca.Function("slope", [p], [ca.jacobian(solver(p=p, **bounds)["x"], p)])

    kinked = slope(ubx=1)
    with pytest.warns(RuntimeWarning, match="only just active") as caught:
        assert 0.1 < kinked(1) == kinked(1) < 0.9
    assert len(caught) == 1
    with pytest.warns(RuntimeWarning, match="does not solve the problem"):
        assert np.isnan(float(slope(ubg=-1)(1)))


def test_it_stands_in_for_ipopt_and_fatrop_until_told_otherwise(capsys):
    nlp, arguments = shooting()
    real = ca.nlpsol("s", "ipopt", nlp, IPOPT)
    pf.register_plugin(replace=("ipopt", "fatrop"))
    pf.register_plugin()
    solver = ca.nlpsol("s", "ipopt", nlp)
    solver(**arguments), real(**arguments)
    assert "inf_pr" in (printed := capsys.readouterr().out) and "nlp_hess_l" in printed
    stats = solver.stats()
    assert stats["return_status"] == "Solve_Succeeded" and stats["kkt"] == "riccati"
    assert real.stats().keys() <= stats.keys()
    assert real.stats()["iterations"].keys() <= stats["iterations"].keys()
    assert "kkt" in (copy := pickle.loads(pickle.dumps(solver)), copy(**arguments))[0].stats()
    assert "kkt" not in (copy := pickle.loads(pickle.dumps(real)), copy(**arguments))[0].stats()
    written_for_fatrop = {"structure_detection": "manual", "N": 20, "nx": [2] * 21, "jit": True}
    fatrop = ca.nlpsol("s", "fatrop", nlp, QUIET | written_for_fatrop | {"fatrop.print_level": 0})
    fatrop(**arguments)
    assert fatrop.stats()["return_status"] == 0 and fatrop.stats()["kkt"] == "riccati"
    pf.register_plugin(replace=["fatrop"])
    assert ca.nlpsol("s", "ipopt", nlp, IPOPT).class_name() == "IpoptInterface"


def test_the_functions_of_ipopts_plugin_and_a_compiled_nlp(tmp_path, monkeypatch):
    nlp, arguments = parametric()
    solver, real = solver_for(nlp), ca.nlpsol("s", "ipopt", nlp, IPOPT)
    assert solver.get_function() == real.get_function()
    assert solver.get_function("nlp_jac_g").sparsity_out(1) == real.get_function(
        "nlp_jac_g"
    ).sparsity_out(1)
    monkeypatch.chdir(tmp_path)
    solver.generate_dependencies("nlp.c")
    subprocess.run(["cc", "-shared", "-fPIC", "nlp.c", "-o", "nlp.so"], check=True)
    compiled = ca.nlpsol("s", "fatrop_mu", "./nlp.so", QUIET)
    np.testing.assert_allclose(compiled(**arguments)["x"], solver(**arguments)["x"], atol=1e-7)
    with pytest.raises(RuntimeError, match="cannot generate code"):
        solver.generate("solver.c")


@pytest.mark.parametrize(
    "make", [solver_for, lambda nlp: pf.nlpsol("s", nlp)], ids=["real", "python"]
)
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_an_nlp_without_variables(make, kind):
    p = kind.sym("p")
    solver = make({"x": kind(0, 1), "p": p, "f": p**2, "g": 2 * p})
    solution = solver(p=3, lbg=0, ubg=6)
    assert [float(solution[name]) for name in ("f", "g", "lam_g", "lam_p")] == [9, 6, 0, -6]
    assert solver.stats()["success"] and solver.stats()["iter_count"] == 0
    solver(p=4, lbg=0, ubg=6)
    assert solver.stats()["status"] == "infeasible" and "g[0]" in solver.stats()["message"]
    in_fatrop_mode = pf.nlpsol("s", {"x": kind(0, 1), "p": p, "f": p}, {"lu": "standard"})
    assert in_fatrop_mode(p=2)["f"] == 2
    nothing = make({"x": kind(0, 1), "f": 0})
    assert nothing()["x"].is_empty() and nothing.stats()["success"]


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"ipopt.max_itre": 1}, {}, "did you mean 'max_iter'"),
        ({"max_itre": 1}, {}, "Unknown option: max_itre"),
        ({"fatrop_mu.tol": -1}, {}, "must be a number above 0"),
        ({"inputs_check": False}, {"lbx": 2, "ubx": 1}, r"bounds of x\[0\]"),
        (
            {"kkt": "riccati", "max_stage_size": 1},
            {},
            "leave kkt, lu and riccati at their defaults",
        ),
        ({"error_on_fail": True, "max_iter": 1}, {}, "nlpsol process failed"),
    ],
)
def test_bad_input(options, arguments, message):
    nlp, usual = shooting()
    with pytest.raises(RuntimeError, match=message):
        solver_for(nlp, options)(**usual | arguments)
    with pytest.raises(ValueError, match="some of 'ipopt' and 'fatrop', got 'snopt'"):
        pf.register_plugin(replace=["snopt"])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["x0", "p", "lam_g0"])
def test_invalid_numbers_end_with_a_status(name, bad):
    nlp, arguments = parametric()
    solver = solver_for(nlp, {"warm_start": True})
    solver(**arguments | {name: bad, "lbx": -np.inf, "ubx": np.inf})
    assert solver.stats()["status"] == ("success" if name == "lam_g0" else "invalid_number")


def test_ctrl_c_ends_a_solve():
    nlp, arguments = shooting(1500)
    solver = solver_for(
        nlp,
        {
            "mu_linear_decrease_factor": 0.9999,
            "mu_superlinear_decrease_power": 1.00001,
            "mu_allow_fast_monotone_decrease": False,
            "max_iter": 10**6,
        },
    )
    before, started = signal.signal(signal.SIGALRM, signal.default_int_handler), time.monotonic()
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        with pytest.raises((KeyboardInterrupt, RuntimeError, SystemError)) as caught:
            solver(**arguments)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert "KeyboardInterrupt" in repr(caught.value) and time.monotonic() - started < 20


def test_a_solver_frees_its_part_in_python_and_may_outlive_python():
    before = (gc.collect(), len(host._solvers))[1]
    solver = solver_for(shooting()[0])
    assert len(host._solvers) == before + 1
    del solver
    assert len(host._solvers) == before
    done = run_python(
        "import casadi as ca, pyfatrop_mu as pf, threading; pf.register_plugin()\n"
        "x = ca.SX.sym('x')\n"
        "ca.kept = s = ca.nlpsol('s', 'fatrop_mu', {'x': x, 'f': x**4}, {'print_time': False})\n"
        "print(s(x0=0)['f'])"
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "0\n", "")


@pytest.mark.parametrize(
    ("fact", "value"),
    [("version", "3.9.0"), ("git_revision", "0" * 40), ("compiler_flags", "-DWITH_DL")],
)
def test_a_ready_plugin_is_not_taken_for_another_casadi(fact, value, monkeypatch):
    assert plugin_choice.find_plugin()
    monkeypatch.setattr(ca.CasadiMeta, fact, lambda: value)
    assert plugin_choice.find_plugin() is None


def test_what_keeps_a_plugin_from_being_built_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(ca.CasadiMeta, "version", lambda: "3.9.0")
    with pytest.raises(RuntimeError, match="CasADi 3.9.0 yet. Run `pyfatrop-mu build-plugin`"):
        plugin_build.build_plugin()
    with pytest.raises(ValueError, match="expected CasADi's source"):
        plugin_build.build_plugin(tmp_path)
    (tmp_path / "casadi" / "core").mkdir(parents=True)
    (tmp_path / "casadi" / "core" / "nlpsol_impl.hpp").touch()
    with pytest.raises(RuntimeError, match=r"(?s)does not compile.*--source PATH"):
        plugin_build.build_plugin(tmp_path)
    monkeypatch.setenv("CXX", "no-such-compiler")
    with pytest.raises(RuntimeError, match=r"no C\+\+ compiler"):
        plugin_build.build_plugin(tmp_path)
    assert plugin_choice.find_plugin() is None


def test_expand_false_is_casadis_own_unless_it_is_in_our_dict(monkeypatch):
    expands, make = [], host.make_engine

    def noting(*arguments, **keywords):
        made = make(*arguments, **keywords)
        expands.append(made[1].options.expand)
        return made

    monkeypatch.setattr(host, "make_engine", noting)
    x = ca.MX.sym("x")
    for options in ({"expand": False}, {"fatrop_mu": {"expand": False}}):
        assert float(solver_for({"x": x, "f": (x - 2) ** 2}, options)()["x"]) == pytest.approx(2)
    assert expands == [True, False]


def test_simple_bounds_that_cross_are_infeasible():
    x = ca.SX.sym("x")
    solver = solver_for({"x": x, "f": x**2, "g": x}, {"detect_simple_bounds": True})
    solver(ubx=5, lbg=6, ubg=7)
    assert solver.stats()["status"] == "infeasible"
    assert float(solver(ubx=9, lbg=6, ubg=7)["x"]) == pytest.approx(6)


@pytest.mark.parametrize("sign", [1, -1])
def test_second_derivatives_at_a_bound_when_minimising_and_maximising(sign):
    x, q = ca.SX.sym("x"), ca.MX.sym("q")
    solver = solver_for({"x": x, "f": sign * (x - 5) ** 2}, {"ipopt.obj_scaling_factor": sign})
    square = solver(lbx=-9, ubx=q)["x"] ** 2
    assert float(ca.Function("h", [q], [ca.hessian(square, q)[0]])(1)) == pytest.approx(2, 1e-6)
