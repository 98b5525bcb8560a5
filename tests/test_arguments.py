"""Arguments and options mean what they mean in casadi.nlpsol, or we say that they do not."""

import pickle
import warnings

import casadi as ca
import numpy as np
import pytest
import scipy.sparse
from casadi import tools

import pyfatrop_mu as pf

QUICK = {"compile": False}
IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_like_casadi(nlp, **arguments):
    expected = ca.nlpsol("s", "ipopt", nlp, IPOPT)(**arguments)
    solver = pickle.loads(pickle.dumps(pf.nlpsol("s", nlp, QUICK | {"tol": 1e-10})))
    found = solver(**arguments)
    assert solver.stats()["success"] and found.keys() == expected.keys()
    for name, value in found.items():
        assert value.sparsity() == expected[name].sparsity(), name
        assert np.allclose(value.full(), expected[name].full(), atol=1e-6), name
    return found


def small(kind=ca.SX):
    x, p = kind.sym("x", 2), kind.sym("p", 2)
    return {"x": x, "p": p, "f": ca.sumsqr(x - ca.DM([1, -2]) - p), "g": x[0] + 2 * x[1]}


@pytest.mark.parametrize("empty", [[], ca.DM(), np.zeros(0), ca.DM(0, 3)])
@pytest.mark.parametrize("name", ["lbx", "ubx", "lbg", "ubg", "p", "x0"])
def test_an_empty_argument_is_zeros(name, empty):
    arguments = {"p": [7, 0] if name == "ubg" else [0.5, 0], name: empty}
    found = assert_like_casadi(small(), **arguments)
    result = pf.Solver(pf.Nlp(small(), **arguments), **QUICK).solve()
    assert result.objective == pytest.approx(float(found["f"]), abs=1e-6)


@pytest.mark.parametrize("inputs", [["x", "p"], ["p", "x"], ["i0", "i1"], ["theta", "x"]])
@pytest.mark.parametrize("outputs", [["f", "g"], ["g", "f"], ["o0", "o1"], ["g", "cost"]])
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_function_is_read_by_its_names(kind, inputs, outputs):
    nlp = small(kind)
    role = {"i0": "x", "i1": "p", "theta": "p", "o0": "f", "o1": "g", "cost": "f"}
    sides = ([nlp[role.get(name, name)] for name in names] for names in (inputs, outputs))
    function = ca.Function("nlp", *sides, inputs, outputs)
    solution = pf.nlpsol("s", function, QUICK)(p=[0, -1], lbg=0, ubg=0)
    assert solution["x"].full().ravel() == pytest.approx([2, -1])


def test_a_function_may_leave_out_what_its_names_show():
    x = ca.SX.sym("x")
    function = ca.Function("nlp", [x], [(x - 3) ** 2], ["x"], ["f"])
    assert float(pf.nlpsol("s", function, QUICK)()["x"]) == pytest.approx(3)
    with pytest.raises(TypeError, match=r"Function \(x, p\) -> \(f, g\)"):
        pf.nlpsol("s", ca.Function("nlp", [x], [x**2]))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("pattern", [ca.Sparsity.lower(2), ca.Sparsity.dense(2, 2)])
@pytest.mark.parametrize(
    "value",
    [
        np.array([[1.0, 9], [2, 3]]),
        ca.sparsify(ca.DM([[1, 0], [0, 3]])),
        scipy.sparse.csc_matrix([[1.0, 0], [2, 3]]),
        [2, 3],
        2,
    ],
)
def test_matrix_and_sparse_parameters(kind, pattern, value):
    x, p = kind.sym("x", 2), kind.sym("p", pattern)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(p @ x - 1) + ca.sumsqr(x)}
    found = assert_like_casadi(nlp, p=value)
    results = [pf.Solver(pf.Nlp(nlp, p=value), **QUICK).solve()]
    if not pattern.is_dense():
        results.append(pf.Solver(pf.Nlp(nlp), **QUICK).solve(parameters=value))
    assert all(own.objective == pytest.approx(float(found["f"])) for own in results)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_sparse_parameters_of_a_stage_are_its_nonzeros(kind):
    x, p = kind.sym("x", 2), kind.sym("p", ca.Sparsity.diag(2))
    ocp = pf.Ocp([pf.Stage(x, p=p, cost=ca.sumsqr(p @ x - 1))], parameters=[2, 4])
    assert pf.Solver(ocp, **QUICK).solve()["x"].ravel() == pytest.approx([0.5, 0.25])


def test_a_parameter_may_be_infinite_but_not_nan():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    cost = (x - 1) ** 2 + ca.fmin(x, p)
    assert_like_casadi({"x": x, "p": p, "f": cost}, p=np.inf)
    model = pf.Model()
    state, limit = model.state("x"), model.parameter("p", value=np.inf)
    model.dynamics(model.next(state) == state)
    model.minimize(model.at_end((state - 1) ** 2 + ca.fmin(state, limit)))
    for problem in (
        pf.Nlp({"x": x, "p": p, "f": cost}, p=np.inf),
        pf.Ocp([pf.Stage(x, p=p, cost=cost)], parameters=np.inf),
        model.transcribe(steps=1),
    ):
        solver = pf.Solver(problem, **QUICK)
        assert solver.solve().objective == pytest.approx(0.75)
        assert solver.solve(parameters=np.inf).objective == pytest.approx(0.75)
        with pytest.raises(ValueError, match="is nan"):
            solver.solve(parameters=np.nan)
    with pytest.raises(ValueError, match="is nan"):
        pf.nlpsol("s", {"x": x, "p": p, "f": cost}, QUICK)(p=np.nan)


