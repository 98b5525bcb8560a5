"""Dense products, linear solves and rootfinders run natively, as CasADi evaluates them."""

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi, formulated
from oracles import solve_with_ipopt

import pyfatrop_mu as pf


def network(rng, widths, x, p=None):
    """With `p`, the weights are its entries. Each column of x is one input."""
    used = 0
    for rows, cols in zip(widths[1:], widths, strict=False):
        weights = ca.DM(rng.normal(size=(rows, cols)) / np.sqrt(cols))
        if p is not None:
            weights, used = ca.reshape(p[used : used + rows * cols], rows, cols), used + rows * cols
        product = weights @ x if rng.random() < 0.5 else (x.T @ weights.T).T
        x = rng.choice([ca.tanh, ca.sin, lambda a: ca.log1p(ca.exp(a))])(product + 0.1)
    return x


@pytest.mark.parametrize("form", ["function", "batch", "loop", "parameters", "variables"])
@pytest.mark.parametrize("seed", range(3))
def test_networks(form, seed):
    rng = np.random.default_rng(seed)
    widths, uses = [int(rng.integers(2, 6)), *rng.integers(17, 30, 2).tolist(), 11], 9
    count = sum(a * b for a, b in zip(widths, widths[1:], strict=False))
    X, p, a = ca.MX.sym("X", widths[0], uses), ca.MX.sym("p", count), ca.MX.sym("a", widths[0])
    x = ca.vec(X)
    if form == "batch":
        rows = network(rng, widths, X)
    elif form == "loop":
        rows = ca.hcat([network(np.random.default_rng(seed), widths, X[:, k]) for k in range(uses)])
    elif form == "variables":
        x, scales = ca.vertcat(x, a), ca.repmat(a, count, 1)[:count]
        rows = network(rng, widths, X[:, :2], p * scales)
    else:
        inner = network(rng, widths, a, p if form == "parameters" else None)
        rows = ca.Function("net", [a, p], [inner]).map(uses)(X, p)
    nlp = {"x": x, "p": p, "f": ca.sumsqr(rows), "g": ca.vec(rows[:3, :])}
    assert_native_and_as_in_casadi(
        nlp, rng.normal(size=(2, x.numel())), 0.3 * rng.normal(size=count)
    )


def test_a_network_is_not_unrolled():
    a, X = ca.MX.sym("a", 3), ca.MX.sym("X", 3, 20)
    net = ca.Function("net", [a], [network(np.random.default_rng(0), [3, 300, 300, 1], a)])
    found = formulated(pf.Nlp({"x": ca.vec(X), "g": net.map(20)(X).T})).evaluation
    assert found.instructions < 300 * 300 and found.shapes == 1


def test_a_dense_linear_map_keeps_its_constant_entries():
    rng, x = np.random.default_rng(0), ca.MX.sym("x", 20, 3)
    matrix = rng.normal(size=(20, 20))
    nlp = formulated(
        pf.Nlp(
            {"x": ca.vec(x), "g": ca.vec(x[:, 1:] - ca.mac(matrix, x[:, :-1], ca.MX.ones(20, 2)))}
        )
    )
    assert nlp.evaluation.elements == 0
    assert (nlp.constraint_entries()[2][:20] == -matrix[0]).all()


