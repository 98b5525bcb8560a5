"""Lets CasADi evaluate a whole model: on request, or if one element of it is too large."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, VALUES
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.quasi_newton import quasi_newton_blocks
from pyfatrop_mu._structure.sparse_nlp import (
    CONSTANT,
    Call,
    Evaluation,
    MemoryPlan,
    SparseNlp,
    TermList,
)
from pyfatrop_mu._symbolic.assemble import assemble
from pyfatrop_mu._symbolic.block import Block, entries_of
from pyfatrop_mu._symbolic.derivatives import jacobian_of, numbers_among
from pyfatrop_mu._symbolic.given import Given, given_hessian, given_jacobian
from pyfatrop_mu._symbolic.graphs import nonzeros
from pyfatrop_mu._symbolic.opaque_hessian import parts_of_jacobian, second_derivatives
from pyfatrop_mu._symbolic.opaque_sweep import sweep_by_casadi


class _Model:
    def __init__(
        self, blocks: Sequence[Block], plan: MemoryPlan, options: Options, given: Given
    ) -> None:
        self.plan = plan
        self.x, self.p, self.outputs = assemble(
            blocks, plan.variables, plan.rows, plan.parameters, as_mx=bool(given)
        )
        self.weights = type(self.x).sym("w", plan.rows + 1)
        if "hess_lag" in given:
            self.hessian = given_hessian(given, self.weights, self.x, self.p)
        else:
            self.hessian = second_derivatives(self.outputs, self.x, self.p, self.weights, options)
        if given.keys() - {"hess_lag"}:
            whole = given_jacobian(given, self.outputs, self.x, self.p)
            self.jacobian_sparsity, self.jacobian = whole.sparsity(), nonzeros(whole)
        else:
            self.jacobian_sparsity = ca.jacobian_sparsity(self.outputs, self.x)
        self._sizes = {VALUES: plan.rows + 1, JACOBIAN: self.jacobian_sparsity.nnz()}
        if self.hessian is not None:
            self._sizes[HESSIAN] = self.hessian.nnz()
        self.offsets = {event: plan.reserve(size) for event, size in self._sizes.items()}

    def sources(self, event: int) -> Ints:
        return self.offsets[event] + np.arange(self._sizes[event])

    @cached_property
    def jacobian(self) -> Any:
        return nonzeros(jacobian_of(self.outputs, self.x, self.jacobian_sparsity))

    def constant_entries(self) -> Reals:
        """Each entry of the Jacobian if it is proved constant, and otherwise NaN."""
        if isinstance(self.x, ca.SX):
            return numbers_among(self.jacobian)
        row, col = entries_of(self.jacobian_sparsity)
        numbers = np.full(len(row), np.nan)
        if (in_rows := row < self.plan.rows).any():
            from pyfatrop_mu._symbolic.linear_part import constant_derivatives  # it needs SciPy

            rows = self.outputs[: self.plan.rows]
            numbers[in_rows] = constant_derivatives(
                rows, self.x, self.p, row[in_rows], col[in_rows]
            )
        return numbers

    def calls(self) -> list[Call]:
        plan = self.plan
        results = {VALUES: self.outputs, JACOBIAN: self.jacobian}
        if self.hessian is not None:
            results[HESSIAN] = nonzeros(self.hessian)
        symbols, starts = [self.x, self.weights, self.p], [0, plan.weights_at, plan.parameters_at]
        return [
            Call(ca.Function("model", symbols, [result]), event, starts, self.offsets[event])
            for event, result in results.items()
        ]


def formulate_opaque(
    blocks: Sequence[Block], plan: MemoryPlan, options: Options, why: str, given: Given
) -> SparseNlp:
    model = _Model(blocks, plan, options, given)
    values, jacobian, hessian = TermList(), TermList(), TermList()
    values.add(np.arange(plan.rows + 1), 0, model.sources(VALUES))
    source = model.sources(JACOBIAN)
    weight = np.ones(len(source))
    if len(source):
        is_constant = np.isfinite(numbers := model.constant_entries())
        source[is_constant], weight[is_constant] = CONSTANT, numbers[is_constant]
    jacobian.add(*entries_of(model.jacobian_sparsity), source, weight)
    terms, updates = jacobian.finish(), None
    if model.hessian is None:
        parts = parts_of_jacobian(model.outputs, model.x, terms, options.max_factor_memory)
        second, updates = quasi_newton_blocks(plan, terms, parts, options.max_factor_memory)
    else:
        hessian.add(*entries_of(model.hessian.sparsity()), model.sources(HESSIAN))
        second = hessian.finish()
    name = "quasi_newton" if updates else options.hessian
    how = Evaluation(parts={"the model": f"CasADi, as {why}"})
    sweep, calls = (
        sweep_by_casadi(blocks, plan, 0, order=1)
        if options.finds_lam_p and plan.parameters
        else (None, [])
    )
    all_terms, calls = (values.finish(), terms, second), model.calls() + calls
    return SparseNlp(plan, all_terms, how, None, name, updates, calls=calls, sweep=sweep)
