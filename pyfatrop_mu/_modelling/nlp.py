"""A plain CasADi NLP as a problem. Its stages are found from its sparsity."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._modelling.arguments import (
    ArgumentReader,
    SparseSeries,
    check_argument_names,
)
from pyfatrop_mu._solver.options import Options, unknown_name
from pyfatrop_mu._solver.problem import Description, Problem
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._symbolic.block import (
    OBJECTIVE,
    Block,
    column,
    make_function,
    sparse_column,
    without_struct,
)
from pyfatrop_mu._symbolic.formulate import formulate
from pyfatrop_mu._symbolic.given import Given, in_library

_FIELDS = ("x", "p", "f", "g")


class Nlp(Problem):
    """minimise f(x, p) with lbg <= g(x, p) <= ubg and lbx <= x <= ubx.

    In a result, the names are "x" and "g".

    Args:
        nlp: the dict that `casadi.nlpsol` takes.
        x0: the guess, by default zero.
        p: the parameters' values.
        lbx, ubx: the bounds of x, by default none.
        lbg, ubg: the bounds of g, by default none.
    """

    _sparse_parameters: SparseSeries | None = None
    _given: Given | None = None

    def __init__(
        self,
        nlp: Any,
        *,
        x0: Any = None,
        p: Any = None,
        lbx: Any = None,
        ubx: Any = None,
        lbg: Any = None,
        ubg: Any = None,
    ) -> None:
        self._function, self._shapes, pattern = _as_function(nlp)
        if not pattern.is_dense():
            self._sparse_parameters = SparseSeries(
                np.arange(pattern.nnz()),
                matrix_shape=self._shapes["p"],
                entries=np.array(pattern.find(), np.int64),
            )
        arguments = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self._description = self._describe(arguments)
        if isinstance(nlp, ca.Function) and (compiled := in_library(nlp)):
            self._given = compiled

    def _describe(self, arguments: Mapping[str, Any]) -> Description:
        variables, parameters = self._function.nnz_in(0), self._function.nnz_in(1)
        rows = self._function.nnz_out(0) - 1
        return Description(
            rows,
            self._reader.finite(arguments, "x0").copy(),
            self._reader.bounds(arguments),
            self._reader.parameters(arguments).copy(),
            {"x": Series(rows + np.arange(variables)), "g": Series(np.arange(rows))},
            {"p": self._sparse_parameters or Series(np.arange(parameters))},
        )

    @property
    def _reader(self) -> ArgumentReader:
        return ArgumentReader(self._shapes, self._sparse_parameters)

    def _with_arguments(self, arguments: Mapping[str, Any]) -> Nlp:
        check_argument_names(arguments)
        other: Nlp = copy.copy(self)
        other._description = self._describe(arguments)
        return other

    def _blocks(self) -> list[Block]:
        variables, rows, parameters = self._description.sizes
        places = np.arange(variables), np.arange(parameters), np.r_[np.arange(rows), OBJECTIVE]
        return [Block(self._function, *(index[None] for index in places))]

    def _casadi_patterns(self) -> dict[str, list[int]]:
        """As nlpsol has them: a row stays a row, and only p may be a matrix."""
        patterns = {}
        for key, (rows, cols) in self._shapes.items():
            is_kept = key == "p" or rows == 1
            patterns[key] = [rows, cols, 1] if is_kept else [rows * cols, 1, 1]
        if sparse := self._sparse_parameters:
            pattern = ca.Sparsity.nonzeros(*self._shapes["p"], sparse.entries.tolist())
            patterns["p"] = [*pattern.shape, *pattern.colind(), *pattern.row()]
        return patterns

    def _formulate(self, options: Options) -> SparseNlp:
        return formulate(
            self._blocks(), *self._description.sizes, options, may_lift=True, given=self._given
        )


def reader_of(nlp: Nlp) -> ArgumentReader:
    return nlp._reader  # noqa: SLF001


def with_arguments(nlp: Nlp, arguments: Mapping[str, Any]) -> Nlp:
    """The same functions, with these arguments of a solver call as their numbers."""
    return nlp._with_arguments(arguments)  # noqa: SLF001


def with_derivatives(nlp: Nlp, given: Given) -> tuple[Nlp, Given]:
    """The NLP with these too, and all that it then has."""
    every = {**(nlp._given or {}), **given}  # noqa: SLF001
    if given:
        nlp = copy.copy(nlp)
        nlp._given = every  # noqa: SLF001
    return nlp, every


def _as_function(nlp: Any) -> tuple[ca.Function, dict[str, tuple[int, int]], ca.Sparsity]:
    """(x, p) -> (g, f), the shapes that the user gave x, p and g, and p's pattern as a column."""
    if isinstance(nlp, ca.Function):
        nlp = _fields_of(nlp)
    if not isinstance(nlp, Mapping):
        raise TypeError(f"the NLP must be a dict with keys x, f, g and p, got {type(nlp).__name__}")
    for key in nlp.keys() - _FIELDS:
        raise unknown_name("key of the NLP", key, _FIELDS)
    fields: dict[str, Any] = {key: without_struct(value) for key, value in nlp.items()}
    kind = type(fields.get("x"))
    if kind is ca.DM and fields["x"].is_empty():  # what stacking no symbols gives
        kind = ca.SX if ca.SX in map(type, fields.values()) else ca.MX
        fields["x"] = kind(0, 1)
    if kind not in (ca.SX, ca.MX):
        raise TypeError(f"nlp['x'] must be SX or MX symbols, got {fields.get('x')!r:.80}")
    if not fields["x"].is_dense():
        raise ValueError(
            f"nlp['x'] must be dense, got {fields['x'].dim(True)}; pass its nonzeros, x.nz[:]"
        )
    x, f, g = (column(fields.get(key), kind) for key in "xfg")
    p = sparse_column(fields.get("p"), kind)
    if f.numel() > 1:
        raise ValueError(f"nlp['f'] must be a scalar, got {f.numel()} entries")
    function = make_function("the NLP", x, p, ca.vertcat(g, f if f.numel() else 0))
    given = {"x": x, "p": p, "g": g}
    shapes = {
        key: fields[key].shape if isinstance(fields.get(key), kind) else value.shape
        for key, value in given.items()
    }
    return function, shapes, p.sparsity()


def _fields_of(nlp: ca.Function) -> dict[str, Any]:
    roles = [*_roles(nlp, nlp.name_in(), ["x", "p"]), *_roles(nlp, nlp.name_out(), ["f", "g"])]
    symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
    return dict(zip(roles, [*symbols, *nlp.call(symbols)], strict=True))


def _roles(nlp: ca.Function, names: list[str], usual: list[str]) -> list[str]:
    """A name decides where it can, and the usual order does elsewhere."""
    if len(names) != len(usual) and not (names and set(names) <= set(usual)):
        raise TypeError(f"the NLP must be a dict, or a Function (x, p) -> (f, g), got {nlp!s:.120}")
    spare = (role for role in usual if role not in names)
    return [name if name in usual else next(spare) for name in names]
