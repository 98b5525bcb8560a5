"""CasADi's rootfinders, with their own iterates: another path may lead to another root."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._casadi.proof import NotNativeError
from pyfatrop_mu._casadi.solvers import Newton, read_rootfinder
from pyfatrop_mu._symbolic.reading import MOST_UNKNOWNS, Reading
from pyfatrop_mu._symbolic.wiring import Wiring, input_sizes, output_sizes, split

_ROUNDED_STEP = 1e-13  # of a root; CasADi's tolerances are absolute only
_NO_LINE_SEARCH, _UNTESTED = -1, -1.0
_EVERY_HALVING = 1100  # after which any step is zero
_DEFAULT = Newton(1e-12, 1e-12, 1000, True)


def read(reader: Reading, function: ca.Function) -> tuple[Callee, str]:
    unknown, residual, must_converge, newton = read_rootfinder(function)
    oracle, builder = function.oracle(), reader.builder
    if (size := oracle.nnz_in(unknown)) > MOST_UNKNOWNS:
        raise NotNativeError(f"it has more than {MOST_UNKNOWNS} unknowns")
    if newton:
        is_fast = function.class_name() == "FastNewton"
        methods = [(_fast_newton if is_fast else _newton)(newton, must_converge)]
        how = "Newton's method, natively"
    elif reader.options.is_for_export:
        # Whatever its tolerance is, a polished root is within it.
        methods = [_kinsol(must_converge), _newton(_DEFAULT._replace(max_iter=10), False)]
        how = "KINSOL's default method, natively"
        reader.allow_error(methods[0].residual_tolerance)
    else:
        raise NotNativeError("KINSOL does not show its options, which choose the root")
    equations, sizes = reader.callee_of(oracle), input_sizes(oracle)
    first = sum(sizes[:unknown])
    reader.fallible_calls += 1

    wiring = Wiring(builder, sum(sizes))
    z, before, after = split(wiring.inputs, [size, first, sum(sizes) - size - first])
    residuals = split(wiring.call(equations, before, z, after), output_sizes(oracle))[residual]
    reordered = wiring.finish(residuals)

    wiring = Wiring(builder, sum(sizes))
    before, z, after = split(wiring.inputs, [first, size, sum(sizes) - size - first])
    for method in methods:
        method.residual = reordered.number
        z = wiring.call(builder.define("root", method, outputs=size), z, before, after)
    outputs = split(wiring.call(equations, before, z, after), output_sizes(oracle))
    outputs[residual] = z
    return wiring.finish(*outputs), how


def _root(newton: Newton, must_converge: bool) -> native.Root:
    return native.Root(
        most_iterations=min(newton.max_iter, np.iinfo(np.int32).max),
        most_halvings=_NO_LINE_SEARCH,
        must_converge=must_converge,
        residual_tolerance=newton.abstol,
        absolute_step=max(newton.abstol_step, 0),
        relative_step=_ROUNDED_STEP,
    )


def _newton(newton: Newton, must_converge: bool) -> native.Root:
    """An infinite tolerance is not tested, and a step within its tolerance is not taken."""
    root = _root(newton, must_converge)
    if newton.line_search:
        root.most_halvings = _EVERY_HALVING
    if newton.abstol == math.inf:
        if newton.line_search:
            raise NotNativeError("its line search has no residual to go by")
        root.residual_tolerance = _UNTESTED
    if newton.abstol_step == math.inf:
        root.absolute_step, root.most_halvings = 0, min(root.most_halvings, 0)
    return root


def _fast_newton(newton: Newton, must_converge: bool) -> native.Root:
    root = _root(newton, must_converge)
    root.takes_last_step = True
    return root


def _kinsol(must_converge: bool) -> native.Root:
    return native.Root(
        most_iterations=200,
        most_halvings=4,
        must_converge=must_converge,
        keeps_jacobian=True,
        residual_tolerance=1e-6,
        relative_step=np.finfo(float).eps ** (2 / 3),
    )
