"""Reads `a == b`, `a <= b` and `a >= b` as rows with bounds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals

_COMPARISONS = (ca.OP_EQ, ca.OP_LE, ca.OP_LT)


def _pieces(column: Any) -> Iterator[Any]:
    """The nodes that a column is stacked from."""
    if isinstance(column, ca.SX):
        yield from column.elements()
    elif column.op() in (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_RESHAPE):
        for i in range(column.n_dep()):
            yield from _pieces(column.dep(i))
    elif column.numel():
        yield column


def has_comparison(column: Any) -> bool:
    return any(piece.op() in _COMPARISONS for piece in _pieces(column))


def read_comparisons(column: Any) -> tuple[Any, Reals]:
    """The rows and their (lower, upper). A side that is a number becomes the bound."""
    rows, bounds = zip(*map(_read_piece, _pieces(column)), strict=True)
    return ca.vertcat(*rows), np.hstack(bounds)


def _read_piece(piece: Any) -> tuple[Any, Reals]:
    size = piece.numel()
    if piece.is_constant() and (ca.evalf(piece).full() == 1).all():
        # CasADi has already decided it, as it does for x**2 >= 0.
        return type(piece).zeros(size), np.tile([[-np.inf], [np.inf]], size)
    if piece.op() not in _COMPARISONS:
        raise ValueError(
            f"expected a comparison of symbols with ==, <= or >=, got {piece!s:.120}; "
            "compare it with something, or pass bounds=(lower, upper) to subject_to"
        )
    left, right = (ca.densify(ca.vec(piece.dep(i))) for i in range(2))
    if piece.op() != ca.OP_EQ and (has_comparison(left) or has_comparison(right)):
        raise ValueError(
            f"comparisons cannot be chained, got {piece!s:.120}; write "
            "subject_to(expression, bounds=(lower, upper)), or two constraints"
        )
    is_flipped = not ca.symvar(left)
    if is_flipped:
        row, limit = right, ca.evalf(left).full().ravel()
    elif not ca.symvar(right):
        row, limit = left, ca.evalf(right).full().ravel()
    else:
        row, limit = left - right, np.zeros(1)
    if np.isnan(limit).any():
        raise ValueError(f"expected a comparison with a number, got {piece!s:.120}")
    bounds = np.broadcast_to(limit, (2, size)).copy()
    if piece.op() != ca.OP_EQ:
        bounds[int(is_flipped)] = np.inf if is_flipped else -np.inf
    return ca.repmat(row, size // row.numel(), 1), bounds
