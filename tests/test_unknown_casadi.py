"""With a CasADi that stores things differently, its functions go to it and stay right."""

import functools
import json
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from model_values import evaluate, formulated, is_native

import pyfatrop_mu as pf
from pyfatrop_mu._casadi import known_options, proof, tape
from pyfatrop_mu._casadi.serialised import Serialised

ROOT = Path(__file__).parent.parent


@pytest.fixture
def untested(monkeypatch, request):
    monkeypatch.setattr(ca, "__version__", f"9.0 for {request.node.name}")


def as_stored(text):
    return "".join(chr(97 + (byte & 15)) + chr(97 + (byte >> 4)) for byte in text.encode())


def rename(monkeypatch, *pairs):
    serialize = ca.Function.serialize

    def renamed(*arguments):
        text = serialize(*arguments)
        for i, (old, _) in enumerate(pairs):
            text = text.replace(as_stored(old), f"<{i}>")
        for i, (_, new) in enumerate(pairs):
            text = text.replace(f"<{i}>", as_stored(new))
        return text

    monkeypatch.setattr(ca.Function, "serialize", renamed)


def misspelt(field):
    return field, field[:-1] + "_"


def bounce(x):
    z = ca.SX.sym("z", 2)
    ball = {"x": z, "ode": ca.vertcat(z[1], -10), "zero": z[0]}
    inputs = {name: ca.SX.sym(name, 0) for name in ("t", "z", "p", "u")}
    inputs = {"index": ca.SX.sym("index"), **inputs, "t": ca.SX.sym("t"), "x": z}
    turn = ca.Function(
        "turn",
        inputs | {"post_x": ca.vertcat(z[0], -0.5 * z[1])},
        ["index", "t", "x", "z", "p", "u"],
        ["post_x", "post_z"],
    )
    flow = ca.integrator("flow", "rk", ball, 0, 0.8, {"transition": turn})
    return flow(x0=ca.vertcat(x, 0))["xf"][0]


@functools.cache
def parts():
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    tight = {"abstol": 1e-11, "reltol": 1e-11}
    flows = {
        plugin: ca.integrator("flow", plugin, {"x": z, "p": p, "ode": p - z**2}, 0, 1, options)
        for plugin, options in (("rk", {}), ("cvodes", tight), ("idas", tight))
    }
    root = ca.rootfinder("root", "newton", {"x": z, "p": p, "g": z**3 + z - p})
    table = ca.interpolant("table", "linear", [[0, 1, 2, 3]], [5, 7, 6, 9])
    matrix = ca.MX(ca.DM(np.arange(9.0).reshape(3, 3) ** 2))
    return {
        **{name: lambda x, own=own: own(x0=0.5, p=x)["xf"] for name, own in flows.items()},
        "root": lambda x: root(1, x),
        "table": table,
        "spline": lambda x: ca.bspline(x, ca.DM([5, 7, 6, 9]), [[0, 0, 1, 2, 3, 3]], [1], 1),
        "low": lambda x: x * ca.low(ca.MX(ca.DM([0, 0.1, 0.2, 3])), x, {"lookup_mode": "exact"}),
        "index": lambda x: x * matrix[:2, ca.vertcat(x, x - 1)][1],
        "function": ca.Function("function", [z], [z**3]),
        "switch": lambda x: ca.if_else(x, x**2, x**3, True),
    }


def check(build, expects_native):
    x = ca.MX.sym("x")
    f = build(x)
    nlp = formulated(pf.Nlp({"x": x, "f": f}))
    assert is_native(nlp) == expects_native, nlp.evaluation.parts
    values, jacobian, hessian = evaluate(nlp, [1.3], [], [1])
    expected = ca.Function("expected", [x], [f, ca.jacobian(f, x)])(1.3)
    assert [values[0], jacobian[0, 0]] == pytest.approx(list(map(float, expected)), 1e-6)
    assert np.isfinite(hessian).all()
    return nlp


def test_the_tested_releases_are_those_that_the_tests_run():
    releases = json.loads((ROOT / "vendor" / "casadi_releases.json").read_text())["releases"]
    assert set(proof.TESTED_RELEASES) == releases.keys()


@pytest.mark.parametrize("name", parts())
def test_each_reader_proves_itself_on_a_release_that_is_alike(name, untested):
    check(parts()[name], True)


@pytest.mark.parametrize("is_tested", [False, True])
@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("rk", "FixedStepIntegrator::disc"),
        ("rk", "Integrator::tout"),
        ("cvodes", "SundialsInterface::abstol"),
        ("cvodes", "Integrator::nfwd"),
        ("idas", "IdasInterface::y_c"),
        ("root", "Newton::max_iter"),
        ("root", "Rootfinder::u_c"),
        ("root", "FunctionInternal::enable_fd_op"),
        ("table", "Interpolant::values"),
        ("spline", "BSplineCommon::knots"),
        ("spline", "BSpline::coeffs"),
        ("index", "GetNonzerosParam::type"),
    ],
)
def test_a_renamed_field_hands_the_part_over(name, field, is_tested, monkeypatch, request):
    if not is_tested:
        request.getfixturevalue("untested")
    rename(monkeypatch, misspelt(field))
    assert "cannot be read" in str(check(parts()[name], False).evaluation.parts)


def test_events_are_not_dropped(monkeypatch):
    rename(monkeypatch, misspelt("Integrator::ne"))
    x = ca.MX.sym("x")
    nlp = formulated(pf.Nlp({"x": x, "f": bounce(x)}), hessian="quasi_newton")
    bounced = float(ca.Function("bounced", [x], [bounce(x)])(1.3))
    assert evaluate(nlp, [1.3], [], [1])[0][0] == bounced > -1  # it would fall to -1.9


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("cvodes", "SundialsInterface::abstol", "SundialsInterface::reltol"),
        ("root", "Rootfinder::iout", "Newton::max_iter"),
        ("function", "FunctionInternal::print_in", "FunctionInternal::jit_name"),
    ],
)
def test_a_field_with_another_meaning_fails_the_proof(name, first, second, untested, monkeypatch):
    rename(monkeypatch, (first, second), (second, first))
    check(parts()[name], False)


def test_the_tape_is_read_through_python_if_its_proof_fails(untested, monkeypatch):
    monkeypatch.setattr(tape, "_read_natively", lambda *_: 1 / 0)
    check(parts()["function"], True)


@pytest.mark.parametrize(
    ("kind", "option", "make"),
    [
        ("CvodesInterface", "max_krylov", functools.partial(known_options.tiny_flow, "cvodes")),
        ("Newton", "max_iter", functools.partial(known_options.tiny_root, "newton")),
    ],
)
def test_an_option_that_is_not_known_hands_over_if_it_is_set(
    kind, option, make, untested, monkeypatch
):
    known, plain = known_options.CLASSES[kind]
    monkeypatch.setitem(known_options.CLASSES, kind, (known.replace(option, ""), plain))
    known_options.require_known_options(make(), Serialised(make()))
    with pytest.raises(proof.NotNativeError, match=option):
        known_options.require_known_options(own := make(**{option: 7}), Serialised(own))
