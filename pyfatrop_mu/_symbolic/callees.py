"""The functions that stay calls in a graph, and are written out once for each form of element."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._structure.sparse_nlp import MemoryPlan
from pyfatrop_mu._symbolic.expansion import has_own_derivatives, is_differentiable
from pyfatrop_mu._symbolic.graphs import (
    as_matrices,
    input_patterns,
    nonzeros,
    operations_of,
    output_patterns,
    rebuild_sx,
)
from pyfatrop_mu._symbolic.tables import as_operations, fetch
from pyfatrop_mu._symbolic.tape import UnsupportedGraphError, require_native


class Callees:
    """Each is kept as a function of its arguments' nonzeros and of a zero.

    That zero is a symbol, or else CasADi would take a fetch from a constant place for a constant.
    """

    def __init__(self, plan: MemoryPlan) -> None:
        self._plan = plan
        self._numbers: dict[int, int] = {}
        self._known: list[tuple[ca.Function, ca.Function]] = []  # as given, and as operations
        self._kept: dict[int, tuple[ca.Function, ca.Function]] = {}  # as called, and as expanded

    def keep(self, expanded: ca.Function) -> ca.Function:
        """The same function, which now stays a call in an SX graph."""
        inputs = expanded.sx_in()
        kept = ca.Function("kept", inputs, expanded.call(inputs), {"never_inline": True})
        self._kept[hash(kept)] = kept, expanded
        return kept

    def number_of(self, function: ca.Function) -> int:
        """Raises an UnsupportedGraphError if only CasADi can evaluate it."""
        if hash(function) not in self._numbers:
            self._known.append((function, self._write_out(function)))
            self._numbers[hash(function)] = len(self._known) - 1
        return self._numbers[hash(function)]

    def call(self, number: int, arguments: Any, zero: Any) -> Any:
        return self._known[number][1](arguments, zero)

    def _write_out(self, function: ca.Function) -> ca.Function:
        arguments, zero = ca.SX.sym("arguments", function.nnz_in()), ca.SX.sym("zero")

        def call(inner: ca.Function, given: list[Any]) -> list[Any]:
            results = self.call(self.number_of(inner), nonzeros(*given), zero)
            return as_matrices(results, output_patterns(inner))

        def store(values: Reals) -> Callable[[Any], Any]:
            origin = zero + int(self._plan.store(np.array(values))[0])
            return lambda index: fetch(origin + index)

        outputs: list[Any] | None = None
        if hash(function) in self._kept:
            expanded = self._kept[hash(function)][1]
            require_native(operations_of(expanded))
            given = as_matrices(arguments, input_patterns(function))
            has_calls = expanded.find_functions(0)
            outputs = rebuild_sx(expanded, given, call) if has_calls else expanded.call(given)
        elif function.class_name().endswith("Interpolant"):
            if is_differentiable(function) and not has_own_derivatives(function):
                outputs = as_operations(function, ca.vertsplit(arguments), store)
        if outputs is None:
            raise UnsupportedGraphError
        return ca.Function("callee", [arguments, zero], [nonzeros(*outputs)])
