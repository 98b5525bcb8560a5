"""Our integrator sees the whole interval: pulses, switches and boundary layers anywhere in it."""

import math
import signal

import casadi as ca
import numpy as np
import pytest
from model_values import evaluate, formulated, is_native
from random_flows import mismatches

import pyfatrop_mu as pf

TIGHT = {"abstol": 1e-10, "reltol": 1e-10}


@pytest.mark.parametrize("seed", [*range(1000, 1150), 3183, 5204, 5888, 6324])
def test_random_flows(seed):
    assert not mismatches(seed)


def ends(rate, end=1, start=0, given=1, quad=None, **options):
    """x or the quadrature, and its first two derivatives by p."""
    t, x, p = (ca.SX.sym(name) for name in "txp")
    dae = {"t": t, "x": x, "p": p, "ode": rate(t, x, p)} | ({"quad": quad(x)} if quad else {})
    y = ca.MX.sym("y")
    found = ca.integrator("flow", "cvodes", dae, 0, end, options)(x0=start, p=y)
    nlp = formulated(pf.Nlp({"x": y, "f": found["qf" if quad else "xf"]}))
    assert is_native(nlp)
    return [own.item() for own in evaluate(nlp, [given], [], [1])]


def test_a_dose_that_decays_fast():
    exact = 20 / 19.99 * (np.exp(-0.24) - np.exp(-480))
    found = ends(lambda t, x, p: 20 * p * ca.exp(-20 * t) - 0.01 * x, 24)
    assert found == pytest.approx([exact, exact, 0], abs=1e-6)


def test_a_penalty_that_is_active_only_early():
    found = ends(lambda t, x, p: p, quad=lambda x: 1e4 * ca.fmax(0.05 - x, 0) ** 2)
    assert found == pytest.approx([1e4 * 0.05**3 / 3 * own for own in (1, -1, 2)], rel=1e-7)


def test_a_switch_at_any_time():
    x, p, t = ca.SX.sym("x"), ca.SX.sym("p", 2), ca.SX.sym("t")
    dae = {"x": x, "p": p, "t": t, "ode": -0.1 * x + p[0] * (t < p[1])}
    times = np.r_[0, 0.25, 0.5, 1, 1e-14, 1 - 1e-14, np.random.default_rng(0).random(294)]
    flow, rates = ca.integrator("flow", "cvodes", dae, 0, 1, TIGHT).map(300), ca.MX.sym("r", 1, 300)
    rows = flow(x0=1, p=ca.vertcat(rates, times[None]))["xf"]
    nlp = formulated(pf.Nlp({"x": rates.T, "g": rows.T}))
    values, jacobian, _ = evaluate(nlp, np.ones(300), [], np.ones(301))
    added = 10 * np.exp(-0.1) * np.expm1(0.1 * times)
    np.testing.assert_allclose(values[:-1], np.exp(-0.1) + added, atol=1e-11)
    np.testing.assert_allclose(np.diag(jacobian), added, atol=1e-11)


