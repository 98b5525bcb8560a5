"""Soft constraints of stages and of models."""

import pickle

import casadi as ca
import numpy as np
import pytest
from oracles import solve_with_ipopt

import pyfatrop_mu as pm
from pyfatrop_mu._analysis.peers import plugin_options
from pyfatrop_mu._batch.fingerprint import fingerprint
from pyfatrop_mu._symbolic.assemble import as_casadi

INF, STEPS, H = np.inf, 12, 0.2
LIMITS = np.array([-0.2, -0.3]), np.array([2.0, 0.3])
OUTSIDE = np.array([1.0, 0.8])
WEIGHTS = [(20, 0), (0, 30), (3, 5), ([0, 4], [2, 0]), ([INF, 4], 1), (2, [INF, 1])]
METHODS = [
    "rk4",
    "symplectic_euler",
    "implicit_euler",
    "trapezoid",
    "midpoint",
    "radau",
    "legendre",
]
kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX], ids=["SX", "MX"])


def slope(x, u):
    n = u.numel()
    return ca.vertcat(x[n:], u - ca.sin(x[:n]))


def staged(soft, start=OUTSIDE, *, kind=ca.SX, limits=LIMITS, copies=1):
    x, u = kind.sym("x", 2 * copies), kind.sym("u", copies)
    bounds = tuple(side if side is None else np.repeat(side, copies) for side in limits)
    limit = {"inequality": x, "inequality_bounds": bounds, "soft": soft}
    cost = ca.sumsqr(x) + 0.1 * ca.sumsqr(u)
    stage = pm.Stage(x, u, dynamics=x + H * slope(x, u), cost=cost, u_bounds=(-1, 1), **limit)
    return pm.Ocp([stage] * STEPS + [pm.Stage(x, **limit)], initial_state=np.repeat(start, copies))


def modelled(soft, start=OUTSIDE, *, kind=ca.SX, limits=LIMITS, copies=1):
    """The same problem as `staged`."""
    model = pm.Model(symbols=kind)
    x = model.state("x", 2 * copies, initial=np.repeat(start, copies))
    u = model.control("u", copies, bounds=(-1, 1))
    model.dynamics(model.next(x) == x + H * slope(x, u))
    bounds = tuple(side if side is None else np.repeat(side, copies) for side in limits)
    model.subject_to(x, bounds=bounds, soft=soft, name="inequality")
    model.minimize(model.integral(ca.sumsqr(x) + 0.1 * ca.sumsqr(u)))
    return model.transcribe(steps=STEPS)


both = pytest.mark.parametrize("make", [staged, modelled])


def reference(soft, start=OUTSIDE, limits=LIMITS):
    """With one slack and two rows for each limit. Returns the objective, x and u."""
    opti = ca.Opti()
    x, u = opti.variable(2, STEPS + 1), opti.variable(1, STEPS)
    cost = ca.sumsqr(x[:, :-1]) + 0.1 * ca.sumsqr(u)
    opti.subject_to([x[:, 0] == start, opti.bounded(-1, u, 1)])
    for k in range(STEPS):
        opti.subject_to(x[:, k + 1] == x[:, k] + H * slope(x[:, k], u[k]))
    for i, (linear, quadratic) in enumerate(pairs(soft)):
        v = 0
        if np.isfinite(linear + quadratic):
            v = opti.variable(1, STEPS + 1)
            opti.subject_to(v >= 0)
            cost += linear * ca.sum2(v) + quadratic * ca.sumsqr(v)
        opti.subject_to([x[i, :] + v >= limits[0][i], x[i, :] - v <= limits[1][i]])
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found = opti.solve()
    return found.value(cost), found.value(x).T, found.value(u)[:, None]


def pairs(soft):
    return np.transpose([np.broadcast_to(weight, 2) for weight in soft])


def excess(values, lower, upper):
    """Positive above the upper bound, and negative below the lower."""
    return values - np.clip(values, lower, upper)


def assert_matches(result, expected):
    objective, x, u = expected
    assert result.success and result.objective == pytest.approx(objective, rel=1e-5)
    assert result.x == pytest.approx(x, abs=1e-4) and result.u == pytest.approx(u, abs=1e-3)


@kinds
@pytest.mark.parametrize("soft", WEIGHTS, ids=str)
def test_the_solution_is_that_of_another_formulation(soft, kind):
    expected = reference(soft)
    for make in (staged, modelled):
        assert_matches(pm.Solver(make(soft, kind=kind)).solve(), expected)


