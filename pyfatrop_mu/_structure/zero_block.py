"""Finds a large all-zero submatrix, to become the top-right block of a stage's G_u."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask

_STARTS = 3


class ControlJacobian(NamedTuple):
    """The sparsity of a stage's G_u, and the rows and columns of its zero block."""

    sparsity: Mask
    zero_rows: Mask
    zero_cols: Mask


def control_jacobian(height: int, width: int, entries: Ints) -> ControlJacobian:
    sparsity = np.zeros((height, width), bool)
    sparsity[tuple(entries.T)] = True
    return ControlJacobian(sparsity, *largest_zero_block(sparsity))


def largest_zero_block(pattern: Mask) -> tuple[Mask, Mask]:
    """Which rows and which columns form the block.

    The exact problem, a maximum edge biclique, is NP-hard. This grows the block greedily from a
    few starts, by rows and by columns.
    """
    by_rows = _grow(pattern)
    cols, rows = _grow(pattern.T)
    return max([by_rows, (rows, cols)], key=lambda block: block[0].sum() * block[1].sum())


def _grow(pattern: Mask) -> tuple[Mask, Mask]:
    """Adds rows one by one, each time the row that spoils the fewest columns."""
    height, width = pattern.shape
    packed = np.packbits(pattern, axis=1, bitorder="little")
    lines = sorted((int.from_bytes(line.tobytes(), "little") for line in packed), key=int.bit_count)
    best_area, best_spoilt = 0, -1
    for start in {lines[i * height // _STARTS] for i in range(_STARTS if height else 0)}:
        spoilt, outside = start, lines
        while True:
            outside = [rest for line in outside if (rest := line & ~spoilt)]
            clear = width - spoilt.bit_count()
            if (height - len(outside)) * clear > best_area:
                best_area, best_spoilt = (height - len(outside)) * clear, spoilt
            if not outside or height * clear <= best_area:
                break
            spoilt |= min(outside, key=int.bit_count)
    cols = np.array([not best_spoilt >> j & 1 for j in range(width)], bool)
    return np.asarray(~pattern[:, cols].any(axis=1) & (best_area > 0)), cols
