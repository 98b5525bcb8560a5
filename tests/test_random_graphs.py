"""Random nests of functions, with sparse, empty and unused parts, evaluate as in CasADi."""

import casadi as ca
import numpy as np
import pytest
from model_values import assert_native_and_as_in_casadi


def random_pattern(rng):
    rows, cols = rng.integers(0, 4), rng.integers(1, 3)
    kept = rng.random((rows, cols)) < rng.choice([0.6, 1])
    return ca.Sparsity.triplet(int(rows), int(cols), *(own.tolist() for own in np.nonzero(kept)))


def filled(rng, pool, pattern, kind, calls=1):
    pattern = ca.repmat(pattern, 1, calls)
    entries = [pool[rng.integers(len(pool))] for _ in range(pattern.nnz())]
    return ca.sparsity_cast(ca.vertcat(kind(0, 1), *entries), pattern) if entries else kind(pattern)


def grow(rng, pool, functions, kind, steps):
    """Adds scalars that are computed from those in the pool."""
    for _ in range(steps):
        a, b = (pool[-1 - min(rng.geometric(0.2) - 1, len(pool) - 1)] for _ in range(2))
        if not functions or rng.random() < 0.6:
            made = [
                a + b,
                a - 0.3 * b,
                ca.sin(a) * b,
                a / (2 + b**2),
                ca.tanh(a),
                kind(rng.normal()),
            ]
            pool.append(made[rng.integers(len(made))])
            continue
        function, calls = functions[rng.integers(len(functions))], rng.choice([1, 1, 5])
        given = [
            filled(rng, pool, function.sparsity_in(i), kind, calls) for i in range(function.n_in())
        ]
        for result in (function.map(int(calls)) if calls > 1 else function).call(given):
            pool += [ca.tanh(result.nz[i]) for i in range(result.nnz()) if rng.random() < 0.7]


def random_function(rng, functions):
    kind = rng.choice([ca.SX, ca.MX])
    inputs = [kind.sym("a", random_pattern(rng)) for _ in range(rng.integers(1, 4))]
    pool = [kind(0.5), *(own.nz[i] for own in inputs for i in range(own.nnz()))]
    grow(rng, pool, functions if kind is ca.MX else [], kind, rng.choice([0, 5, 25]))
    outputs = [filled(rng, pool[-8:], random_pattern(rng), kind) for _ in range(rng.integers(1, 4))]
    options = [{}, {}, {"cse": True}, {"never_inline": True}][rng.integers(4)]
    return ca.Function(f"f{len(functions)}", inputs, outputs, options)


@pytest.mark.parametrize("seed", range(60))
def test_random_nests(seed):
    rng, functions = np.random.default_rng(seed), []
    for _ in range(rng.integers(1, 4)):
        functions.append(random_function(rng, functions))
    x, p = ca.MX.sym("x", int(rng.choice([3, 30]))), ca.MX.sym("p", 2)
    pool = ca.vertsplit(p)
    for variable in ca.vertsplit(x):  # as they join one by one, long chains come up too
        pool.append(variable)
        grow(rng, pool, functions, ca.MX, 3)
    rows = ca.vcat([pool[i] for i in rng.integers(len(pool), size=6)])
    nlp = {"x": x, "p": p, "f": ca.sumsqr(ca.vcat(pool[-40:])), "g": rows}
    assert_native_and_as_in_casadi(nlp, [rng.normal(size=x.numel())], rng.normal(size=2))