@both
@pytest.mark.parametrize("copies", [1, 8])
@pytest.mark.parametrize(
    "options",
    [
        {"lu": "standard"},
        {"hessian": "gauss_newton"},
        {"hessian": "quasi_newton"},
        {"kkt": "sparse"},
    ],
    ids=str,
)
def test_other_modes_agree(make, copies, options):
    for soft in ((3, 5), (0, 30)):
        problem = make(soft, copies=copies)
        usual, other = (pm.Solver(problem, **own).solve() for own in ({}, options))
        assert_matches(other, (usual.objective, usual.x, usual.u))


@both
def test_violations_are_read_by_name(make):
    result = pm.Solver(make(([0, 4], [2, 0]), [-0.6, 0.8])).solve()
    off = excess(result.x, *LIMITS)
    assert off[0] == pytest.approx([-0.4, 0.5])
    expected = np.c_[off[:, 0], np.maximum(-off[:, 1], 0), np.maximum(off[:, 1], 0)]
    assert result["inequality_violation"] == pytest.approx(expected, abs=1e-4)
    assert result["inequality"] == pytest.approx(result.x - off, abs=1e-4)
    shifted = result.shifted()["inequality_violation"]
    assert np.array_equal(shifted[:-1], result["inequality_violation"][1:])


@both
def test_a_large_linear_weight_is_exact(make):
    hard = pm.Solver(make(None, [1, 0]), tol=1e-10).solve()
    pull = np.abs(hard.multipliers("inequality")).max()
    for weight in (1.5 * pull, 1e4):
        result = pm.Solver(make(weight, [1, 0]), tol=1e-10).solve()
        assert result.x == pytest.approx(hard.x, abs=1e-5)
        assert result["inequality_violation"].max() < 1e-6
    assert pm.Solver(make(pull / 2, [1, 0])).solve()["inequality_violation"].max() > 1e-3


@both
@pytest.mark.parametrize("soft", [(100, 10), (0, 1000)], ids=str)
def test_a_loop_survives_an_infeasible_measurement(make, soft):
    rng, solver = np.random.default_rng(0), pm.Solver(make(soft))
    state = np.array([1.0, 0.0])
    result = solver.solve(initial_state=state)
    for k in range(20):
        state = result.x[1] + rng.normal(0, 0.01, 2) + (k == 5) * np.array([0, -0.6])
        result = solver.solve(initial_state=state, guess=result.shifted(), warm_start=True)
        assert result.success
        if k == 5:
            assert not pm.Solver(make(None, state)).solve().success
            assert np.abs(result["inequality_violation"][0]).max() > 0.5
    assert np.abs(result["inequality_violation"]).max() < 0.02


@both
@pytest.mark.parametrize("copies", [1, 8])
@pytest.mark.parametrize("soft", [(3, 5), (0, 30)], ids=str)
def test_a_row_stays_soft_under_new_bounds(make, copies, soft):
    solver = pm.Solver(make(soft, limits=(None, [5, 5]), copies=copies))
    for lower, upper in ((0.9, 9), (0.1, 0.1), (-INF, INF)):
        result = solver.solve(bounds={"inequality": (lower, upper)})
        limits = np.clip([[lower] * 2, [upper] * 2], -99, 99)
        objective, x, u = reference(soft, limits=limits)
        assert_matches(result, (copies * objective, x.repeat(copies, 1), u.repeat(copies, 1)))


@both
@pytest.mark.parametrize(("soft", "copies", "slacks"), [(1, 2, 8), ((0, 1), 4, 8), (1, 8, 32)])
def test_many_slacks_do_not_enlarge_the_stages(make, soft, copies, slacks):
    hard, softened = (pm.inspect(make(own, copies=copies)).stages for own in (None, soft))
    for a, b in zip(hard, softened, strict=True):
        assert (b.nx, b.nu, b.inequalities, b.slacks) == (a.nx, a.nu, a.inequalities, slacks)


@both
@pytest.mark.parametrize("copies", [1, 4])
@pytest.mark.parametrize("soft", [(0.1, 0.5), (0, 0.5)], ids=str)
def test_derivatives_match_differences(make, copies, soft):
    solver, start = pm.Solver(make(soft, copies=copies), tol=1e-10), np.repeat([0.3, -0.45], copies)
    wide = {"u": (-99, 99)}  # a saturated control has no gain
    result = solver.solve(initial_state=start, bounds=wide)
    gain, step = solver.feedback_gain(), 1e-5 * np.random.default_rng(0).normal(size=len(start))
    change = solver.sensitivity().forward({"initial_state": step})
    moved = solver.solve(initial_state=start + step, bounds=wide)
    assert gain.shape == (copies, 2 * copies) and np.abs(gain).max() > 0.1
    assert gain @ step == pytest.approx(moved.u[0] - result.u[0], abs=1e-7)
    name = "inequality_violation"
    assert change[name] == pytest.approx(moved[name] - result[name], abs=1e-7)


