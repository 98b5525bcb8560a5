"""The parts of a native model that CasADi evaluates, one instance at a time."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._binding.library import FOREIGN
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._structure.sparse_nlp import Call
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.derivatives import lower_hessian
from pyfatrop_mu._symbolic.graphs import as_matrices, input_patterns, nonzeros, output_patterns
from pyfatrop_mu._symbolic.splines import with_safe_splines

# From a part's name and its function, to the function that is evaluated in its place.
Substitute = Callable[[str, ca.Function], ca.Function]


class ForeignParts:
    """Answers the builder's questions; see pfm_builder_answer."""

    def __init__(self, substitute: Substitute | None = None) -> None:
        self._substitute = substitute
        self._functions: dict[int, ca.Function] = {}
        self.routines: list[ca.Function | None] = []

    def add(self, callee: int, function: ca.Function, name: str) -> None:
        self._functions[callee] = self._substitute(name, function) if self._substitute else function

    def derive(self, callee: int, order: int, flags: Ints) -> tuple[Ints, Ints] | None:
        function = self._functions[callee]
        count = function.nnz_in()
        active, others = np.flatnonzero(flags[:count]), np.flatnonzero(flags[:count] == 0)
        x, rest, weights = (
            ca.MX.sym("a", own) for own in (len(active), len(others), len(flags) - count)
        )
        given = _pick(ca.vertcat(x, rest), np.argsort(np.r_[active, others]))
        arguments = as_matrices(given, input_patterns(function)) if function.n_in() else []
        result = nonzeros(*(with_safe_splines(function) if order else function).call(arguments))
        pattern = active[:0], active[:0]
        self.routines.append(None)
        try:
            cached = _from_own_directions(function, arguments, active) if order else None
            if order == 1:
                result = _jacobian(result, x) if cached is None else cached
            elif order == 2:
                used = np.flatnonzero(flags[count:])
                seeds = _pick(weights, used)
                gradient = (
                    ca.gradient(ca.dot(seeds, _pick(result, used)), x)
                    if cached is None
                    else cached[used.tolist(), :].T @ seeds
                )
                result = lower_hessian(gradient, x)
            inner = ca.Function("foreign", [x, rest, weights], [nonzeros(result)])
        except RuntimeError as error:
            pass_on_interrupt(error)
            if order < 2:
                raise
            return None
        if order:
            row, col = entries_of(result.sparsity())
            pattern = active[row] if order == 2 else row, active[col]
        flat = ca.MX.sym("flat", len(flags))
        parts = [_pick(flat, own) for own in (active, others, np.arange(count, len(flags)))]
        self.routines[-1] = ca.Function("foreign", [flat], inner.call(parts, True, False))
        return pattern

    def calls(self, exchange: int) -> list[Call]:
        return [
            Call(own, event, [exchange + 1], exchange + 1 + own.nnz_in(), exchange)
            for event, own in enumerate(self.routines, FOREIGN)
            if own is not None
        ]


def _pick(column: ca.MX, entries: Ints) -> ca.MX:
    return ca.vec(column[entries.tolist()]) if len(entries) else ca.MX(0, 1)


def _from_own_directions(
    function: ca.Function, arguments: list[ca.MX], active: Ints
) -> ca.MX | None:
    """The Jacobian from a directional derivative in its `cache`, which CasADi often passes over."""
    cache, name = function.cache(), function.name()
    if function.class_name() not in ("SXFunction", "MXFunction") or f"jac_{name}" in cache:
        return None

    def along(derivative: ca.Function, patterns: list[ca.Sparsity], entry: int) -> ca.MX:
        seed = ca.MX(ca.DM(1.0 * (np.arange(sum(own.nnz() for own in patterns)) == entry)))
        given = [*arguments, *function.call(arguments), *as_matrices(seed, patterns)]
        like = output_patterns(function) if patterns is inputs else inputs
        return nonzeros(*map(ca.project, derivative.call(given), like))

    inputs, outputs = input_patterns(function), output_patterns(function)
    if (reverse := cache.get(f"adj1_{name}")) is not None:
        return ca.hcat(
            [_pick(along(reverse, outputs, i), active) for i in range(function.nnz_out())]
        ).T
    if (forward := cache.get(f"fwd1_{name}")) is not None:
        return ca.hcat([along(forward, inputs, j) for j in active])
    return None


def _jacobian(outputs: ca.MX, x: ca.MX) -> ca.MX:
    """One output gets a reverse sweep, as the objective does in casadi.nlpsol."""
    if outputs.numel() == 1 and ca.jacobian_sparsity(outputs, x).nnz() > 1:
        try:
            return ca.gradient(outputs, x).T
        except RuntimeError as error:  # it has forward derivatives only
            pass_on_interrupt(error)
    return ca.jacobian(outputs, x)
