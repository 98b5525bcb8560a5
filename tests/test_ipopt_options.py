"""Ipopt's options mean here what they mean there."""

import re

import casadi as ca
import numpy as np
import pytest
from nlp_forms import FORMS, shooting
from oracles import kkt_error, solve_with_ipopt
from stage_models import swing

import pyfatrop_mu as pf
from pyfatrop_mu._solver.ipopt_options import IPOPT_NAMES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TOLERANCES = "tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol"


def solve(options, form="plain", **more):
    nlp, arguments = shooting(**FORMS[form])
    solver = pf.nlpsol("s", "ipopt", nlp, options)
    return solver(**arguments | more), solver.stats()


def test_every_option_that_ipopt_lists_is_known(capsys):
    x = ca.SX.sym("x")
    listing = {"print_options_documentation": "yes", "print_advanced_options": "yes"}
    ca.nlpsol("s", "ipopt", {"x": x, "f": x**2}, {"ipopt": listing})
    names = set(re.findall(r"^(\w+) +(?:\(|\S+ <)", capsys.readouterr().out, re.MULTILINE))
    assert len(names) > 250 and names <= IPOPT_NAMES


def test_they_are_accepted_everywhere():
    for options in ({"ipopt": {"max_iter": 2}}, {"ipopt.max_iter": 2}, {"fatrop_mu.max_iter": 2}):
        assert pf.Solver(swing(), **options).solve().iterations == 2
        assert solve(options)[1]["return_status"] == "Maximum_Iterations_Exceeded"
    assert pf.compare(swing(), ipopt={"max_iter": 2}).results["standard"].iterations == 2
    assert pf.Solver(swing(), max_iter=3, ipopt={"max_iter": 2}).solve().iterations == 3


def test_internals_are_quiet_and_the_rest_gives_one_warning():
    quiet = {"linear_solver": "ma57", "sb": "yes", "ma57_pivtol": 1e-3, "resto.mu_oracle": "loqo"}
    assert solve({"ipopt": quiet, "pass_nonlinear_variables": True})[1]["success"]
    with pytest.warns(UserWarning, match="'derivative_test', 'resto.tol'") as caught:
        solve({"ipopt": {"derivative_test": "first-order", "resto": {"tol": 1e-3}}})
    assert len(caught) == 1 and caught[0].filename == __file__
    with pytest.raises(ValueError, match="option of Ipopt 'tolerance'"):
        solve({"ipopt.tolerance": 1e-3})
    with pytest.raises(ValueError, match="nlp_scaling_method must be one of"):
        solve({"ipopt.nlp_scaling_method": "best"})
    with pytest.raises(TypeError, match="'adaptive' or 'mixed', got 'fast'"):
        solve({"ipopt.mu_strategy": "fast"})


@pytest.mark.parametrize(
    "options",
    [
        {"max_cpu_time": 1e-9},
        {"max_wall_time": 1e-9, "max_cpu_time": 100},
        {"tol": 1e-30, "acceptable_tol": 1e-2, "acceptable_iter": 2},
        {
            "tol": 1e-30,
            "acceptable_tol": 1,
            "acceptable_iter": 1,
            "acceptable_obj_change_tol": 1e-6,
        },
        {"mu_target": 1e-2, "compl_inf_tol": 1, "kappa_d": 0},
        {"mu_strategy": "adaptive"},
        {"hessian_approximation": "limited-memory"},
        {"obj_scaling_factor": 100, "nlp_scaling_method": "none"},
        {"diverging_iterates_tol": 0.5},
    ],
    ids=lambda options: ",".join(options),
)
def test_the_ending_is_ipopts(options):
    nlp, arguments = shooting()
    real = ca.nlpsol(
        "s", "ipopt", nlp, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"} | options}
    )
    expected, (found, stats) = real(**arguments), solve({"ipopt": options})
    assert stats["return_status"] == real.stats()["return_status"]
    if stats["success"]:
        assert float(found["f"]) == pytest.approx(float(expected["f"]), rel=1e-3)


