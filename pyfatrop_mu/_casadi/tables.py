"""What CasADi's interpolants, and its nodes that look something up, keep to themselves."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._casadi.function_options import settings_of
from pyfatrop_mu._casadi.known_options import tiny_table
from pyfatrop_mu._casadi.proof import proven
from pyfatrop_mu._casadi.serialised import NotSerialisableError, Serialised

_EXACT = 1  # the lookup mode that takes a grid for even
_SPLINE = "BSplineCommon::"


class Table(NamedTuple):
    counts: list[int]  # of each axis' knots
    degrees: list[int]  # of a B-spline; empty for a linear interpolant
    is_even: list[bool]
    grid: Reals  # empty if it is an argument, and so are the values
    values: Reals
    outputs: int

    @property
    def knots(self) -> list[Reals]:
        return np.split(self.grid, np.cumsum(self.counts[:-1]))

    def key(self) -> tuple[object, ...]:
        arrays = self.grid.tobytes(), self.values.tobytes()
        return tuple(self.counts), tuple(self.degrees), tuple(self.is_even), *arrays, self.outputs


def _alone(node: ca.MX) -> Serialised:
    """Without its operands' graphs and its cached derivatives."""
    symbols = [ca.MX.sym("operand", node.dep(i).sparsity()) for i in range(node.n_dep())]
    return Serialised(ca.Function("node", symbols, node.eval_mx(symbols)))


def _reads_linear_tables(read: Callable[[ca.Function], Table]) -> bool:
    expected = Table([4], [], [True], np.arange(4.0), np.array([5.0, 7, 6, 9]), 1)
    return read(tiny_table("linear", lookup_mode=["exact"])).key() == expected.key()


@proven(_reads_linear_tables)
def read_linear_table(function: ca.Function) -> Table:
    stored = settings_of(function)
    return Table(
        np.diff(stored.integer_vectors("Interpolant::offset")[-1]).tolist(),
        [],
        (stored.integer_vectors("LinearInterpolant::lookup_mode")[-1] == _EXACT).tolist(),
        stored.real_vectors("Interpolant::grid")[-1],
        stored.real_vectors("Interpolant::values")[-1],
        function.nnz_out(0),
    )


def _tiny_spline() -> tuple[ca.MX, Table]:
    table = Table([5], [1], [True], np.array([0.0, 0, 1, 2, 2]), np.arange(6.0), 2)
    given = ca.DM(table.values), [table.grid.tolist()], [1], 2, {"lookup_mode": ["exact"]}
    return ca.bspline(ca.MX.sym("x"), *given), table


def _reads_splines(read: Callable[[ca.MX], Table]) -> bool:
    node, expected = _tiny_spline()
    return read(node).key() == expected.key()


@proven(_reads_splines)
def read_spline(node: ca.MX) -> Table:
    stored = _alone(node)
    return Table(
        np.diff(stored.integer_vectors(_SPLINE + "offset")[0]).tolist(),
        stored.integer_vectors(_SPLINE + "degree")[0].tolist(),
        (stored.integer_vectors(_SPLINE + "lookup_mode")[0] == _EXACT).tolist(),
        stored.real_vectors(_SPLINE + "knots")[0],
        stored.real_vectors("BSpline::coeffs")[0] if node.n_dep() == 1 else np.zeros(0),
        stored.integers(_SPLINE + "m")[0],
    )


def _finds_degrees(find: Callable[[ca.Function], list[int]]) -> bool:
    node = _tiny_spline()[0]
    return find(ca.Function("f", [node.dep(0)], [node])) == [1]


@proven(_finds_degrees)
def spline_degrees_in(function: ca.Function) -> list[int]:
    """Also in the functions that it calls."""
    stored = Serialised(function)
    if not (stored.has("BSpline::type") or stored.has(_SPLINE + "degree")):
        return []
    return [int(degree) for own in stored.integer_vectors(_SPLINE + "degree") for degree in own]


def _finds_even_searches(find: Callable[[ca.Function], list[bool]]) -> bool:
    grid, x = ca.MX.sym("grid", 3), ca.MX.sym("x")
    cell = ca.low(grid, ca.low(grid, x), {"lookup_mode": "exact"})
    return find(ca.Function("f", [grid, x], [cell])) == [False, True]


@proven(_finds_even_searches)
def are_searches_even(function: ca.Function) -> list[bool]:
    """Of the `low` nodes, each after those that it reads. A copy of one would lose its mode."""
    try:
        return [mode == _EXACT for mode in Serialised(function).integers("Low::lookup_mode")]
    except NotSerialisableError:
        return [False]


def _tells_indices_apart(is_outer: Callable[[ca.MX], bool]) -> bool:
    matrix, index = ca.MX.sym("matrix", 3, 3), ca.MX.sym("index", 2)
    picked = [matrix[:2, index], matrix[index, :2]]
    for i, node in enumerate(picked):
        while node.op() != ca.OP_GETNONZEROS_PARAM:
            picked[i] = node = node.dep(0)
    return list(map(is_outer, picked)) == [True, False]


@proven(_tells_indices_apart)
def has_outer_index(node: ca.MX) -> bool:
    """Of a node that takes entries by a slice and an expression: whether the slice runs first."""
    return _alone(node).letters("GetNonzerosParam::type")[-1] == "c"
