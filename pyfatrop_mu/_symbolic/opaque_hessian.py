"""The Hessian of a model that CasADi evaluates, or else the parts to learn it from."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import CONSTANT, Terms
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.derivatives import lower_hessian, refuse_if_dense
from pyfatrop_mu._symbolic.gauss_newton import gauss_newton_hessian

_LONG_ROW, _MOST_LONG_ROWS = 30, 20


def second_derivatives(outputs: Any, x: Any, p: Any, weights: Any, options: Options) -> Any:
    """The lower triangle; or None if it is not wanted, or some function cannot give it."""
    if options.hessian == "quasi_newton":
        return None
    try:
        if options.hessian == "gauss_newton":
            # A function without a scalar form stays a call in the expanded cost.
            cost = ca.Function("cost", [x, p], [outputs[-1]]).expand()
            inputs = cost.sx_in()
            value = ca.densify(cost(*inputs))
            hessian = ca.tril(gauss_newton_hessian(value, inputs[0], options.max_factor_memory))
            return weights[-1] * ca.Function("gauss_newton", inputs, [hessian])(x, p)
        gradient = ca.gradient(ca.dot(weights, outputs), x)
        refuse_if_dense(gradient, x, options.max_factor_memory)
        return lower_hessian(gradient, x)
    except RuntimeError as error:
        pass_on_interrupt(error)
        return None


def parts_of_jacobian(outputs: Any, x: Any, terms: Terms, megabytes: float) -> Ints:
    """A row is one part. A long sum falls into the sets of variables that it couples."""
    from scipy import sparse  # slow to import
    from scipy.sparse import csgraph

    size, height = x.numel(), outputs.numel()
    varies = terms.source != CONSTANT
    lengths = np.bincount(terms.row[varies], minlength=height)
    longest = np.argsort(-lengths, kind="stable")[:_MOST_LONG_ROWS]
    sums = {*longest[lengths[longest] > _LONG_ROW].tolist(), height - 1}
    # Rows with the same variables, as of one stage, are one part.
    tags = np.random.default_rng(0).integers(0, 2**40, size)
    signature = np.zeros(height, np.int64)
    np.add.at(signature, terms.row[varies], tags[terms.col[varies]])
    parts = np.unique(signature, return_inverse=True)[1][terms.row]
    for i, row in enumerate(sorted(sums)):
        gradient = ca.gradient(outputs[row], x)
        refuse_if_dense(gradient, x, megabytes)
        left, right = entries_of(ca.jacobian_sparsity(gradient, x))
        coupling = sparse.csr_matrix((np.ones(len(left)), (left, right)), (size, size))
        own = terms.row == row
        parts[own] = height + i * size + csgraph.connected_components(coupling)[1][terms.col[own]]
    return np.asarray(parts)