def test_the_log_has_ipopts_columns_and_numbers():
    nlp, arguments = shooting()
    real = ca.nlpsol(
        "s", "ipopt", nlp, {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    )
    real(**arguments)
    ours = solve({})[1]["iterations"]
    for name, column in real.stats()["iterations"].items():
        assert ours[name][:4] == pytest.approx(column[:4], rel=1e-5, abs=1e-12), name


@pytest.mark.parametrize("name", sorted(FORMS))
def test_the_adaptive_barrier_finds_the_same_solutions(name):
    (found, stats), (expected, _) = (
        solve({"ipopt.mu_strategy": own}, name) for own in ("adaptive", "monotone")
    )
    assert stats["success"] and kkt_error(*shooting(**FORMS[name]), found) < 1e-6
    assert float(found["f"]) == pytest.approx(float(expected["f"]), rel=1e-6)


@pytest.mark.parametrize("lu", ["auto", "standard"])
def test_a_negative_scaling_factor_maximises(lu):
    nlp, arguments = shooting(**FORMS["stage parameters"])
    nlp["f"] = -nlp["f"]
    expected = solve_with_ipopt(nlp, arguments, obj_scaling_factor=-2.0)
    solver = pf.nlpsol("s", nlp, {"ipopt.obj_scaling_factor": -2, "lu": lu})
    for name, value in solver(**arguments).items():
        np.testing.assert_allclose(value, expected[name], atol=1e-4, err_msg=name)
    assert solver.stats()["iterations"]["obj"][-1] == pytest.approx(float(expected["f"]))


def test_a_warm_start_original_bounds_and_clipped_multipliers():
    cold, stats = solve({})
    guess = {"x0": cold["x"], "lam_x0": cold["lam_x"], "lam_g0": cold["lam_g"]}
    warm = {
        "warm_start_init_point": "yes",
        "warm_start_bound_push": 1e-10,
        "warm_start_mult_bound_push": 1e-10,
    }
    assert solve({"ipopt": warm}, **guess)[1]["iter_count"] <= 2 < stats["iter_count"]
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": ca.sumsqr(x - [3, 0.5])}
    plain = pf.nlpsol("s", nlp)(ubx=1)
    tidy = pf.nlpsol("s", nlp, {"ipopt.honor_original_bounds": "yes", "clip_inactive_lam": True})(
        ubx=1
    )
    assert plain["x"][0] > 1 == tidy["x"][0] and plain["lam_x"][1] > 0 == tidy["lam_x"][1]


def test_printing(capsys):
    stats = solve({"ipopt": {"print_level": 5, "print_frequency_iter": 3}})[1]
    shown = [int(line.split()[0]) for line in capsys.readouterr().out.splitlines()[1:-1]]
    assert shown == list(range(0, stats["iter_count"] + 1, 3))


def test_given_derivatives_are_used():
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    residual = ca.vertcat(10 * (x[1] - x[0] ** 2), p - x[0])
    nlp, slopes = (
        {"x": x, "p": p, "f": ca.sumsqr(residual), "g": x[0] + x[1]},
        ca.jacobian(residual, x),
    )
    weight, lam = ca.MX.sym("w"), ca.MX.sym("lam")
    hess_lag = ca.Function("h", [x, p, weight, lam], [ca.triu(2 * weight * slopes.T @ slopes)])
    given, found = (
        pf.nlpsol("s", nlp, {"hess_lag": hess_lag}),
        pf.nlpsol("s", nlp, {"hessian": "gauss_newton"}),
    )
    exact = pf.nlpsol("s", nlp)
    for solver in (given, found, exact):
        solver(x0=[-1, 1], p=1, ubg=1.5)
    assert given.stats()["hessian"] == "given"
    assert given.stats()["iterations"]["obj"] == pytest.approx(found.stats()["iterations"]["obj"])
    np.testing.assert_allclose(
        *(own.sensitivity().jacobian("x", "p") for own in (given, exact)), atol=1e-6
    )
    # A gradient of another cost leads to that cost's minimum, as far as the line search lets it.
    shifted = ca.Function("g", [x, p], [ca.sumsqr(x), 2 * (x - 1)])
    solution = pf.nlpsol(
        "s", {"x": x, "p": p, "f": ca.sumsqr(x)}, {"cache": {"nlp_grad_f": shifted}}
    )(x0=5)
    np.testing.assert_allclose(solution["x"], 1)


def ends_of_both(nlp, options, **arguments):
    """Ipopt's x and ours."""
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"} | options}
    solvers = ca.nlpsol("s", "ipopt", nlp, quiet), pf.nlpsol("s", "ipopt", nlp, quiet)
    return [own(**arguments)["x"].full().ravel() for own in solvers]


def test_options_that_its_manual_leaves_out(capsys):
    assert solve({"ipopt": {"suppress_all_output": "yes", "print_level": 5}})[1]["success"]
    assert not capsys.readouterr().out
    with pytest.warns(UserWarning, match="no effect here: 'theta_min', 'tt_kappa1'"):
        solve({"ipopt": {"theta_min": 1e-5, "tt_kappa1": 0.1, "ma97_dump_matrix": "no"}})


@pytest.mark.parametrize(
    "name",
    [
        *(f"{kind}{name}" for kind in ("", "acceptable_") for name in TOLERANCES),
        *("acceptable_obj_change_tol", "diverging_iterates_tol", "max_wall_time", "max_cpu_time"),
    ],
)
def test_a_tolerance_may_be_infinite(name):
    nlp, arguments = shooting()
    expected, found = ends_of_both(nlp, {name: np.inf}, **arguments)
    np.testing.assert_allclose(found, expected, atol=0.1 if name == "tol" else 1e-5)


@pytest.mark.parametrize("weight", [1, 5e3])
@pytest.mark.parametrize(
    "scaling",
    [
        {},
        {"obj_scaling_factor": 100},
        {"nlp_scaling_method": "none"},
        {"nlp_scaling_max_gradient": 7, "obj_scaling_factor": 0.5},
    ],
    ids=str,
)
def test_mu_target_belongs_to_the_scaled_objective(weight, scaling):
    x = ca.SX.sym("x")
    options = {"mu_target": 1e-2, "kappa_d": 0} | scaling
    expected, found = ends_of_both({"x": x, "f": weight * x}, options, x0=1, lbx=0)
    assert found == pytest.approx(expected, rel=1e-3)


MAXIMISES = '# a comment\nobj_scaling_factor  -1d0 # another\n\nlinear_solver "mumps"\n'


@pytest.mark.parametrize(
    "content",
    [
        MAXIMISES.encode(),
        MAXIMISES.replace("\n", "\r\n").encode("utf-8-sig"),
        MAXIMISES.replace("\n", "\r").encode("utf-16"),
        "# größer\n\tOBJ_scaling_factor\n-1 obj_scaling_factor 1".encode("cp1252"),
    ],
)
def test_the_option_file(content, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_bytes(content)
    x = ca.SX.sym("x")

    def end(*form):
        solver = pf.nlpsol("s", *form[:-1], {"x": x, "f": -((x - 1) ** 2)}, form[-1])
        return round(float(solver(x0=0.5, lbx=-2, ubx=2)["x"]), 6)

    assert end("ipopt", {}) == end({"ipopt.tol": 1e-9}) == 1
    assert end({}) == end("ipopt", {"ipopt.option_file_name": ""}) == -2
    (tmp_path / "ipopt.opt").rename(tmp_path / "my options")
    assert end({"ipopt.option_file_name": tmp_path / "my options"}) == 1


@pytest.mark.parametrize("given", [{}, {"max_iter": 2}])
def test_the_program_or_the_file_wins_as_in_ipopt(given, tmp_path):
    (path := tmp_path / "own.opt").write_text("max_iter 1\n")
    nlp, arguments = shooting()
    expected, found = ends_of_both(nlp, given | {"option_file_name": str(path)}, **arguments)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tol=1e-3", "expected an option of Ipopt in .*own.opt', got 'tol=1e-3'"),
        ("tol", "expected a value after 'tol'"),
        ("tol 0,001", "'tol.*' must be a number above 0, got '0,001'"),
        ("#" * 2**21, "at most 1,048,576 bytes"),
    ],
    ids=range(4),
)
def test_a_bad_option_file_is_explained(text, message, tmp_path):
    (tmp_path / "own.opt").write_text(text)
    with pytest.raises((ValueError, TypeError), match=message):
        solve({"ipopt.option_file_name": str(tmp_path / "own.opt")})
    with pytest.warns(UserWarning, match="there is no option file"):
        solve({"ipopt.option_file_name": str(tmp_path / "other.opt")})


@pytest.mark.parametrize("part", [ca.tril, ca.triu, ca.densify])
def test_a_given_hessian_may_be_either_triangle(part):
    x, p, weight, lam = ca.MX.sym("x", 2), ca.MX(0, 1), ca.MX.sym("w"), ca.MX(0, 1)
    matrix = ca.DM([[2, 1.9], [1.9, 2]])
    hess_lag = ca.Function("h", [x, p, weight, lam], [part(weight * matrix)])
    solver = pf.nlpsol("s", {"x": x, "f": ca.bilin(matrix, x) / 2 - x[0]}, {"hess_lag": hess_lag})
    np.testing.assert_allclose(solver()["x"], np.linalg.solve(matrix, [[1], [0]]))
    assert solver.stats()["iter_count"] == 1
