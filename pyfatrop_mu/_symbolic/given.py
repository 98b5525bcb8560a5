"""Derivatives of a whole NLP that the user gives, with the signatures that Ipopt's plugin has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._binding.library import HESSIAN
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._structure.sparse_nlp import Call, MemoryPlan, TermList, Terms
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.graphs import nonzeros

# CasADi's name for each, its option, and its inputs and outputs.
SIGNATURES = {
    "nlp_grad_f": ("grad_f", ["x", "p"], ["f", "grad:f:x"]),
    "nlp_jac_g": ("jac_g", ["x", "p"], ["g", "jac:g:x"]),
    "nlp_hess_l": ("hess_lag", ["x", "p", "lam:f", "lam:g"], ["triu:hess:gamma:x:x"]),
}
Given = Mapping[str, ca.Function]  # by option


def read_given(opts: Mapping[str, Any], variables: int, rows: int) -> dict[str, ca.Function]:
    cache = opts.get("cache", {})
    if not isinstance(cache, Mapping):
        raise TypeError(f"the option 'cache' must be a dict of Functions, got {cache!r:.80}")
    shapes = {"grad_f": (variables, 1), "jac_g": (rows, variables), "hess_lag": (variables,) * 2}
    found = {}
    for name, (option, inputs, outputs) in SIGNATURES.items():
        if (function := opts.get(option, cache.get(name, opts.get(f"cache.{name}")))) is None:
            continue
        is_right = (
            isinstance(function, ca.Function)
            and not function.is_null()
            and (function.n_in(), function.n_out()) == (len(inputs), len(outputs))
            and shapes[option]
            in (
                size := function.size_out(len(outputs) - 1),
                size[:: -1 if option == "grad_f" else 1],
            )
        )
        if not is_right:
            raise ValueError(
                f"the option {option!r} must be a Function ({', '.join(inputs)}) -> "
                f"({', '.join(outputs)}) whose last output has shape {shapes[option]}, "
                f"got {function!s:.120}"
            )
        found[option] = function
    return found


def in_library(oracle: ca.Function) -> dict[str, ca.Function]:
    """Those that `generate_dependencies` put beside a compiled NLP."""
    found = {}
    for name, (option, inputs, outputs) in (
        SIGNATURES.items() if oracle.class_name() == "External" else ()
    ):
        try:
            found[option] = oracle.factory(name, inputs, outputs, {"gamma": ["f", "g"]})
        except RuntimeError as error:
            pass_on_interrupt(error)
    return found


def given_jacobian(given: Given, outputs: ca.MX, x: ca.MX, p: ca.MX) -> ca.MX:
    """Of the rows and then the objective. CasADi finds the part that is not given."""
    rows = _last(given["jac_g"], x, p) if "jac_g" in given else ca.jacobian(outputs[:-1, :], x)
    gradient = _last(given["grad_f"], x, p) if "grad_f" in given else ca.gradient(outputs[-1], x)
    return ca.vertcat(rows, ca.vec(gradient).T)


def given_hessian(given: Given, weights: ca.MX, x: ca.MX, p: ca.MX) -> ca.MX:
    """The lower triangle, from either triangle or the whole."""
    hessian = _last(given["hess_lag"], x, p, weights[-1], weights[:-1, :])
    return hessian if hessian.is_tril() else ca.triu(hessian).T


def hessian_call(given: Given, plan: MemoryPlan) -> tuple[Terms, Call]:
    """For a model whose values and Jacobian are native."""
    x, weights, p = (
        ca.MX.sym("a", own) for own in (plan.variables, plan.rows + 1, plan.parameters)
    )
    hessian = given_hessian(given, weights, x, p)
    place, terms = plan.reserve(hessian.nnz()), TermList()
    terms.add(*entries_of(hessian.sparsity()), place + np.arange(hessian.nnz()))
    function = ca.Function("hessian", [x, weights, p], [nonzeros(hessian)])
    return terms.finish(), Call(function, HESSIAN, [0, plan.weights_at, plan.parameters_at], place)


def _last(function: ca.Function, *columns: ca.MX) -> ca.MX:
    patterns = map(function.sparsity_in, range(len(columns)))
    shaped = [
        ca.sparsity_cast(own, like)
        if own.nnz() == like.nnz()
        else own
        if like.nnz()
        else ca.MX(*like.shape)
        for own, like in zip(columns, patterns, strict=True)
    ]
    return function.call(shaped)[-1]
