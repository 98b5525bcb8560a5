"""The native LU on a NumPy array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals, as_reals, require_count, require_finite
from pyfatrop_mu._binding.library import LU_MODES
from pyfatrop_mu._binding.linear import factor_in_place
from pyfatrop_mu._solver.options import require_choice

_MAX_SIZE = 4096
_SMALLEST_PIVOT = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Factorisation:
    """P @ G @ Q == L @ U, with L square and unit lower triangular, and U upper triangular."""

    P: Reals
    L: Reals
    U: Reals
    Q: Reals
    rank: int


def lu(
    G: Any,
    zero_block: tuple[int, int] | None = None,
    mode: str = "auto",
    *,
    tolerance: float = 1e-5,
) -> Factorisation:
    """Factors a matrix with complete pivoting.

    Args:
        G: the matrix, of at most 4096 rows and columns.
        zero_block: (rows, cols) of its top-right corner that is zero.
        mode: "standard", "dense", "structured" or "auto".
        tolerance: the rank is the number of pivots that reach it. The rows of U after those hold
            what is left below it.
    """
    require_choice("mode", mode, LU_MODES)
    matrix = as_reals(G, "G")
    if matrix.ndim != 2 or max(matrix.shape) > _MAX_SIZE:
        raise ValueError(
            f"G must be a matrix of at most {_MAX_SIZE} rows and columns, got shape {matrix.shape}"
        )
    if not tolerance > 0:
        raise ValueError(f"tolerance must be positive, got {tolerance}")
    packed = np.array(require_finite(matrix, "G"), order="C")
    rows, cols, rank = factor_in_place(packed, checked_block(packed, zero_block), mode, tolerance)

    # The solver keeps the remainder as it is. Here it is factored too, so that U is triangular.
    rest = packed[rank:, rank:].copy()
    rest_rows, rest_cols, _ = factor_in_place(rest, (0, 0), mode, _SMALLEST_PIVOT)
    packed[rank:], rows[rank:] = packed[rank:][rest_rows], rows[rank:][rest_rows]
    packed[:, rank:], cols[rank:] = packed[:, rank:][:, rest_cols], cols[rank:][rest_cols]
    packed[rank:, rank:] = rest

    height, width = packed.shape
    lower = np.eye(height)
    lower[:, : min(height, width)] += np.tril(packed, -1)[:, :height]
    return Factorisation(np.eye(height)[rows], lower, np.triu(packed), np.eye(width)[:, cols], rank)


def checked_block(matrix: Reals, block: Any) -> tuple[int, int]:
    rows, cols = block_sizes(block, matrix.shape)
    corner = matrix[:rows, matrix.shape[1] - cols :]
    if corner.any():
        i, j = np.argwhere(corner)[0]
        raise ValueError(
            f"the top-right {rows} x {cols} block is declared zero, but entry "
            f"({i}, {matrix.shape[1] - cols + j}) is {corner[i, j]}; declare a smaller zero_block"
        )
    return rows, cols


def block_sizes(block: Any, shape: tuple[int, ...]) -> tuple[int, int]:
    """Checks a zero_block argument against the shape of its matrix."""
    if block is None:
        return 0, 0
    if np.shape(block) != (2,):
        raise TypeError(f"zero_block must be a pair (rows, cols), got {block!r}")
    rows, cols = (require_count(size, "each size of zero_block") for size in block)
    if rows > shape[0] or cols > shape[1]:
        raise ValueError(f"zero_block {(rows, cols)} does not fit in a matrix of shape {shape}")
    return rows, cols
