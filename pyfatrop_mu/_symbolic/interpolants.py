"""Linear and B-spline interpolants, whose grid and values may be arguments."""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Builder, Callee
from pyfatrop_mu._symbolic.reading import NotNativeError, Reading, settings_of
from pyfatrop_mu._symbolic.splines import Spline

_MOST_CORNERS = 4096  # coefficients that one output reads


def read(reader: Reading, function: ca.Function) -> tuple[Callee, str]:
    stored, kind = settings_of(function), function.class_name()
    if kind == "BSplineInterpolant" and len(graphs := function.find_functions(0)) == 1:
        return reader.graph_of(graphs[0]), "a native table"
    if kind != "LinearInterpolant" or function.size2_in(0) != 1:
        raise NotNativeError("it has no native form")
    counts = np.diff(stored.integer_vectors("Interpolant::offset")[-1]).tolist()
    grid, values = (stored.real_vectors(f"Interpolant::{name}")[-1] for name in ("grid", "values"))
    return _define(reader.builder, counts, [], grid, values, function.nnz_out(0)), "a native table"


def define_spline(builder: Builder, spline: Spline) -> Callee:
    """It takes the point, and the coefficients unless the spline has them."""
    values = np.zeros(0) if spline.coefficients is None else spline.coefficients
    counts = [len(knots) for knots in spline.knots]
    return _define(
        builder, counts, spline.degrees, np.concatenate(spline.knots), values, spline.outputs
    )


def _define(
    builder: Builder,
    counts: list[int],
    degrees: Sequence[int],
    grid: Reals,
    values: Reals,
    outputs: int,
) -> Callee:
    if math.prod(degree + 1 for degree in degrees or [1] * len(counts)) > _MOST_CORNERS:
        raise NotNativeError(f"one of its cells has more than {_MOST_CORNERS} coefficients")
    keep = native.Borrowed()
    table = native.Table(
        keep.ints(counts), keep.ints(degrees), keep.reals(grid), keep.reals(values), outputs
    )
    return builder.define("table", table, outputs=outputs)
