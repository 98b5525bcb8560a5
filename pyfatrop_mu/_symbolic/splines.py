"""Replaces the B-splines that CasADi cannot differentiate twice.

It takes one off the degree each time, and a spline of degree -1 writes outside its memory.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._symbolic.function_options import has_own_derivatives
from pyfatrop_mu._symbolic.graphs import (
    INTEGRATORS,
    ROOTFINDERS,
    apply_again,
    input_patterns,
    mapped,
    nodes_of,
    outputs_of,
    rebuild_mx,
    rebuild_sx,
)
from pyfatrop_mu._symbolic.serialised import Serialised

_SAFE_DEGREE = 2
_FIELDS = "BSplineCommon::"
_DIFFERENCES = {
    **{f"enable_{mode}": False for mode in ("forward", "reverse", "jacobian")},
    "enable_fd": True,
    "fd_method": "smoothing",  # which does not straddle a knot
}


class Spline(NamedTuple):
    knots: list[Reals]  # of each axis
    degrees: list[int]
    outputs: int
    coefficients: Reals | None  # None if they are an operand

    @staticmethod
    def read(stored: Serialised) -> Spline:
        degrees, offsets = (stored.integer_vectors(_FIELDS + f)[0] for f in ("degree", "offset"))
        knots = np.split(stored.real_vectors(_FIELDS + "knots")[0], offsets[1:-1])
        coefficients = next(iter(stored.real_vectors("BSpline::coeffs")), None)
        return Spline(knots, degrees.tolist(), stored.integers(_FIELDS + "m")[0], coefficients)


def with_safe_splines(function: ca.Function) -> ca.Function:
    """The function itself, unless there is a spline of degree 0 or 1 somewhere in it."""
    mender = _Mender()
    if not mender.is_unsafe(function):
        return function
    return ca.Function(function.name(), *mender.graph_of(function))


def stored_alone(node: ca.MX) -> Serialised:
    """A node on its own, without its operands' graphs and its cached derivatives."""
    symbols = [ca.MX.sym("operand", node.dep(i).sparsity()) for i in range(node.n_dep())]
    return Serialised(ca.Function("spline", symbols, node.eval_mx(symbols)))


def _has_low_degree(stored: Serialised) -> bool:
    return any(own.min() < _SAFE_DEGREE for own in stored.integer_vectors(_FIELDS + "degree"))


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
            if function.class_name() == "MapSum":  # which does not always tell what it maps
                stored = [Serialised(function)]
            elif function.is_a("MXFunction"):
                stored = list(map(stored_alone, nodes_of(function, ca.OP_BSPLINE)))
            else:
                stored = []
            self._is_unsafe[hash(function)] = any(map(_has_low_degree, stored)) or any(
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
        if node.op() == ca.OP_BSPLINE and _has_low_degree(stored := stored_alone(node)):
            return [_evaluate(stored, *operands)]
        return apply_again(node, operands)

    def _mend(self, function: ca.Function) -> ca.Function:
        if not self.is_unsafe(function):
            return function
        if hash(function) not in self._mended:
            options = {"is_diff_in": function.is_diff_in(), "is_diff_out": function.is_diff_out()}
            options["never_inline"] = True  # so that SX can call it
            inputs = [ca.MX.sym("input", pattern) for pattern in input_patterns(function)]
            is_graph = function.is_a("SXFunction") or function.is_a("MXFunction")
            if inner := mapped(function):
                outputs = self._mend(inner[0]).map(inner[1]).call(inputs)
            elif function.class_name() == "BSplineInterpolant":
                outputs = self._mend(_callees_of(function)[0]).call(inputs)
            elif is_graph and not has_own_derivatives(function):
                inputs, outputs = self.graph_of(function)
            else:  # an integrator, say, cannot be built again; its first derivatives are safe
                outputs = function.call(inputs)
                for mode in ("forward", "reverse", "jacobian"):
                    options[f"{mode}_options"] = _DIFFERENCES
            self._mended[hash(function)] = ca.Function("mended", inputs, outputs, options)
        return self._mended[hash(function)]


def _evaluate(stored: Serialised, point: ca.MX, coefficients: Any = None) -> ca.MX:
    """The spline in plain operations, from the coefficients of the cell that the point is in."""
    spline = Spline.read(stored)
    if coefficients is None:
        coefficients = ca.MX(ca.DM(spline.coefficients))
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
            share = value / (right - left)
            raised[i] += (right - x) * share
            raised.append((x - left) * share)
        values = raised
    return values