@both
def test_guesses_files_pickles_and_batches(make, tmp_path):
    solver, name = pm.Solver(make((3, 5))), "inequality_violation"
    result = solver.solve()
    result.save(tmp_path / "result.npz")
    loaded = pm.load(tmp_path / "result.npz")
    assert np.array_equal(loaded.shifted()[name], result.shifted()[name])
    assert solver.solve(guess=loaded, warm_start=True).iterations < result.iterations / 2
    cases = [{"initial_state": OUTSIDE}]
    for other in (
        solver.solve(guess={own: result[own] for own in ("x", "u", name)}),
        pickle.loads(pickle.dumps(solver)).solve(),
        *pm.solve_batch(solver, cases, folder=tmp_path / "batch", progress=False),
    ):
        assert other[name] == pytest.approx(result[name], abs=1e-5)
    with pytest.raises(ValueError, match="results of another problem"):
        pm.solve_batch(pm.Solver(make((3, 6))), cases, folder=tmp_path / "batch", progress=False)


@pytest.mark.parametrize("soft", WEIGHTS[2:5], ids=str)
def test_casadis_fatrop_finds_the_stages(soft):
    nlp, arguments = as_casadi(staged(soft))
    peer = ca.nlpsol("peer", "fatrop", nlp, plugin_options(arguments))
    assert float(peer(**arguments)["f"]) == pytest.approx(reference(soft)[0], rel=1e-5)


@both
def test_only_weights_in_use_change_the_fingerprint(make):
    softs = [None, 1, (1, 1e-9), (0, 1), (2, 0), ([1, INF], 0), ([INF, 1], 0)]
    assert len({fingerprint(make(soft)) for soft in softs}) == len(softs)
    assert fingerprint(make(INF)) == fingerprint(make(None))
    assert fingerprint(make(1)) == fingerprint(make((1, [0, 0])))
    assert "inequality_violation" not in pm.Solver(make(INF)).solve().names


def test_stages_may_differ_in_softness():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    parts = {"dynamics": x + u, "cost": u**2, "inequality": x}
    stages = [pm.Stage(x, u, **parts, soft=9), pm.Stage(x, u, **parts), pm.Stage(x)]
    first, second = pm.Solver(pm.Ocp(stages, initial_state=1)).solve()["inequality_violation"]
    assert first == pytest.approx([0, 1], abs=1e-6) and not len(second)


def with_every_kind(kind, method, soft):
    """Returns the problem, and the bounds by name. Without weights, the rows are only read."""
    model = pm.Model(symbols=kind)
    q, v = model.state("q", initial=0), model.state("v", initial=0.8)
    u, z, gain = model.control("u"), model.algebraic("z"), model.variable("gain")
    model.dynamics(model.der(q) == v, model.der(v) == z, z == u - ca.sin(q))
    model.minimize(model.integral(u**2 + (q - 1) ** 2) + (gain - 1) ** 2)
    rows = {
        "grid": (v, -0.5, 0.5),
        "intervals": (u * v, 0.1, INF),
        "points": (ca.vertcat(z, model.der(q)), -0.2, 0.2),
        "rate": (model.der(u), 0, 0),
        "later": (model.next(q), -INF, 0.4),
        "start": (model.at_start(v), 0, 0),
        "end": (model.at_end(ca.vertcat(q, u)), 2, 2),
        "periodic": (model.at_end(v) - model.at_start(v), 0, 0),
        "summed": (model.integral(ca.vertcat(*(q + i * u**2 for i in range(4)))), -INF, 0.1),
        "held": (model.integral(v) ** 2, -INF, 0.01),
        "global": (gain, -INF, -2),
    }
    for name, (row, *bounds) in rows.items():
        model.subject_to(row, bounds=bounds if soft else (None, None), name=name, soft=soft)
    problem = model.transcribe(steps=6, final_time=1.5, method=method)
    return problem, {name: bounds for name, (_, *bounds) in rows.items()}


