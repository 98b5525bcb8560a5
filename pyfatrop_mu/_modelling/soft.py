"""Soft rows: their weights, and the slacks that turn `h` into `h + below - above`.

Weights are an array of two rows, (linear, quadratic), with a column for each row of a constraint.
"""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals, as_vector
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block, make_function


def read_weights(soft: Any, size: int) -> Reals | None:
    """None if all rows are hard."""
    if soft is None:
        return None
    # Not a list, which for two rows could as well mean a linear weight for each.
    is_pair = isinstance(soft, tuple) and len(soft) == 2
    is_many = isinstance(soft, Sized) and getattr(soft, "size", None) != 1
    if not is_pair and (is_many or isinstance(soft, bool | np.bool_)):
        raise TypeError(
            f"soft must be a tuple (linear, quadratic) or one number, got {soft!r:.80}; for a "
            "linear weight for each row, write soft=(weights, 0)"
        )
    if not size:
        raise ValueError(
            "soft needs rows to soften, but there is no inequality; for soft limits on the "
            "states, write inequality=x, inequality_bounds=(lower, upper)"
        )
    weights = np.zeros((2, size))
    given = soft if is_pair else (soft, 0)
    for own, value, kind in zip(weights, given, ("linear", "quadratic"), strict=True):
        what = f"the {kind} weight of soft"
        if isinstance(value, ca.SX | ca.MX):
            raise TypeError(
                f"{what} must hold numbers, got {value!s:.80}; to vary it, multiply the "
                "constraint by a parameter"
            )
        own[:] = as_vector(value, size, what)
        if not (own >= 0).all():
            row = int((own >= 0).argmin())
            raise ValueError(
                f"{what} must be at least 0, but that of row {row} is {own[row]}; an infinite "
                "weight keeps a row hard"
            )
    if not (has_cost := weights.any(axis=0)).all():
        raise ValueError(
            f"a soft row needs a positive weight, but both of row {has_cost.argmin()} are 0, so "
            "nothing would hold it; give it a weight, or infinity to keep it hard, or leave it out"
        )
    return weights if is_soft(weights).any() else None


def is_soft(weights: Reals) -> Mask:
    return np.asarray(np.isfinite(weights).all(axis=0))


def slack_rows(weights: Reals) -> Ints:
    return _slacks(weights)[0]


def slack_bounds(weights: Reals) -> Reals:
    row = slack_rows(weights)
    return np.array([np.where(weights[0, row] > 0, 0, -np.inf), np.full(len(row), np.inf)])


def slack_block(weights: Reals, slacks: Ints, rows: Ints) -> Block:
    """Adds the slacks to their rows, and their cost to the objective. A row of places is a use."""
    row, sign = _slacks(weights)
    symbols = ca.SX.sym("slack", len(row))
    linear, quadratic = map(ca.DM, weights[:, row])
    cost = ca.dot(linear, symbols) + ca.dot(quadratic, symbols**2)
    outputs = ca.vertcat(ca.DM(sign) * symbols, cost)
    function = make_function("the slacks", symbols, ca.SX(0, 1), outputs)
    targets = np.c_[rows[:, row], np.full(len(rows), OBJECTIVE)]
    return Block(function, slacks, np.zeros((len(rows), 0), np.int64), targets)


def _slacks(weights: Reals) -> tuple[Ints, Reals]:
    """The row of each slack, and its sign there.

    Both sides get one, as a solve may bound either. Without a linear weight, a slack and its
    bound's multiplier would both be 0, so one slack without bounds serves both sides.
    """
    soft = is_soft(weights)
    row, is_above = np.nonzero(np.c_[soft & (weights[0] > 0), soft])
    return row, np.where(is_above, -1.0, 1.0)