@pytest.mark.parametrize(
    ("rate", "start", "exact"),
    [
        (lambda t, x, p: ca.if_else(x > 0, -3 * p, 0), 1, 0),  # it runs empty, and stays so
        (lambda t, x, p: ca.if_else(x < 1e6 + 0.3, p, 2), 1e6, 1e6 + 1.7),
        (lambda t, x, p: ca.if_else(t > 0, p, 50), 0, 1),
        (lambda t, x, p: -ca.fabs(x) * x, 0, 0),  # at rest on a kink
        (lambda t, x, p: -1e4 * x + ca.fmax(x, 0), 1, 0),
        (lambda t, x, p: ca.fmax(t**3, 0) + (t**5 > 0), 0, 1.25),  # it leaves the switch slowly
        (lambda t, x, p: ca.fmod(200 * t, 1) < 0.25, 0, 0.25),
        (lambda t, x, p: ca.fmax(ca.sin(t) ** 2 + ca.cos(t) * ca.sin(t + np.pi / 2) - 1, 0), 0, 0),
        (lambda t, x, p: 1 + ca.sqrt(t) * 1.5, 0, 2),
        # It switches back before the first sample of a step that starts at its first switch.
        (lambda t, x, p: 750 * ca.fmax(0, 1 - (1e3 * t - 1.7) ** 2) + (t > 0.04), 0, 1.96),
        (lambda t, x, p: 750 * ca.fmax(0, 1 - (1e3 * t - 1) ** 2), 0, 1),
    ],
)
def test_awkward_switches(rate, start, exact):
    found = ends(rate, start=start, **TIGHT)
    assert found[0] == pytest.approx(exact, rel=1e-10, abs=1e-8) and np.isfinite(found).all()


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda r: ca.exp(-(r**4)), 2 * math.gamma(5 / 4)),
        (lambda r: ca.exp(-(r**8)), 2 * math.gamma(9 / 8)),
        (lambda r: r**4 < 1, 2),
        (lambda r: ca.fmax(0, 1 - r**2), 4 / 3),
        (lambda r: ca.fmax(0, 1 - r**6), 12 / 7),
    ],
)
@pytest.mark.parametrize("width", [1e-3, 1e-5])
def test_a_narrow_pulse_anywhere(shape, area, width):
    x, at, t, count = ca.SX.sym("x"), ca.SX.sym("at"), ca.SX.sym("t"), 5000
    dae = {"x": x, "p": at, "t": t, "ode": shape((t - at) / width) / width}
    places = np.random.default_rng(0).uniform(4 * width, 1 - 4 * width, (1, count))
    flow, start = ca.integrator("flow", "cvodes", dae, 0, 1).map(count), ca.MX.sym("start")
    nlp = formulated(pf.Nlp({"x": start, "g": flow(x0=start, p=places)["xf"].T}))
    np.testing.assert_allclose(evaluate(nlp, [0], [], np.ones(count + 1))[0][:-1], area, 1e-4)


def test_a_feature_that_nothing_announces_is_seen_at_the_start_of_a_step():
    a = ca.MX.sym("a")
    hidden = ca.Function("hidden", [a], [a < 0.02], {"der_options": {"cse": True}})
    t, x = ca.MX.sym("t"), ca.MX.sym("x")
    flow = ca.integrator("flow", "cvodes", {"t": t, "x": x, "ode": hidden(t)}, 0, 1, TIGHT)
    nlp = formulated(pf.Nlp({"x": x, "f": flow(x0=x)["xf"]}))
    assert evaluate(nlp, [0], [], [1])[0][0] == pytest.approx(0.02, abs=1e-8)


def test_a_start_for_z_that_is_far_off():
    x, z, p, y = ca.SX.sym("x"), ca.SX.sym("z"), ca.SX.sym("p"), ca.MX.sym("y")
    dae = {"x": x, "z": z, "p": p, "ode": z, "alg": ca.exp(z) - p - x}
    flow = ca.integrator("flow", "idas", dae, 0, 1, TIGHT)
    nlp = formulated(pf.Nlp({"x": y, "f": flow(x0=0, z0=25, p=y)["xf"]}))
    expected = float(flow(x0=0, z0=0.7, p=2)["xf"])
    assert evaluate(nlp, [2], [], [1])[0][0] == pytest.approx(expected, abs=1e-8)


def endless(kind):
    """One evaluation of it would take minutes."""
    a, p, x = ca.SX.sym("a", 2), ca.SX.sym("p"), ca.MX.sym("x")
    if kind == "integrator":
        spin = {"x": a, "p": p, "ode": 3e3 * ca.vertcat(a[1], -a[0]) + ca.sin(p)}
        flow = ca.integrator("flow", "cvodes", spin, 0, 1, TIGHT | {"max_num_steps": 100_000})
        f = ca.sum1(flow.map(20_000)(x0=1, p=x * np.linspace(1, 2, 20_000)[None])["xf"].T)[0]
    else:
        options = {"max_iter": 2 * 10**9, "line_search": False}
        cycle = {"x": a[0], "p": p, "g": a[0] ** 3 - 2 * a[0] + 2 + 1e-9 * p}
        f = ca.rootfinder("root", "newton", cycle, options)(0, x)
    return pf.nlpsol("s", {"x": x, "f": f})


@pytest.mark.parametrize("kind", ["integrator", "rootfinder"])
def test_a_deadline_and_ctrl_c_reach_into_an_evaluation(kind):
    solver = endless(kind)
    solver(x0=0.5, max_wall_time=0.02)
    assert solver.stats()["status"] == "time_limit" and solver.stats()["iter_count"] == 0

    def interrupt(*_):
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGVTALRM, interrupt)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.3)
        with pytest.raises(KeyboardInterrupt):
            solver(x0=0.5)
    finally:
        signal.signal(signal.SIGVTALRM, before)
