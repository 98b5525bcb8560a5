"""Interpolants as scalar operations that read their table from the solver's memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._symbolic.serialised import Serialised
from pyfatrop_mu._symbolic.splines import Spline, basis_values, spline_in
from pyfatrop_mu._symbolic.tape import FETCH

_MOST_CORNERS = 1024  # coefficients that one output reads

# Puts numbers in memory, and returns a function from an index to one of them.
Store = Callable[[Reals], Callable[[Any], Any]]
Axis = tuple[Any, list[Any], int]  # the first coefficient, the weights from there on, their count


def fetch(place: Any) -> Any:
    """memory[place]. The floor makes its derivative zero."""
    return ca.SX.unary(FETCH, ca.floor(place))


def as_operations(table: ca.Function, point: list[Any], store: Store) -> list[Any] | None:
    """The outputs, or None unless it is an interpolant of one point with a constant table."""
    if table.n_in() != 1 or table.size2_in(0) != 1:
        return None
    if table.class_name() == "LinearInterpolant":
        stored = Serialised(table)
        offsets = stored.integer_vectors("Interpolant::offset")[0]
        grids = np.split(stored.real_vectors("Interpolant::grid")[0], offsets[1:-1])
        axes = [_linear_axis(grid, x, store) for grid, x in zip(grids, point, strict=True)]
        values = stored.real_vectors("Interpolant::values")[0]
    elif table.class_name() == "BSplineInterpolant" and (spline := spline_in(table)):
        axes = [_spline_axis(spline, i, x, store) for i, x in enumerate(point)]
        assert spline.coefficients is not None
        values = spline.coefficients
    else:
        return None
    if np.prod([len(weights) for _, weights, _ in axes]) > _MOST_CORNERS:
        return None
    read, outputs = store(values), table.nnz_out(0)
    return [_contract(axes, read, ca.SX(j), len(values)) for j in range(outputs)]


def _contract(axes: list[Axis], read: Callable[[Any], Any], start: Any, size: int) -> Any:
    """The last axis has the longest stride, and the outputs the shortest."""
    if not axes:
        return read(start)
    first, weights, count = axes[-1]
    stride = size // count
    start += stride * first
    return sum(
        weight * _contract(axes[:-1], read, start + stride * i, stride)
        for i, weight in enumerate(weights)
    )


def _cell(edges: Reals, x: Any, store: Store, *, owns_left_edge: bool) -> Any:
    """By bisection. The first and the last cell reach outwards."""
    levels = (len(edges) - 2).bit_length()
    padded = np.full(2**levels, np.nan)  # which no x is beyond
    padded[: len(edges) - 1] = edges[:-1]
    read, cell = store(padded), ca.SX(0)
    for level in reversed(range(levels)):
        edge = read(cell + 2**level)
        cell += 2**level * (edge <= x if owns_left_edge else edge < x)
    return cell


def _linear_axis(grid: Reals, x: Any, store: Store) -> Axis:
    read, cell = store(grid), _cell(grid, x, store, owns_left_edge=True)
    left = read(cell)
    share = (x - left) / (read(cell + 1) - left)
    return cell, [1 - share, share], len(grid)


def _spline_axis(spline: Spline, axis: int, x: Any, store: Store) -> Axis:
    """As in CasADi, a spline is zero outside its knots, and at a knot the left piece counts.

    At degree 1 it has no such derivative, and we follow the linear interpolant.
    """
    knots, degree = spline.knots[axis], spline.degrees[axis]
    is_outside = ca.logic_or(x < knots[0], x > knots[-1])
    x = ca.if_else(is_outside, knots[0], x)
    read = store(knots)
    first = _cell(knots[degree : len(knots) - degree], x, store, owns_left_edge=degree <= 1)
    near = [read(first + i) for i in range(2 * degree + 2)]
    return first, basis_values(near, x, 1 - is_outside), len(knots) - degree - 1
