"""Linear and B-spline interpolants, whose grid and values may be arguments."""

from __future__ import annotations

import math

import casadi as ca

from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Builder, Callee
from pyfatrop_mu._casadi.function_options import settings_of
from pyfatrop_mu._casadi.proof import NotNativeError
from pyfatrop_mu._casadi.tables import Table, read_linear_table
from pyfatrop_mu._symbolic.reading import Reading

_MOST_CORNERS = 4096  # coefficients that one output reads


def read(reader: Reading, function: ca.Function) -> tuple[Callee, str]:
    kind = function.class_name()
    if kind == "BSplineInterpolant" and len(graphs := function.find_functions(0)) == 1:
        settings_of(function)
        return reader.graph_of(graphs[0]), "a native table"
    if kind != "LinearInterpolant" or function.size2_in(0) != 1:
        raise NotNativeError("it has no native form")
    return define_table(reader.builder, read_linear_table(function)), "a native table"


def define_table(builder: Builder, table: Table) -> Callee:
    """It takes the point, and then the grid and the values unless the table has them."""
    if math.prod(own + 1 for own in table.degrees or [1] * len(table.counts)) > _MOST_CORNERS:
        raise NotNativeError(f"one of its cells has more than {_MOST_CORNERS} coefficients")
    keep = native.Borrowed()
    described = native.Table(
        *map(keep.ints, (table.counts, table.degrees, table.is_even)),
        *map(keep.reals, (table.grid, table.values)),
        table.outputs,
    )
    return builder.define("table", described, outputs=table.outputs)
