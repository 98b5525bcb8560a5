"""A rootfinder gives CasADi's root from the same guess, and stops where CasADi's does."""

import dataclasses

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi, evaluate, formulated, is_native

import pyfatrop_mu as pf
from pyfatrop_mu._solver.options import parse_options


def root_of(plugin, options, residual, size=1):
    z, a = ca.SX.sym("z", size), ca.SX.sym("a", size)
    return ca.rootfinder("root", plugin, {"x": z, "p": a, "g": residual(z, a)}, options)


def cubic(z, a):
    return z**3 + z - a


def ours(root, guess, given, **options):
    x = ca.MX.sym("x", np.size(given))
    problem = pf.Nlp({"x": x, "g": root(guess, x)})
    nlp = problem._formulate(dataclasses.replace(parse_options({}), **options))
    return evaluate(nlp, np.atleast_1d(given), [], np.ones(x.numel() + 1))[0][:-1], is_native(nlp)


@pytest.mark.parametrize(
    ("plugin", "options"),
    [
        ("newton", {"abstol": np.inf, "line_search": False}),
        ("newton", {"abstolStep": np.inf}),
        ("newton", {"abstol": 0.5}),
        ("newton", {"abstolStep": 0.1}),
        *(("newton", {"max_iter": most, "error_on_fail": False}) for most in (0, 1, 2)),
        ("fast_newton", {"abstol": np.inf}),
        ("fast_newton", {"abstol": 0, "abstolStep": 0.1}),
        ("fast_newton", {"abstolStep": np.inf}),
        ("fast_newton", {"max_iter": 2, "error_on_fail": False}),
    ],
    ids=str,
)
def test_the_tolerances_and_limits_are_casadis(plugin, options):
    x = ca.MX.sym("x")
    rows = root_of(plugin, options, cubic)(1.5, x)
    assert_native_and_as_in_casadi({"x": x, "f": 0, "g": rows}, [[3], [5]], tolerance=1e-11)


@pytest.mark.parametrize("most", range(2, 8))
def test_it_runs_out_of_iterations_when_casadi_does(most):
    root = root_of("newton", {"max_iter": most}, cubic)
    try:
        expected = float(root(1.5, 3))
    except RuntimeError:
        expected = np.nan
    assert ours(root, 1.5, 3)[0][0] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("plugin", ["newton", "fast_newton", "kinsol"])
def test_the_same_root_among_many(plugin, capfd):
    """An export has no KINSOL, and takes its path itself."""
    rng, compared, agreed = np.random.default_rng(0), 0, 0
    for _ in range(100):
        size = int(rng.integers(1, 4))
        mixing = np.eye(size) + 0.3 * rng.normal(size=(size, size))
        root = root_of(plugin, {}, lambda z, a: ca.sin(mixing @ z) + 0.1 * z - a, size)  # noqa: B023
        guess, given = rng.uniform(-3, 3, size), rng.uniform(-0.5, 0.5, size)
        try:
            expected, beside = (root(guess + own, given).full().ravel() for own in (0, 1e-11))
        except RuntimeError:
            continue
        if np.allclose(expected, beside, atol=1e-7):  # else rounding decides
            found, is_ours = ours(root, guess, given, is_for_export=plugin == "kinsol")
            assert is_ours
            compared, agreed = compared + 1, agreed + np.allclose(found, expected, atol=2e-5)
    assert agreed == compared > 50


@pytest.mark.parametrize("is_for_export", [False, True])
def test_kinsols_defaults(is_for_export):
    noisy = root_of("kinsol", {}, lambda z, a: (z + 1e5) ** 2 - 1e10 - 2e5 * a)
    wave = root_of("kinsol", {}, lambda z, a: ca.sin(z) - a)
    for root, guess, given, exact in (
        (noisy, 0, 0.31, np.sqrt(1e10 + 6.2e4) - 1e5),
        (wave, 1.4, 0.1, 3 * np.pi - np.arcsin(0.1)),
    ):
        found, is_ours = ours(root, guess, given, is_for_export=is_for_export)
        assert found[0] == pytest.approx(exact, abs=1e-6) and is_ours == is_for_export


def test_kinsols_options_are_followed_by_casadi():
    root = root_of("kinsol", {"strategy": "linesearch"}, lambda z, a: ca.sin(z) - a)
    x = ca.MX.sym("x")
    nlp = formulated(pf.Nlp({"x": x, "f": root(1.4, x)}))
    assert evaluate(nlp, [0.1], [], [1])[0][0] == float(root(1.4, 0.1))
