"""A plain CasADi NLP as a problem. Its stages are found from its sparsity."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals, as_reals, as_vector, require_finite
from pyfatrop_mu._solver.options import Options, unknown_name
from pyfatrop_mu._solver.problem import Description, Problem
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block, column, make_function
from pyfatrop_mu._symbolic.formulate import formulate

ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0")
_FIELDS = ("x", "p", "f", "g")
_BOUNDS = (("lbg", -np.inf), ("lbx", -np.inf), ("ubg", np.inf), ("ubx", np.inf))


class Nlp(Problem):
    """minimise f(x, p) with lbg <= g(x, p) <= ubg and lbx <= x <= ubx.

    `nlp` is the dict that `casadi.nlpsol` takes, and the keywords are its solver's arguments. In a
    result, the names are "x" and "g".
    """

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
        self._function, self._shapes = _as_function(nlp)
        arguments = {"x0": x0, "p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        self._description = self._describe(arguments)

    def _describe(self, arguments: Mapping[str, Any]) -> Description:
        variables, parameters = self._function.nnz_in(0), self._function.nnz_in(1)
        rows = self._function.nnz_out(0) - 1
        return Description(
            rows,
            self._read_finite(arguments, "x0", "x").copy(),
            self._read_bounds(arguments),
            self._read_finite(arguments, "p", "p").copy(),
            {"x": Series(rows + np.arange(variables)), "g": Series(np.arange(rows))},
            {"p": Series(np.arange(parameters))},
        )

    def _read(self, arguments: Mapping[str, Any], name: str, like: str, default: float) -> Reals:
        """Like CasADi, takes an empty argument as the default, and a matrix column by column."""
        shape, value = self._shapes[like], arguments.get(name)
        size = shape[0] * shape[1]
        array = None if value is None else as_reals(value, name)
        if array is None or array.size == 0:
            return np.full(size, default)
        return array.ravel("F") if array.shape == shape else as_vector(array, size, name)

    def _read_finite(self, arguments: Mapping[str, Any], name: str, like: str) -> Reals:
        return require_finite(self._read(arguments, name, like, 0.0), name)

    def _read_bounds(self, arguments: Mapping[str, Any]) -> Reals:
        parts = [self._read(arguments, name, name[-1], default) for name, default in _BOUNDS]
        return np.concatenate(parts).reshape(2, -1)

    def _with_arguments(self, arguments: Mapping[str, Any]) -> Nlp:
        """The same functions, with these arguments of a solver call as their numbers."""
        check_argument_names(arguments)
        other = copy.copy(self)
        other._description = self._describe(arguments)
        return other

    def _blocks(self) -> list[Block]:
        variables, rows, parameters = self._description.sizes
        places = np.arange(variables), np.arange(parameters), np.r_[np.arange(rows), OBJECTIVE]
        return [Block(self._function, *(index[None] for index in places))]

    def _formulate(self, options: Options) -> SparseNlp:
        return formulate(self._blocks(), *self._description.sizes, options)


def check_argument_names(arguments: Mapping[str, Any]) -> None:
    for name in arguments.keys() - ARGUMENTS:
        raise unknown_name("argument", name, ARGUMENTS)


def _as_function(nlp: Any) -> tuple[ca.Function, dict[str, tuple[int, int]]]:
    """(x, p) -> (g, f), and the shapes that the user gave x, p and g."""
    if isinstance(nlp, ca.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        nlp = dict(zip(_FIELDS, [*symbols, *nlp.call(symbols)], strict=True))
    if not isinstance(nlp, Mapping):
        raise TypeError(f"the NLP must be a dict with keys x, f, g and p, got {type(nlp).__name__}")
    for key in nlp.keys() - _FIELDS:
        raise unknown_name("key of the NLP", key, _FIELDS)
    # The structs of casadi.tools keep their symbols in `cat`.
    fields: dict[str, Any] = {key: getattr(value, "cat", value) for key, value in nlp.items()}
    kind = type(fields.get("x"))
    if kind not in (ca.SX, ca.MX) or fields["x"].numel() == 0:
        raise TypeError(f"nlp['x'] must be SX or MX symbols, got {fields.get('x')!r:.80}")
    x, p, f, g = (column(fields.get(key), kind) for key in _FIELDS)
    if f.numel() > 1:
        raise ValueError(f"nlp['f'] must be a scalar, got {f.numel()} entries")
    function = make_function("the NLP", x, p, ca.vertcat(g, f if f.numel() else 0))
    given = {"x": x, "p": p, "g": g}
    return function, {
        key: fields[key].shape if isinstance(fields.get(key), kind) else value.shape
        for key, value in given.items()
    }