@pytest.mark.parametrize("seed", range(12))
def test_linear_solves(seed):
    rng = np.random.default_rng(seed)
    size, sides = int(rng.integers(2, 9)), int(rng.integers(1, 4))
    x, p = ca.MX.sym("x", 4), ca.MX.sym("p", 2)
    given = [ca.vertcat(x, p), p, ca.MX(ca.DM([0.3, 0.5]))][seed % 3]

    def matrix(of, *shape):
        entries = ca.sin(ca.DM(rng.normal(size=(np.prod(shape), of.numel()))) @ of)
        return ca.reshape(entries, *shape)

    # Its large entries are off the diagonal, so it needs pivoting.
    pattern = (rng.random((size, size)) < 0.6) | (large := np.eye(size)[rng.permutation(size)] > 0)
    A = ca.project(
        matrix(given, size, size) + size * large, ca.sparsify(ca.DM(1.0 * pattern)).sparsity()
    )
    solver = ca.Linsol("solver", rng.choice(["qr", "lapacklu"]), A.sparsity())
    rows = solver.solve(A, matrix(x, size, sides), bool(seed % 2))
    rows = ca.veccat(rows, ca.inv(A)[:, 0], ca.solve(ca.tril(A) + 2 * size * np.eye(size), rows))
    nlp = {"x": x, "p": p, "f": ca.sumsqr(rows), "g": ca.densify(rows)}
    assert_native_and_as_in_casadi(nlp, rng.normal(size=(2, 4)), [0.2, -1])


@pytest.mark.parametrize("method", ["newton", "fast_newton"])
@pytest.mark.parametrize("seed", range(4))
def test_rootfinders(method, seed):
    rng, kind = np.random.default_rng(seed), (ca.SX, ca.MX)[seed % 2]
    size = int(rng.integers(1, 6))
    z, a, b = kind.sym("z", size), kind.sym("a", 2), kind.sym("b")
    coupled = ca.sin(ca.DM(rng.normal(size=(size, size + 2))) @ ca.vertcat(z, a))
    residual = 4 * z + 0.3 * z**3 + 0.5 * coupled - b * a[0]
    equations = ca.Function("equations", [a, z, b], [ca.dot(z, z) * a[1], residual])
    root = ca.rootfinder(
        "root", method, equations, {"implicit_input": 1, "implicit_output": 1, "abstol": 1e-13}
    )
    X, p = ca.MX.sym("X", 2, 5), ca.MX.sym("p")
    rows = ca.vertcat(*root.map(5)(X, 0.1 * X[0, 0], p))
    nlp = {"x": ca.vec(X), "p": p, "f": ca.sumsqr(rows), "g": ca.vec(rows)}
    assert_native_and_as_in_casadi(nlp, rng.normal(size=(2, 10)), [2], tolerance=1e-8)


def test_a_root_that_is_not_found_is_a_failed_evaluation():
    z, a, x = ca.SX.sym("z"), ca.SX.sym("a"), ca.MX.sym("x")
    root = ca.rootfinder("root", "newton", ca.Function("square", [z, a], [z**2 - a]))
    # fmax would hide a NaN.
    solver = pf.nlpsol("s", {"x": x, "f": ca.sqrt(1 + (ca.fmax(root(1, x), -5) - 1) ** 2)})
    assert float(solver(x0=30)["x"]) == pytest.approx(1) and solver.stats()["success"]
    with pytest.warns(RuntimeWarning, match="what it gives there is no root"):
        solver(x0=-1)
    assert solver.stats()["status"] == "invalid_number"


def test_what_is_too_large_or_has_constraints_goes_to_casadi():
    x, z, a = ca.MX.sym("x"), ca.SX.sym("z"), ca.SX.sym("a")
    band = ca.sparsify(ca.DM(3 * np.eye(301) + np.eye(301, k=1) + np.eye(301, k=-1)))
    root = ca.rootfinder(
        "root",
        "kinsol",
        ca.Function("g", [z, a], [z**2 - a]),
        {"constraints": [1], "abstol": 1e-12},
    )
    nlp = {"x": x, "f": ca.sumsqr(ca.solve(band, x * ca.DM.ones(301), "qr")) + root(1, x)}
    assert set(pf.inspect((nlp, {})).evaluation) == {
        "the model",
        "solve node",
        "root (KinsolInterface)",
    }
    arguments = {"x0": 2, "lbx": 0.5}
    assert float(pf.nlpsol("s", nlp)(**arguments)["x"]) == pytest.approx(
        float(solve_with_ipopt(nlp, arguments)["x"])
    )
