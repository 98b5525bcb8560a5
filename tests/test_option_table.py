"""What tests/option_table.py says of each option is so, and it leaves none out."""

import casadi as ca
import numpy as np
import pytest
from model_values import evaluate, formulated, is_native
from option_table import GENERAL, HANDED, OPTIONS, UNSET

import pyfatrop_mu as pf
from pyfatrop_mu._casadi import known_options
from pyfatrop_mu._casadi.known_options import CLASSES, registered_options


def graph(kind, options):
    a = kind.sym("a")
    return ca.Function("f", [a], [a**3], options)


def applied(kind, options):
    """A function of that class, as a map from one number to another."""
    z, p = ca.SX.sym("z"), ca.SX.sym("p")
    if kind in ("SXFunction", "MXFunction"):
        return graph(getattr(ca, kind[:2]), options)
    if kind == "Switch":
        switch = ca.Function.if_else("f", graph(ca.SX, {}), graph(ca.MX, {}), options)
        return lambda x: switch(1, x)
    if kind.endswith("Newton"):
        plugin = "newton" if kind == "Newton" else "fast_newton"
        root = ca.rootfinder("f", plugin, {"x": z, "p": p, "g": z**3 + z - p}, options)
        return lambda x: root(1.5, x)
    if kind.endswith("Interpolant"):
        plugin = kind.removesuffix("Interpolant").lower()
        return ca.interpolant("f", plugin, [np.arange(8.0)], np.cos(np.arange(8)), options)
    plugin = {"RungeKutta": "rk"}.get(kind, kind.removesuffix("Interface").lower())
    flow = ca.integrator("f", plugin, {"x": z, "p": p, "ode": p - z**2}, 0, 1, options)
    return lambda x: flow(x0=0.5, p=x)["xf"]


def test_the_table_has_every_option_and_the_package_knows_the_same():
    assert OPTIONS.keys() == CLASSES.keys()
    assert set(known_options._GENERAL.split()) == GENERAL.keys()
    for kind, (known, make) in CLASSES.items():
        assert registered_options(make()) <= {*GENERAL, *OPTIONS[kind]}, kind
        assert OPTIONS[kind].keys() <= set(known.split()), kind


CASES = [(kind, name) for kind, own in OPTIONS.items() for name in own]
CASES += [(kind, name) for kind in ("SXFunction", "MXFunction") for name in GENERAL]
CASES = [(kind, name) for kind, name in CASES if (GENERAL | OPTIONS[kind])[name][1] is not UNSET]
# Those that fit a function of any size.
CASES += [
    (kind, name)
    for kind in ("Switch", "Newton", "RungeKutta", "CvodesInterface", "LinearInterpolant")
    for name in ("enable_fd", "print_in", "dump_out", "never_inline", "max_num_dir")
]


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_an_option_is_treated_as_the_table_says(kind, name, tmp_path, monkeypatch):
    if (kind, name) == ("IdasInterface", "constraints") and ca.__version__ in ("3.7.2", "3.8.0"):
        pytest.skip("this CasADi cannot differentiate it")
    monkeypatch.chdir(tmp_path)
    verdict, sample = (GENERAL | OPTIONS[kind])[name]
    x = ca.MX.sym("x")
    f = applied(kind, {name: sample})(x)
    nlp = formulated(pf.Nlp({"x": x, "f": f}))
    assert is_native(nlp) == (verdict != HANDED), nlp.evaluation.parts
    values, jacobian, _ = evaluate(nlp, [2.3], [], [1])
    slope = ca.jacobian if name == "enable_jacobian" else ca.gradient  # which needs it
    expected = ca.Function("expected", [x], [f, slope(f, x)])(2.3)
    tolerance = 2e-4 if kind.endswith("Interface") else 1e-9
    assert [values[0], jacobian[0, 0]] == pytest.approx(list(map(float, expected)), tolerance)