@kinds
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("soft", [(0.5, 1), (0, 2)], ids=str)
def test_every_kind_of_constraint_with_every_method(soft, method, kind):
    result = pm.Solver(with_every_kind(kind, method, soft)[0]).solve()
    plain, bounds = with_every_kind(ca.SX, method, None)
    nlp, arguments = as_casadi(plain)
    places = np.concatenate([plain._description.names[name].index for name in bounds])
    lower, upper = np.hstack([np.tile(np.vstack(bounds[n]), result[n].size) for n in bounds])
    v, rows, zeros = ca.SX.sym("v", len(places)), nlp["g"][places.tolist()], np.zeros(len(places))
    nlp["f"] += soft[0] * ca.sum1(v) + soft[1] * ca.sumsqr(v)
    nlp |= {"x": ca.vertcat(nlp["x"], v), "g": ca.vertcat(nlp["g"], rows + v, rows - v)}
    more = {"x0": [zeros], "lbx": [zeros], "ubx": [zeros + INF]}
    more |= {"lbg": [lower, zeros - INF], "ubg": [zeros + INF, upper]}
    arguments |= {key: np.concatenate([arguments[key], *own]) for key, own in more.items()}
    expected = solve_with_ipopt(nlp, arguments)
    assert result.success and result.objective == pytest.approx(float(expected["f"]), rel=1e-5)
    assert result.x.shape == (7, 2) and result.u.shape == (6, 1)
    found = [result[f"{name}_violation"].reshape(result[name].size, -1) for name in bounds]
    found = np.abs(np.vstack(found)).sum(axis=1)
    assert found == pytest.approx(expected["x"].full().ravel()[-len(places) :], abs=1e-3)
    for name in bounds:
        assert result[f"{name}_violation"].shape[:-1] == result[name].shape[:-1]


@kinds
def test_only_a_hard_initial_condition_fixes_the_state(kind):
    model = pm.Model(symbols=kind)
    x = model.state("x", 2)
    model.dynamics(model.next(x) == x)
    model.subject_to(model.at_start(x) == [1, 2], soft=(0, [INF, 1]))
    model.minimize(model.at_end(ca.sumsqr(x)))
    result = pm.Solver(model.transcribe(steps=3)).solve()
    assert result.x[0] == pytest.approx([1, 1], abs=1e-6)
    assert result["constraint_0_violation"] == pytest.approx([-1], abs=1e-6)


def test_the_users_names_come_first():
    model = pm.Model()
    x = model.state("x", initial=1)
    model.subject_to(x <= 0, soft=(0, 1), name="cap")
    u = model.control("cap_violation", bounds=(-0.25, 0.25))
    model.dynamics(model.next(x) == x + u)
    result = pm.Solver(model.transcribe(steps=2)).solve()
    assert np.array_equal(result["cap_violation"], result.u)
    assert result["cap_violation_"].ravel() == pytest.approx([1, 0.75, 0.5], abs=1e-6)


@both
@pytest.mark.parametrize(
    ("soft", "error", "message"),
    [
        (True, TypeError, r"tuple \(linear, quadratic\) or one number, got True"),
        ([1, INF], TypeError, r"write soft=\(weights, 0\)"),
        (np.ones(2), TypeError, r"write soft=\(weights, 0\)"),
        ((1, 2, 3), TypeError, r"got \(1, 2, 3\)"),
        ((1, None), TypeError, "quadratic weight of soft must hold real numbers, got None"),
        (ca.SX.sym("w"), TypeError, "must hold numbers, got w; to vary it"),
        (([1, 2, 3], 0), ValueError, "linear weight of soft must have 2 entries"),
        ((1, [0, -1]), ValueError, "at least 0, but that of row 1 is -1"),
        (np.nan, ValueError, "at least 0, but that of row 0 is nan"),
        (0, ValueError, "both of row 0 are 0"),
        (([1, 0], 0), ValueError, "both of row 1 are 0"),
    ],
)
def test_bad_weights_are_refused(make, soft, error, message):
    with pytest.raises(error, match=message):
        make(soft)


def test_soft_needs_an_inequality():
    with pytest.raises(ValueError, match="write inequality=x"):
        pm.Stage(ca.SX.sym("x"), x_bounds=(0, 1), soft=1)


@both
@pytest.mark.parametrize("options", [{}, {"lu": "standard"}, {"kkt": "sparse"}], ids=str)
def test_no_slack_ends_below_zero_to_earn_its_weight(make, options):
    wide = {"start": np.array([0.1, 0]), "limits": (np.full(2, -5.0), np.full(2, 5.0))}
    hard, soft = (pm.Solver(make(own, **wide), **options).solve() for own in (None, 1e6))
    assert soft.success and soft.objective == pytest.approx(hard.objective, abs=1e-4)
