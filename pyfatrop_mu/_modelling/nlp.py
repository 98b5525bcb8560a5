"""A plain CasADi NLP as a problem. Its stages are found from its sparsity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals, as_reals, as_vector, require_finite
from pyfatrop_mu._solver.options import unknown_name
from pyfatrop_mu._solver.problem import Description, Problem
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block, column, make_function
from pyfatrop_mu._symbolic.formulate import formulate

_FIELDS = ("x", "p", "f", "g")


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
        variables, parameters = self._function.nnz_in(0), self._function.nnz_in(1)
        rows = self._function.nnz_out(0) - 1
        self._description = Description(
            rows,
            require_finite(self._read("x0", x0, "x", 0.0), "x0").copy(),
            self._read_bounds(lbx, ubx, lbg, ubg),
            require_finite(self._read("p", p, "p", 0.0), "p").copy(),
            {"x": Series(rows + np.arange(variables)), "g": Series(np.arange(rows))},
            {"p": Series(np.arange(parameters))},
        )

    def _read(self, name: str, value: Any, like: str, default: float) -> Reals:
        """Like CasADi, takes an empty argument as the default, and a matrix column by column."""
        shape = self._shapes[like]
        size = shape[0] * shape[1]
        array = None if value is None else as_reals(value, name)
        if array is None or array.size == 0:
            return np.full(size, default)
        return array.ravel("F") if array.shape == shape else as_vector(array, size, name)

    def _read_bounds(self, lbx: Any, ubx: Any, lbg: Any, ubg: Any) -> Reals:
        lower = self._read("lbg", lbg, "g", -np.inf), self._read("lbx", lbx, "x", -np.inf)
        upper = self._read("ubg", ubg, "g", np.inf), self._read("ubx", ubx, "x", np.inf)
        return np.concatenate([*lower, *upper]).reshape(2, -1)

    def _as_casadi(self) -> tuple[dict[str, Any], dict[str, Reals]]:
        """The dict and the arguments for casadi.nlpsol."""
        function, description = self._function, self._description
        x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        outputs = function.call([x, p], True, False)[0]
        (lbg, ubg), (lbx, ubx) = np.split(description.bounds, [description.rows], axis=1)
        arguments = {"x0": description.guess, "p": description.parameters}
        arguments |= {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        return {"x": x, "p": p, "f": outputs[-1], "g": outputs[:-1, :]}, arguments

    def _formulate(self, *, compile: bool) -> SparseNlp:
        variables, parameters = self._function.nnz_in(0), self._function.nnz_in(1)
        rows = self._description.rows
        places = np.arange(variables), np.arange(parameters), np.r_[np.arange(rows), OBJECTIVE]
        block = Block(self._function, *(index[None] for index in places))
        return formulate([block], variables, rows, parameters, compile=compile)


def _as_function(nlp: Any) -> tuple[ca.Function, dict[str, tuple[int, int]]]:
    """(x, p) -> (g, f), and the shapes that the user gave x, p and g."""
    if isinstance(nlp, ca.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        symbols = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        nlp = dict(zip(_FIELDS, [*symbols, *nlp.call(symbols)], strict=True))
    if not isinstance(nlp, Mapping):
        raise TypeError(f"the NLP must be a dict with keys x, f, g and p, got {type(nlp).__name__}")
    for key in nlp.keys() - _FIELDS:
        raise unknown_name("key of the NLP", key, _FIELDS)
    fields: dict[str, Any] = {
        key: getattr(value, "cat", value) for key, value in nlp.items()
    }  # casadi.tools structs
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
