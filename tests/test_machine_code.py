"""Kernels that are emitted in this process give the interpreter's bits."""

import gc
import os
import warnings

import casadi as ca
import numpy as np
import pytest
from batch_models import bits, swing

import pyfatrop_mu as pf
from pyfatrop_mu._codegen.cache import CACHE_VARIABLE

ANONYMOUS = ["00000000", "00:00", "0"]  # the offset, device and inode of a mapping
UNARY = [
    *(ca.sin, ca.tanh, ca.fabs, lambda a: -a, lambda a: a * a, lambda a: 2 * a),
    *(lambda a: ca.sqrt(1 + a * a), lambda a: 1 / (2 + ca.cos(a)), lambda a: ca.atan2(0.7, a)),
]
BINARY = [
    *(ca.plus, ca.minus, ca.times, ca.plus, ca.minus, lambda a, b: 0.3 - a * b),
    *(lambda a, b: a / (3 + b * b), lambda a, b: ca.if_else(a < b, a, 0.5 * b)),
]


def tangle(seed, uses=11):
    """Far more values are alive at once than there are registers."""
    rng = np.random.default_rng(seed)
    x = ca.SX.sym("x", int(rng.integers(2, 12)))
    nodes, share_of_unary = ca.vertsplit(x), rng.choice([0, 0.05, 0.4])
    for _ in range(int(rng.integers(5, 400))):
        a, b = (nodes[i] for i in rng.integers(len(nodes), size=2))
        is_unary = rng.random() < share_of_unary
        made = rng.choice(UNARY)(a) if is_unary else rng.choice(BINARY)(a, b)
        nodes.append(made / (1 + ca.fabs(made)) if rng.random() < 0.3 else made)
    everywhere = ca.SX.sym("X", x.numel(), uses)
    rows = ca.Function("tangle", [x], [ca.vcat(nodes[-6:])]).map(uses)(everywhere)
    nlp = {"x": ca.vec(everywhere), "f": ca.sumsqr(everywhere), "g": ca.vec(rows)}
    return nlp, {"x0": rng.uniform(-0.6, 0.6, everywhere.numel()), "lbg": -0.1, "ubg": 0.1}


@pytest.mark.parametrize("seed", range(25))
def test_random_kernels_give_the_same_iterates(seed):
    nlp, arguments = tangle(seed)
    solvers = [pf.nlpsol("s", nlp, {"max_iter": 3, **own}) for own in ({}, {"compile": False})]
    emitted, interpreted = (solver(**arguments) for solver in solvers)
    for name in ("x", "g", "lam_g"):
        assert emitted[name].full().tobytes() == interpreted[name].full().tobytes()
    assert solvers[0].stats()["iter_count"] > 0
    rows = ca.Function("rows", [nlp["x"]], [nlp["g"]])(emitted["x"])
    np.testing.assert_allclose(emitted["g"].full(), rows.full(), rtol=1e-9, atol=1e-11)


def test_a_kernel_whose_operands_lie_beyond_a_short_offset():
    x, weights = ca.SX.sym("x"), np.random.default_rng(0).uniform(0.5, 1, 5000)
    terms = [ca.sin(x * weight + 1) for weight in weights]
    nlp = {"x": x, "f": sum(a * b for a, b in zip(terms, terms[::-1], strict=True)) ** 2}
    solvers = [pf.nlpsol("s", nlp, {"max_iter": 1, **more}) for more in ({}, {"compile": False})]
    emitted, interpreted = (solver(x0=0.3) for solver in solvers)
    assert [float(emitted[name]) for name in "xf"] == [float(interpreted[name]) for name in "xf"]
    expected = ca.Function("f", [x], [nlp["f"]])(emitted["x"])
    assert float(emitted["f"]) == pytest.approx(float(expected), rel=1e-10)


def anonymous_code_size():
    with open("/proc/self/maps") as maps:
        spans = [line.split()[0] for line in maps if line.split()[1:] == ["r-xp", *ANONYMOUS]]
    return sum(int(end, 16) - int(start, 16) for start, end in (s.split("-") for s in spans))


def test_the_default_makes_machine_code_without_a_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setenv("CC", "false")  # a compiler that fails would give a warning
    gc.collect()
    before = anonymous_code_size()
    interpreted = pf.Solver(swing(), compile=False)
    expected = bits(interpreted.solve())
    assert anonymous_code_size() == before
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        emitted = pf.Solver(swing())
    assert bits(emitted.solve()) == expected and anonymous_code_size() > before
    del emitted
    gc.collect()
    assert anonymous_code_size() == before and os.listdir(tmp_path) == []
