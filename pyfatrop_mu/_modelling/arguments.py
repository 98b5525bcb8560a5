"""Reads the arguments of a solver call as a CasADi function does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, as_reals, as_vector, require_finite, require_no_nan
from pyfatrop_mu._solver.options import unknown_name
from pyfatrop_mu._solver.series import Series

# Each argument has the shape of x, p or g.
SHAPED_LIKE = {
    "x0": "x",
    "p": "p",
    "lbx": "x",
    "ubx": "x",
    "lbg": "g",
    "ubg": "g",
    "lam_x0": "x",
    "lam_g0": "g",
}
ARGUMENTS = tuple(SHAPED_LIKE)
_BOUNDS = (("lbg", -np.inf), ("lbx", -np.inf), ("ubg", np.inf), ("ubx", np.inf))
Shape = tuple[int, int]


def check_argument_names(arguments: Mapping[str, Any]) -> None:
    for name in arguments.keys() - ARGUMENTS:
        raise unknown_name("argument", name, ARGUMENTS)


def read_matrix(value: Any, shape: Shape, name: str) -> Reals:
    """Column by column. An empty value is zeros, and one with fewer columns is repeated."""
    array, (rows, cols) = as_reals(value, name), shape
    if array.size == 0:
        return np.zeros(rows * cols)
    if array.ndim in (1, 2) and len(array) == rows and cols % (array.size // rows) == 0:
        flat = array.ravel("F")
        return flat if array.size == rows * cols else np.tile(flat, rows * cols // array.size)
    return as_vector(array, rows * cols, name)


@dataclass(frozen=True, kw_only=True)
class MatrixSeries(Series):
    """The entries of a matrix, column by column."""

    matrix_shape: Shape

    def flatten(self, value: Any, name: str) -> Reals:
        array = as_reals(value, name)
        return (
            array
            if array.shape == self.index.shape
            else read_matrix(array, self.matrix_shape, name)
        )


@dataclass(frozen=True, kw_only=True)
class SparseSeries(Series):
    """The nonzeros of a sparse matrix. It takes these, or a matrix whose other entries it drops."""

    matrix_shape: Shape
    entries: Ints  # counted column by column

    def flatten(self, value: Any, name: str) -> Reals:
        array = as_reals(value, name)
        is_column = array.ndim > 0 and array.size == len(array) == len(self.entries)
        if is_column and len(array) != self.matrix_shape[0]:
            return array.ravel()
        return read_matrix(array, self.matrix_shape, name)[self.entries]


@dataclass(frozen=True)
class ArgumentReader:
    """Turns the arguments of a call into flat vectors, for one NLP."""

    shapes: Mapping[str, Shape]  # that the user gave x, p and g
    sparse_parameters: SparseSeries | None

    def finite(self, arguments: Mapping[str, Any], name: str) -> Reals:
        return require_finite(self._read(arguments, name), name)

    def parameters(self, arguments: Mapping[str, Any]) -> Reals:
        if self.sparse_parameters is None:
            return require_no_nan(self._read(arguments, "p"), "p")
        given = arguments.get("p")
        return require_no_nan(
            self.sparse_parameters.flatten(0 if given is None else given, "p"), "p"
        )

    def bounds(self, arguments: Mapping[str, Any]) -> Reals:
        parts = [self._read(arguments, name, default) for name, default in _BOUNDS]
        return np.concatenate(parts).reshape(2, -1)

    def changed_bounds(self, arguments: Mapping[str, Any], before: Reals) -> Reals:
        """Those that the arguments leave out stay."""
        if all(arguments.get(name) is None for name, _ in _BOUNDS):
            return before
        rows = self.shapes["g"][0] * self.shapes["g"][1]
        kept = (part for side in before for part in (side[:rows], side[rows:]))
        parts = [
            old if arguments.get(name) is None else self._read(arguments, name)
            for (name, _), old in zip(_BOUNDS, kept, strict=True)
        ]
        return np.concatenate(parts).reshape(2, -1)

    def _read(self, arguments: Mapping[str, Any], name: str, default: float = 0.0) -> Reals:
        shape, value = self.shapes[SHAPED_LIKE[name]], arguments.get(name)
        if value is None:
            return np.full(shape[0] * shape[1], default)
        return read_matrix(value, shape, name)


def split_calls(arguments: Mapping[str, Any], shapes: Mapping[str, Shape]) -> list[dict[str, Any]]:
    """Arguments that hold several values side by side ask for a solve with each."""
    several = {}
    for name, value in arguments.items():
        given: tuple[int, ...] = getattr(value, "shape", ())
        rows, cols = shapes[SHAPED_LIKE[name]]
        if len(given) == 2 and given[0] == rows and given[1] > cols > 0 == given[1] % cols:
            several[name] = np.hsplit(as_reals(value, name), given[1] // cols)
    count = max(map(len, several.values()), default=1)
    if any(count % len(values) for values in several.values()):
        counts = ", ".join(f"{len(values)} for {name}" for name, values in several.items())
        raise ValueError(f"give each argument one value, or one for each solve; got {counts}")
    return [
        {**arguments, **{name: values[i % len(values)] for name, values in several.items()}}
        for i in range(count)
    ]
