import itertools

import numpy as np
import pytest

import pyfatrop_mu as pf

MODES = ("standard", "dense", "structured", "auto")


def of_rank(rng, rows, cols, rank):
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, cols))


def block_matrix(rng, top, bottom, left, right):
    """[M1 0; M2 M3], with random ranks for M1 and for the rows below it."""
    G = np.zeros((top + bottom, left + right))
    G[:top, :left] = of_rank(rng, top, left, rng.integers(min(top, left) + 1))
    G[top:] = of_rank(rng, bottom, left + right, rng.integers(min(bottom, left + right) + 1))
    return G


def check_factors(G, factors):
    P, L, U, Q = factors.P, factors.L, factors.U, factors.Q
    scale = np.abs(L) @ np.abs(U)
    assert (np.abs(P @ G @ Q - L @ U) <= 1e-13 * scale).all()
    assert np.array_equal(L, np.tril(L)) and (np.diag(L) == 1).all()
    assert np.array_equal(U, np.triu(U))
    assert np.array_equal(P @ P.T, np.eye(len(P))) and np.array_equal(Q @ Q.T, np.eye(len(Q)))
    assert (np.abs(np.diag(U)[: factors.rank]) >= 1e-5).all()
    assert np.abs(U[factors.rank :]).max(initial=0) < 1e-4


def test_identity_and_rank_for_all_small_block_sizes():
    rng = np.random.default_rng(0)
    for i, sizes in enumerate(itertools.product(range(10), repeat=4)):
        G = block_matrix(rng, *sizes)
        singular = np.linalg.svd(G, compute_uv=False) if G.size else np.zeros(0)
        for mode in ("structured", MODES[i % 2]):
            factors = pf.lu(G, zero_block=(sizes[0], sizes[3]), mode=mode)
            check_factors(G, factors)
            assert (singular > 1e-3).sum() <= factors.rank <= (singular > 1e-8).sum()


@pytest.mark.parametrize("mode", MODES)
def test_badly_scaled_and_sparse_rows(mode):
    rng = np.random.default_rng(1)
    for _ in range(150):
        top, bottom, left, right = rng.integers(0, 35, 4)
        G = block_matrix(rng, top, bottom, left, right)
        G *= 10.0 ** rng.integers(-7, 7, (len(G), 1)) * (rng.random(G.shape) < rng.random())
        check_factors(G, pf.lu(G, zero_block=(top, right), mode=mode))


def test_dense_takes_the_same_pivots_as_fatrop():
    G = np.random.default_rng(2).normal(size=(21, 33))
    ours, fatrops = pf.lu(G, mode="dense"), pf.lu(G, mode="standard")
    assert np.array_equal(ours.P, fatrops.P) and np.array_equal(ours.Q, fatrops.Q)
    assert np.allclose(ours.U, fatrops.U, atol=1e-12)


def test_structured_factors_the_top_left_block_first():
    G = np.array([[1.0, 0.0], [5.0, 9.0]])
    assert pf.lu(G, zero_block=(1, 1), mode="structured").U[0, 0] == 1
    assert pf.lu(G, zero_block=(1, 1), mode="dense").U[0, 0] == 9


def test_rank_tolerance_is_absolute():
    G = np.diag([1.0, 1e-4, 1e-6])
    assert pf.lu(G).rank == 2
    assert pf.lu(G, tolerance=1e-7).rank == 3


def test_input_is_left_alone_in_any_memory_order():
    G = np.asfortranarray(np.arange(12.0).reshape(3, 4))
    check_factors(G, pf.lu(G))
    assert np.array_equal(G, np.arange(12.0).reshape(3, 4))


@pytest.mark.parametrize(
    ("G", "arguments", "message"),
    [
        (np.ones((2, 3)), {"zero_block": (1, 1)}, r"declared zero, but entry \(0, 2\)"),
        (np.ones((2, 3)), {"zero_block": (3, 1)}, "does not fit"),
        (np.ones((2, 3)), {"zero_block": (-1, 1)}, "at least 0"),
        (np.ones((2, 3)), {"zero_block": 1}, "pair"),
        (np.ones((2, 3)), {"mode": "fast"}, "mode must be one of"),
        (np.ones(3), {}, "must be a matrix"),
        ([[1, np.nan]], {}, "finite"),
        ([[1j]], {}, "real numbers"),
        (np.zeros((5000, 1)), {}, "at most 4096"),
    ],
)
def test_bad_input(G, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pf.lu(G, **arguments)