def test_sparse_rows_are_filled_in_and_sparse_variables_refused():
    x, g = ca.SX.sym("x", 2), ca.SX(3, 1)
    g[1] = x[0] - 1
    solution = pf.nlpsol("s", {"x": x, "f": ca.sumsqr(x), "g": g}, QUICK)(lbg=0, ubg=0)
    assert solution["g"].shape == (3, 1) and float(solution["f"]) == pytest.approx(1)
    x = ca.SX.sym("x", ca.Sparsity.diag(2))
    with pytest.raises(ValueError, match="must be dense"):
        pf.nlpsol("s", {"x": x, "f": ca.sumsqr(x)})


@pytest.mark.parametrize("struct", [tools.struct_symSX, tools.struct_symMX])
def test_structs(struct):
    w, p = struct([tools.entry("q", shape=2), "u"]), struct(["goal"])
    nlp = {"x": w, "p": p, "f": ca.sumsqr(w["q"] - p["goal"]) + w["u"] ** 2}
    lower, guess = w(-np.inf), w(1)
    lower["u"] = 2
    found = assert_like_casadi(nlp, x0=guess, lbx=lower, p=p(3))
    assert float(w(found["x"])["u"]) == pytest.approx(2)
    solver = pf.Solver(pf.Nlp(nlp, lbx=lower), **QUICK)
    assert solver.solve(parameters=p(3), guess={"x": guess}).x == pytest.approx([3, 3, 2])
    stage = pf.Stage(w, p=p, cost=nlp["f"], x_bounds=(lower, None))
    result = pf.Solver(pf.Ocp([stage], parameters=p(3)), **QUICK).solve()
    assert result["x"].ravel() == pytest.approx([3, 3, 2])


def test_outputs_have_casadis_shapes():
    x, p = ca.SX.sym("x", 1, 3), ca.SX.sym("p", 1, 3)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[:2] ** 3}
    assert_like_casadi(nlp, x0=1, p=[1, 2, 3], ubg=np.array([[0.5, 9]]), lbx=ca.DM([0, 0, 4]))
    assert_like_casadi({"x": x, "f": ca.sumsqr(x - 1)})
    assert_like_casadi({"x": x, "f": ca.sumsqr(x - 1), "g": ca.SX(), "p": ca.SX(0, 1)})
    assert_like_casadi(small(), p=np.array([[1.0, 2]]), lbx=ca.DM([[3, 0]]))


def test_arguments_side_by_side_are_solved_one_by_one():
    p = np.arange(8.0).reshape(2, 4)
    found = assert_like_casadi(small(), p=p, ubg=ca.DM([[0, 1, 2, 3]]), lbx=[-1, -9])
    assert found["x"].shape == (2, 4)
    with pytest.raises(ValueError, match="4 for p, 3 for ubg"):
        pf.nlpsol("s", small(), QUICK)(p=p, ubg=np.zeros((1, 3)))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("eval_errors_fatal", True),
        ("regularity_check", True),
        ("show_eval_warnings", True),
        ("debug", True),
        ("verbose_init", True),
        ("inputs_check", False),
        ("ad_weight", 0),
        ("oracle_options", {"verbose": True}),
        ("specific_options.nlp_f.print_in", True),
    ],
)
def test_an_option_without_effect_warns_once(name, value):
    with pytest.warns(UserWarning, match=name) as caught:
        solver = pf.nlpsol("s", small(), QUICK | {name: value})
        solver(), solver()
    assert len(caught) == 1 and caught[0].filename == __file__


def test_options_that_ask_for_what_is_done_anyway_are_quiet():
    off = dict.fromkeys(("eval_errors_fatal", "regularity_check", "debug"), False)
    solver = pf.nlpsol("s", small(), QUICK | off | {"jit": True, "expand": True, "calc_f": True})
    assert float(solver()["f"]) == pytest.approx(0)
    with pytest.warns(UserWarning, match="CasADi evaluates this model.*'jit'"):
        pf.nlpsol("s", small(ca.MX), {"jit": True, "expand": False})


@pytest.mark.parametrize("name", ["grad_f", "jac_g", "hess_lag"])
def test_given_derivatives_must_have_ipopts_signatures(name):
    with pytest.raises(ValueError, match=r"must be a Function \(x, p"):
        pf.nlpsol("s", small(), {name: ca.Function()})


def test_multipliers_without_a_warm_start_warn_once():
    solver = pf.nlpsol("s", small(), QUICK)
    solver(lam_g0=0), solver(lam_g0=1, warm_start=True), solver(lam_g0=1, warm_start=False)
    pf.nlpsol("s", small(), QUICK | {"fatrop.warm_start_init_point": True})(lam_x0=1)
    with pytest.warns(UserWarning, match="warm_start") as caught:
        solver(lam_g0=1), solver(lam_x0=1)
    assert len(caught) == 1


def test_warn_initial_bounds():
    solver = pf.nlpsol("s", small(), QUICK | {"warn_initial_bounds": True})
    solver(lbx=-1, lbg=1)
    with pytest.warns(UserWarning, match="x0 is not within"):
        solver(lbx=1)


def test_the_callbacks_step_and_errors():
    seen = []

    def failing(row, _):
        seen.append(int(row["iteration"]))
        raise ZeroDivisionError

    options = QUICK | {"iteration_callback": failing, "iteration_callback_step": 2}
    solver = pf.nlpsol("s", small(), options | {"iteration_callback_ignore_errors": True})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver(lbx=0)
    assert solver.stats()["success"] and "ZeroDivisionError" in str(caught[0].message)
    assert seen == list(range(0, solver.stats()["iter_count"] + 1, 2))
    with pytest.raises(ZeroDivisionError):
        pf.nlpsol("s", small(), options)(lbx=0)
