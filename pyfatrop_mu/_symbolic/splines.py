"""Replaces the B-splines that CasADi cannot differentiate twice.

It takes one off the degree each time, and a spline of degree -1 writes outside its memory.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._casadi.function_options import has_own_derivatives
from pyfatrop_mu._casadi.proof import UnreadError
from pyfatrop_mu._casadi.serialised import NotSerialisableError
from pyfatrop_mu._casadi.solvers import INTEGRATORS, ROOTFINDERS
from pyfatrop_mu._casadi.tables import Table, read_spline, spline_degrees_in
from pyfatrop_mu._symbolic.graphs import (
    apply_again,
    input_patterns,
    mapped,
    nodes_of,
    outputs_of,
    rebuild_mx,
    rebuild_sx,
)

_SAFE_DEGREE = 2
_DIFFERENCES = {
    **{f"enable_{mode}": False for mode in ("forward", "reverse", "jacobian")},
    "enable_fd": True,
    "fd_method": "smoothing",  # which does not straddle a knot
}


def with_safe_splines(function: ca.Function) -> ca.Function:
    """The function itself, unless there is a spline of degree 0 or 1 somewhere in it."""
    mender = _Mender()
    if not mender.is_unsafe(function):
        return function
    return ca.Function(function.name(), *mender.graph_of(function))


def _has_low_degree(function: ca.Function) -> bool:
    """Of its own splines. One that cannot be read may have any."""
    degrees: list[int] = []
    try:
        if function.class_name() == "MapSum":  # which does not always tell what it maps
            degrees = spline_degrees_in(function)
        elif function.is_a("MXFunction"):
            degrees = [min(read_spline(own).degrees) for own in nodes_of(function, ca.OP_BSPLINE)]
    except UnreadError:
        return True
    except NotSerialisableError:
        pass
    return min(degrees, default=_SAFE_DEGREE) < _SAFE_DEGREE


def _with_differences(function: ca.Function) -> ca.Function:
    """Keeps its first derivatives, which are safe, and takes the second ones from those."""
    inputs = [ca.MX.sym("input", pattern) for pattern in input_patterns(function)]
    options = {f"{mode}_options": _DIFFERENCES for mode in ("forward", "reverse", "jacobian")}
    return ca.Function("mended", inputs, function.call(inputs), options | _flags_of(function))


def _flags_of(function: ca.Function) -> dict[str, Any]:
    flags = {"is_diff_in": function.is_diff_in(), "is_diff_out": function.is_diff_out()}
    return flags | {"never_inline": True}  # so that SX can call it


def _callees_of(function: ca.Function) -> list[ca.Function]:
    """CasADi 3.7 does not find those of maps and solvers, and 3.8 adds a solver's derivatives."""
    if inner := mapped(function):
        return [inner[0]]
    if function.class_name() in (*INTEGRATORS, *ROOTFINDERS):
        return [function.oracle()]
    return list(function.find_functions(0))


class _Mender:
    def __init__(self) -> None:
        self._is_unsafe: dict[int, bool] = {}
        self._mended: dict[int, ca.Function] = {}

    def is_unsafe(self, function: ca.Function) -> bool:
        if hash(function) not in self._is_unsafe:
            self._is_unsafe[hash(function)] = _has_low_degree(function) or any(
                map(self.is_unsafe, _callees_of(function))
            )
        return self._is_unsafe[hash(function)]

    def graph_of(self, function: ca.Function) -> tuple[list[Any], list[Any]]:
        """The inputs and the mended outputs of an SX or MX function."""
        if function.is_a("SXFunction"):
            inputs = function.sx_in()
            return inputs, rebuild_sx(function, inputs, lambda f, given: self._mend(f).call(given))
        return function.mx_in(), rebuild_mx(outputs_of(function), self._rebuild)

    def _rebuild(self, node: ca.MX, operands: list[ca.MX]) -> list[ca.MX]:
        if node.is_call() and self.is_unsafe(node.which_function()):
            return list(self._mend(node.which_function()).call(operands))
        if node.op() != ca.OP_BSPLINE:
            return apply_again(node, operands)
        try:
            spline = read_spline(node)
        except UnreadError:
            symbols = [ca.MX.sym("operand", own.sparsity()) for own in operands]
            alone = ca.Function("spline", symbols, node.eval_mx(symbols))
            return list(_with_differences(alone).call(operands))
        is_safe = min(spline.degrees) >= _SAFE_DEGREE
        return apply_again(node, operands) if is_safe else [_evaluate(spline, *operands)]

    def _mend(self, function: ca.Function) -> ca.Function:
        if not self.is_unsafe(function):
            return function
        if hash(function) not in self._mended:
            self._mended[hash(function)] = self._rebuilt(function)
        return self._mended[hash(function)]

    def _rebuilt(self, function: ca.Function) -> ca.Function:
        inputs = [ca.MX.sym("input", pattern) for pattern in input_patterns(function)]
        is_graph = function.is_a("SXFunction") or function.is_a("MXFunction")
        if inner := mapped(function):
            outputs = self._mend(inner[0]).map(inner[1]).call(inputs)
        elif function.class_name() == "BSplineInterpolant":
            outputs = self._mend(_callees_of(function)[0]).call(inputs)
        elif is_graph and not has_own_derivatives(function):
            inputs, outputs = self.graph_of(function)
        else:  # an integrator, say, cannot be built again
            return _with_differences(function)
        return ca.Function("mended", inputs, outputs, _flags_of(function))


def _evaluate(spline: Table, point: ca.MX, coefficients: Any = None) -> ca.MX:
    """The spline in plain operations, from the coefficients of the cell that the point is in."""
    if coefficients is None:
        coefficients = ca.MX(ca.DM(spline.values))
    outputs = stride = spline.outputs
    corner, in_cell, weights = ca.MX(0), np.arange(outputs), ca.MX(1)
    for axis, (knots, degree) in enumerate(zip(spline.knots, spline.degrees, strict=True)):
        first, basis = _basis(knots, degree, point[axis])
        corner += stride * first
        in_cell = np.add.outer(stride * np.arange(degree + 1), in_cell).ravel()
        weights = ca.vertcat(*(value * weights for value in basis))
        stride *= len(knots) - degree - 1
    chosen = ca.vec(ca.densify(coefficients)).nz[corner + ca.DM(in_cell)]
    return ca.mtimes(ca.reshape(chosen, outputs, weights.numel()), weights)


def _basis(knots: Reals, degree: int, x: ca.MX) -> tuple[ca.MX, list[ca.MX]]:
    """The index of the first basis function that is not zero at x, and the values from there on."""
    first = ca.low(ca.MX(ca.DM(knots[degree : len(knots) - degree])), x)
    near = ca.MX(ca.DM(knots)).nz[first + ca.DM(np.arange(2 * degree + 2))]
    is_inside = (x >= knots[0]) * (x <= knots[-1])  # CasADi's splines are zero outside their knots
    return first, _basis_values(ca.vertsplit(near), x, is_inside)


def _basis_values(near: list[Any], x: Any, total: Any) -> list[Any]:
    """By the Cox-de Boor recursion, from the 2 (degree + 1) knots around x. They sum to `total`."""
    values, degree = [total], len(near) // 2 - 1
    for level in range(1, degree + 1):
        raised = [0]
        for i, value in enumerate(values):
            left, right = near[degree + 1 + i - level], near[degree + 1 + i]
            share = ca.if_else(right > left, value / (right - left), 0)
            raised[i] += (right - x) * share
            raised.append((x - left) * share)
        values = raised
    return values
