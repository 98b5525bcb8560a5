"""The Gauss-Newton Hessian of a cost, from the squares and products that it adds up.

A term w a b counts as w (a' b'^T + b' a'^T), without the curvature of a and b. That covers sums of
squares, and quadratic forms of residuals. Any other term keeps its exact Hessian.
"""

from __future__ import annotations

import casadi as ca

from pyfatrop_mu._symbolic.derivatives import refuse_if_dense

_SUMS = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,), ca.OP_TWICE: (2,)}
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_DEPTH = 6  # to which a factor is searched for a square
_MOST_VISITS = 20  # times the graph's size; shared sums are visited once for each use


def gauss_newton_hessian(cost: ca.SX, x: ca.SX, megabytes: float) -> ca.SX:
    variables = {symbol.element_hash() for symbol in x.nonzeros()}

    def varies(node: ca.SX) -> bool:
        return any(symbol.element_hash() in variables for symbol in ca.symvar(node))

    products: list[tuple[ca.SX, ca.SX, ca.SX]] = []
    others = ca.SX(x.numel(), x.numel())
    other_weights, other_terms = [], []
    pending, visits = [(ca.SX(1), cost)], _MOST_VISITS * ca.n_nodes(cost)
    while pending:
        weight, node = pending.pop()
        operation, visits = node.op(), visits - 1
        if node.is_leaf():
            continue
        if (residual := _base_of_square(node)) is not None:
            products.append((weight, residual, residual))
        elif operation in _SUMS and visits > 0:
            pending += [(sign * weight, node.dep(i)) for i, sign in enumerate(_SUMS[operation])]
        elif operation == ca.OP_DIV and (_has_square(node.dep(0)) or not varies(node.dep(1))):
            pending.append((weight / node.dep(1), node.dep(0)))
        elif operation == ca.OP_MUL:
            a, b = node.dep(0), node.dep(1)
            if not varies(b) or (varies(a) and _has_square(a)):
                a, b = b, a
            if not varies(a) or _has_square(b):  # a weight, even if it varies as a time step may
                pending.append((weight * a, b))
            else:
                products.append((weight, a, b))
        else:
            other_weights.append(weight)
            other_terms.append(node)

    terms = ca.vertcat(ca.SX(0, 1), *other_terms, *(a * b for _, a, b in products))
    refuse_if_dense(ca.gradient(ca.dot(ca.SX.sym("w", terms.numel()), terms), x), x, megabytes)
    if other_terms:
        frozen = ca.SX.sym("w", len(other_terms))
        exact = ca.hessian(ca.dot(frozen, ca.vcat(other_terms)), x)[0]
        others = ca.substitute(exact, frozen, ca.vcat(other_weights))
    if not products:
        return others
    weights, left, right = (ca.vcat(column) for column in zip(*products, strict=True))
    half = ca.jacobian(left, x).T @ ca.diag(weights) @ ca.jacobian(right, x)
    return others + half + half.T


def _base_of_square(node: ca.SX) -> ca.SX | None:
    operation = node.op()
    is_square = (
        operation == ca.OP_SQ
        or (operation == ca.OP_MUL and ca.is_equal(node.dep(0), node.dep(1), 2))
        or (operation in _POWERS and node.dep(1).is_constant() and float(node.dep(1)) == 2)
    )
    return node.dep(0) if is_square else None


def _has_square(node: ca.SX, depth: int = _DEPTH) -> bool:
    """Whether it looks like a weighted sum of squares: a sum's last terms, or a factor, is one."""
    if _base_of_square(node) is not None:
        return True
    if depth == 0 or node.op() not in (ca.OP_ADD, ca.OP_MUL, ca.OP_TWICE):
        return False
    parts = [_has_square(node.dep(i), depth - 1) for i in range(node.n_dep())]
    return (
        any(parts)
        if node.op() != ca.OP_ADD
        else parts[1] and (parts[0] or node.dep(0).op() == ca.OP_ADD)
    )
