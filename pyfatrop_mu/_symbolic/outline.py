"""A scalar function that shows everything which a function's values depend on.

CasADi's dependency tests follow derivatives, so they miss an index, a table or a `stop_diff`. In an
outline, whatever has no plain scalar form is a step function of all its operands.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

from pyfatrop_mu._casadi.function_options import has_own_derivatives
from pyfatrop_mu._symbolic.graphs import (
    SUMMING,
    WATCHING,
    apply_again,
    mapped,
    nonzeros,
    operation_codes,
    output_patterns,
    outputs_of,
    rebuild_mx,
    rebuild_sx,
    results_of,
)

_EXPANDABLE = SUMMING | operation_codes("MTIMES DOT BILIN RANK1 KRON")


def outline(function: ca.Function) -> ca.Function:
    """Its values mean nothing, and it may have one more input than the function."""
    if function.is_a("SXFunction") and not function.find_functions(0):
        return function
    return _Outliner().of(function)


def _step(unknown: Any, operands: list[Any], pattern: ca.Sparsity) -> Any:
    """`unknown` keeps CasADi from computing a step of constants, and simplifying with it."""
    return type(unknown)(pattern, ca.floor(ca.sum1(nonzeros(unknown, *operands))))


def _with_steps(unknown: Any, matrices: list[Any], are_smooth: list[bool]) -> list[Any]:
    return [
        own if is_smooth else ca.project(ca.floor(own + unknown), own.sparsity())
        for own, is_smooth in zip(matrices, are_smooth, strict=True)
    ]


class _Outliner:
    def __init__(self) -> None:
        self._callees: dict[int, ca.Function | None] = {}

    def of(self, function: ca.Function) -> ca.Function:
        if function.is_a("SXFunction"):
            inputs, unknown = function.sx_in(), ca.SX.sym("unknown")
            outputs = rebuild_sx(function, inputs, lambda f, given: self._call(f, given, unknown))
            return ca.Function("outline", [*inputs, unknown], outputs)
        unknown = ca.MX.sym("unknown")

        def rebuild(node: ca.MX, operands: list[ca.MX]) -> list[ca.MX]:
            if node.is_call():
                return self._call(node.which_function(), operands, unknown)
            if node.op() in WATCHING:
                return [operands[0] + _step(unknown, operands[1:], node.sparsity())]
            if node.is_unary() or node.is_binary() or node.op() in _EXPANDABLE:
                return apply_again(node, operands)
            return [_step(unknown, operands, own.sparsity()) for own in results_of(node)]

        outputs = rebuild_mx(outputs_of(function), rebuild)
        return ca.Function("outline", [*function.mx_in(), unknown], outputs).expand()

    def _of_callee(self, function: ca.Function) -> ca.Function | None:
        if hash(function) not in self._callees:
            found = None
            if inner := mapped(function):
                found = self._of_callee(inner[0])
                found = found and found.map(inner[1])
            elif function.is_a("SXFunction") or function.is_a("MXFunction"):
                found = None if has_own_derivatives(function) else self.of(function)
            self._callees[hash(function)] = found
        return self._callees[hash(function)]

    def _call(self, function: ca.Function, operands: list[Any], unknown: Any) -> list[Any]:
        if (inner := self._of_callee(function)) is None:
            return [_step(unknown, operands, own) for own in output_patterns(function)]
        results = inner.call([*_with_steps(unknown, operands, function.is_diff_in()), unknown])
        return _with_steps(unknown, results, function.is_diff_out())
