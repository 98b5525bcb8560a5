"""Proves entries of a Jacobian constant, on a graph that CasADi evaluates.

An entry is constant if every path to it goes through sums and constant factors alone. That it seems
to depend on nothing is not enough: CasADi's dependency tests miss an index or a table.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from pyfatrop_mu._arrays import Ints, Reals, starts_of
from pyfatrop_mu._casadi.function_options import has_own_derivatives, is_differentiable
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.derivatives import jacobian_of, numbers_among
from pyfatrop_mu._symbolic.graphs import (
    SUMMING,
    WATCHING,
    apply_again,
    as_matrices,
    input_patterns,
    mapped,
    nonzeros,
    operation_codes,
    output_patterns,
    outputs_of,
    rebuild_mx,
    results_of,
)

_PRODUCTS = operation_codes("MUL MTIMES DOT KRON")
_FIXED_DEPTH = 3  # CasADi folds most constant expressions itself


class _Parts(NamedTuple):
    """A Jacobian is `constant`, plus something unknown wherever `other` has an entry."""

    constant: Any
    other: Any


def constant_derivatives(outputs: ca.MX, x: ca.MX, p: ca.MX, row: Ints, col: Ints) -> Reals:
    """These entries of the Jacobian by x if they are constant, and otherwise NaN."""
    constant, other = _Analysis().of_graph(outputs, x, p)
    numbers, varies = (np.asarray(part[row, col]).ravel() for part in (constant, other))
    return np.where((varies != 0) | (numbers == 0), np.nan, numbers)


def _as_scipy(pattern: ca.Sparsity, values: Any = 1.0) -> Any:
    entries = np.broadcast_to(values, pattern.nnz()), entries_of(pattern)
    return sparse.csr_matrix(entries, pattern.shape)


def _split(pattern: ca.Sparsity, numbers: Reals, other: Any = 0) -> _Parts:
    is_number = np.isfinite(numbers)
    constant = _as_scipy(pattern, np.where(is_number, numbers, 0.0))
    parts = _Parts(constant, _as_scipy(pattern, 1.0 * ~is_number) + other)
    for part in parts:
        part.eliminate_zeros()
    return parts


def _is_fixed(node: ca.MX, depth: int = _FIXED_DEPTH) -> bool:
    if node.is_constant() or node.is_symbolic() or node.op() not in SUMMING or not depth:
        return bool(node.is_constant())
    return all(_is_fixed(node.dep(i), depth - 1) for i in range(node.n_dep()))


def _is_linear(node: ca.MX) -> bool:
    operation = node.op()
    if operation in _PRODUCTS:  # the factors are the last two operands
        count = node.n_dep()
        return _is_fixed(node.dep(count - 2)) or _is_fixed(node.dep(count - 1))
    if operation == ca.OP_DIV:
        return _is_fixed(node.dep(1))
    return operation in SUMMING or operation in WATCHING


def _whole_rows(outputs: ca.MX) -> set[int]:
    """The nodes that reach the outputs with nothing added to them."""
    found, pending = set(), [outputs]
    while pending:
        node = pending.pop()
        if hash(node) not in found:
            found.add(hash(node))
            if node.is_output() or (node.op() not in (ca.OP_ADD, ca.OP_SUB) and _is_linear(node)):
                pending += map(node.dep, range(node.n_dep()))
    return found


class _Analysis:
    def __init__(self) -> None:
        self._callees: dict[int, tuple[ca.DM, ca.DM] | None] = {}

    def of_graph(self, outputs: ca.MX, x: ca.MX, p: ca.MX) -> _Parts:
        """Replaces the nearest nonlinear nodes by symbols, which leaves a linear graph."""
        symbols, meanings, whole_rows = [ca.MX(0, 1)], [ca.MX(0, 1)], _whole_rows(outputs)

        def stand_in(meaning: ca.MX) -> ca.MX:
            meanings.append(meaning)
            symbols.append(ca.MX.sym("nonlinear", meaning.sparsity()))
            return symbols[-1]

        def is_worth_opening(call: ca.MX) -> bool:
            """In F(x, u) - x_next, the entry that matters is outside the call."""
            parts = self._of_callee(call.which_function())
            return parts is not None and (not parts[1].nnz() or hash(call) in whole_rows)

        def cut(node: ca.MX) -> list[ca.MX] | None:
            if is_worth_opening(node) if node.is_call() else _is_linear(node):
                return None
            return list(map(stand_in, results_of(node)))

        def rebuild(node: ca.MX, operands: list[ca.MX]) -> list[ca.MX]:
            if node.is_call() and (parts := self._of_callee(callee := node.which_function())):
                given = nonzeros(*(node.dep(i) for i in range(node.n_dep())))
                rest = stand_in(ca.densify(ca.mtimes(parts[1], given)))
                results = ca.densify(ca.mtimes(parts[0], nonzeros(*operands))) + rest
                return as_matrices(results, output_patterns(callee))
            return operands[:1] if node.op() in WATCHING else apply_again(node, operands)

        linear = rebuild_mx([outputs], rebuild, cut)[0]
        stand_ins = nonzeros(*symbols)
        reaches = _as_scipy(ca.jacobian_sparsity(linear, stand_ins))
        other = reaches @ _as_scipy(ca.jacobian_sparsity(nonzeros(*meanings), x))
        pattern = ca.jacobian_sparsity(linear, x)
        if not pattern.nnz():
            return _split(pattern, np.zeros(0), other)
        factors = ca.Function("factors", [x, p, stand_ins], [jacobian_of(linear, x, pattern)])
        return _split(pattern, np.array(factors(0, 0, 0).nonzeros()), other)

    def _of_callee(self, function: ca.Function) -> tuple[ca.DM, ca.DM] | None:
        """None unless something in it is linear."""
        if hash(function) not in self._callees:
            parts = self._of_function(function)
            self._callees[hash(function)] = (
                (ca.DM(parts.constant.tocsc()), ca.DM(parts.other.tocsc()))
                if parts and parts.constant.nnz
                else None
            )
        return self._callees[hash(function)]

    def _of_function(self, function: ca.Function) -> _Parts | None:
        """Of all its outputs' nonzeros by all its inputs'."""
        if not is_differentiable(function) or not function.nnz_in() or not function.nnz_out():
            return None
        if inner := mapped(function):
            parts = self._of_function(inner[0])
            return parts and _repeat(parts, *inner)
        is_scalar = function.is_a("SXFunction")
        if not (is_scalar or function.is_a("MXFunction")) or has_own_derivatives(function):
            return None
        if not is_scalar:
            inputs = nonzeros(*function.mx_in())
            return self.of_graph(nonzeros(*outputs_of(function)), inputs, ca.MX(0, 1))
        inputs = function.sx_in()
        jacobian = ca.jacobian(nonzeros(*function.call(inputs)), nonzeros(*inputs))
        return _split(jacobian.sparsity(), numbers_among(jacobian))


def _repeat(parts: _Parts, function: ca.Function, count: int) -> _Parts:
    """In a map, each input and output holds the entries of all the calls."""

    def order(patterns: list[ca.Sparsity]) -> Ints:
        starts = starts_of(np.array([pattern.nnz() for pattern in patterns]))
        by_call = np.arange(count * starts[-1]).reshape(count, -1)
        return np.concatenate([own.ravel() for own in np.split(by_call, starts[1:-1], axis=1)])

    rows, cols = order(output_patterns(function)), order(input_patterns(function))
    return _Parts(*(sparse.kron(sparse.eye(count), part, "csr")[rows][:, cols] for part in parts))
