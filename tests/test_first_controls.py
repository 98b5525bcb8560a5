"""Feedback, its gain and the shift find the true controls of an NLP."""

import pickle

import casadi as ca
import numpy as np
import pytest
from mpc_layouts import ORDERS, PLANTS, SCHEMES, layout
from stage_models import swing

import pyfatrop_mu as pf


def assert_finds(nlp, arguments, states, controls, options=None):
    """`states` and `controls` are places in x, with a column a step."""
    solver = pf.nlpsol("s", nlp, options)
    x = solver(**arguments)["x"].full().ravel()
    shifted, gain = solver.shifted()["x0"], solver.feedback_gain()
    for places in (states, controls):
        assert np.array_equal(shifted[places[:, :-1]], x[places[:, 1:]])
    assert gain.shape == (len(controls), len(states))
    solver.prepare()
    np.testing.assert_allclose(solver.feedback(x[states[:, 0]]), x[controls[:, 0]], atol=1e-4)
    return solver, gain


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("plant", PLANTS)
def test_every_scheme_in_every_order(plant, scheme):
    for order in ORDERS:
        assert_finds(*layout(plant, scheme, order, starts_by_bounds=True))
        nlp, arguments, states, controls = layout(plant, scheme, order)
        solver, gain = assert_finds(nlp, arguments, states, controls)
        solver(**arguments)
        expected = solver.sensitivity().jacobian("x", "p")[controls[:, 0]]
        np.testing.assert_allclose(gain, expected, atol=1e-6)


def written(dynamics, inner=0, steps=10, order=None, more=lambda X, U, Z: ca.SX(0, 1)):
    """Two states and one control. `more` gives rows that must be at most 1."""
    X, U, Z = ca.SX.sym("X", 2, steps + 1), ca.SX.sym("U", 1, steps), ca.SX.sym("Z", inner, steps)
    T = ca.SX.sym("T")
    gaps = [dynamics(X[:, k], X[:, k + 1], U[k], Z[:, k], T / steps) for k in range(steps)]
    gaps, limits = ca.vertcat(X[:, 0] - 0.5, *gaps), ca.vec(more(X, U, Z))
    x = ca.veccat(U, T, Z, X)
    x = x[order(x.numel()).tolist()] if order else x
    f = ca.sumsqr(X) + 0.1 * ca.sumsqr(U) + 100 * (T - 1) ** 2 + ca.sumsqr(Z)
    places = ca.Function("places", [x], [X, U])(np.arange(x.numel()))
    is_limit = np.arange(gaps.numel() + limits.numel()) >= gaps.numel()
    arguments = {"lbg": np.where(is_limit, -np.inf, 0), "ubg": 1.0 * is_limit, "x0": 0.5}
    nlp = {"x": x, "f": f, "g": ca.vertcat(gaps, limits)}
    return nlp, arguments, *(own.full().astype(int) for own in places)


def implicit(x, after, force, _=None, h=0.1):
    return after - x - h * ca.vertcat(after[1], force - ca.sin(after[0]))


def inverse_dynamics(x, after, u, z, _):
    return ca.vertcat(implicit(x, after, z), 2 * z + ca.sin(x[0]) - u)


@pytest.mark.parametrize("steps", [8, 50])
def test_a_free_final_time_is_no_control(steps):
    assert_finds(*written(implicit, steps=steps))


def test_an_algebraic_variable_is_no_control():
    def with_friction(x, after, u, z, _):
        return ca.vertcat(implicit(x, after, u - z), z + z**3 - x[1])

    assert_finds(*written(with_friction, inner=1))


def test_slacks_and_their_rows_are_shifted_and_are_no_controls():
    nlp, arguments, states, controls = written(
        implicit,
        inner=1,
        more=lambda X, U, Z: ca.vertcat(9 * X[0, 1:] - Z, ca.horzcat(0, ca.diff(U))),
    )
    solver, _ = assert_finds(nlp, arguments, states, controls)
    found = solver(**arguments)
    slacks, forces = found["x"].full().ravel()[11:21], found["lam_g"].full().ravel()[22::2]
    assert np.array_equal(solver.shifted()["x0"][11:20], slacks[1:]) and slacks[0] > 1
    assert np.array_equal(solver.shifted()["lam_g0"][22:-2:2], forces[1:])


def test_where_the_equations_leave_it_open_the_option_names_them():
    nlp, arguments, states, controls = written(inverse_dynamics, inner=1)
    solver = pf.nlpsol("s", nlp)
    solver(**arguments)
    for ask in (solver.feedback_gain, solver.prepare):
        with pytest.raises(ValueError, match=r"its controls \(x\[0\], x\[11\]\).*option controls="):
            ask()
    for given in ([0], 0, controls, ca.DM(controls)):
        named, _ = assert_finds(nlp, arguments, states, controls, {"controls": given})
    copy = pickle.loads(pickle.dumps(named))
    copy(**arguments)
    assert copy.feedback_gain().shape == (1, 2)


def test_an_export_warns_if_it_is_left_open(tmp_path):
    nlp, arguments, *_ = written(inverse_dynamics, inner=1)
    with pytest.warns(UserWarning, match="feedback and gain.*option controls="):
        pf.nlpsol("s", nlp).export(tmp_path / "open", name="mpc", **arguments)
    pf.nlpsol("s", nlp, {"controls": 0}).export(tmp_path / "named", name="mpc", **arguments)
    assert "#define MPC_CONTROLS 1" in (tmp_path / "named" / "include" / "mpc.h").read_text()


@pytest.mark.parametrize("seed", range(20))
def test_a_shuffled_nlp_gives_its_controls_or_asks_for_them(seed):
    def explicit(x, after, u, *_):
        return after - x - 0.1 * ca.vertcat(x[1], u - x[0])

    dynamics = explicit if seed % 2 else lambda x, after, u, *_: implicit(x, after, u)
    order = np.random.default_rng(seed).permutation
    nlp, arguments, states, controls = written(dynamics, order=order)
    for options in ({}, {"controls": controls[:, 0]}):
        solver = pf.nlpsol("s", nlp, options)
        x = solver(**arguments)["x"].full().ravel()
        try:
            solver.prepare()
        except ValueError as error:
            assert not options and "controls=" in str(error)
        else:
            found = solver.feedback(x[states[:, 0]])
            np.testing.assert_allclose(found, x[controls[:, 0]], atol=1e-4)


def test_bad_controls_are_explained():
    nlp, arguments, states, _ = written(implicit)
    for given in ([], [-1], [0.5], [1, 1], "u", [True], nlp["x"][0]):
        with pytest.raises(TypeError, match="must be distinct indices in x"):
            pf.nlpsol("s", nlp, {"controls": given})
    with pytest.raises(ValueError, match="below 33, got 99"):
        pf.nlpsol("s", nlp, {"controls": [99]})
    with pytest.raises(ValueError, match="names its controls itself"):
        pf.Solver(swing(), controls=[0])
    with pytest.raises(ValueError, match=r"got the initial state's x\[11\]"):
        pf.nlpsol("s", nlp, {"controls": states[0, 0]}).prepare(
            **{k: arguments[k] for k in ("lbg", "ubg")}
        )
