"""Lets CasADi evaluate a model that has no scalar form, such as one that calls an integrator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, VALUES
from pyfatrop_mu._structure.refusal import no_stages, refuse_dense_hessian
from pyfatrop_mu._structure.sparse_nlp import CONSTANT, MemoryPlan, SparseNlp, TermList
from pyfatrop_mu._symbolic.assemble import assemble
from pyfatrop_mu._symbolic.block import Block, entries_of
from pyfatrop_mu._symbolic.graphs import nonzeros
from pyfatrop_mu._symbolic.linear_part import constant_derivatives, jacobian_of, numbers_among

_SAMPLE = 63
_DENSE_ROW = 4  # times the stage limit; with stages, half the rows cannot be that long


class _Model:
    def __init__(self, blocks: Sequence[Block], plan: MemoryPlan, max_stage_size: int) -> None:
        self.plan = plan
        self.x, self.p, self.outputs = assemble(blocks, plan.variables, plan.rows, plan.parameters)
        self.weights = type(self.x).sym("w", plan.rows + 1)
        self.gradient = ca.gradient(ca.dot(self.weights, self.outputs), self.x)
        self.hessian_sparsity = self._find_hessian_sparsity(max_stage_size)
        self.jacobian_sparsity = ca.jacobian_sparsity(self.outputs, self.x)
        self._sizes = {
            VALUES: plan.rows + 1,
            JACOBIAN: self.jacobian_sparsity.nnz(),
            HESSIAN: self.hessian_sparsity.nnz(),
        }
        self.offsets = {event: plan.reserve(size) for event, size in self._sizes.items()}

    def _find_hessian_sparsity(self, limit: int) -> ca.Sparsity:
        """A dense pattern is slow even to list, so a sample of its rows is looked at first."""
        if self.plan.variables > _DENSE_ROW * limit:
            sample = np.random.default_rng(0).choice(self.plan.variables, _SAMPLE)
            row, col = entries_of(ca.jacobian_sparsity(self.gradient[sample.tolist()], self.x))
            if np.median(np.bincount(row, minlength=_SAMPLE)) > _DENSE_ROW * limit:
                raise no_stages(limit, np.c_[sample[row], col])
        sparsity = ca.tril(ca.jacobian_sparsity(self.gradient, self.x))
        row, col = entries_of(sparsity)
        refuse_dense_hessian(np.c_[row, col][row != col], limit)
        return sparsity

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
            rows = self.outputs[: self.plan.rows]
            numbers[in_rows] = constant_derivatives(
                rows, self.x, self.p, row[in_rows], col[in_rows]
            )
        return numbers

    def evaluator(self, memory: Reals) -> Callable[[int], None]:
        plan = self.plan
        hessian = ca.jacobian(self.gradient, self.x, {"symmetric": True})
        hessian = nonzeros(ca.project(hessian, self.hessian_sparsity))
        arguments = np.split(
            memory[: plan.parameters_at + plan.parameters], [plan.weights_at, plan.parameters_at]
        )
        calls = {}
        for event, result in (
            (VALUES, self.outputs),
            (JACOBIAN, self.jacobian),
            (HESSIAN, hessian),
        ):
            function = ca.Function("model", [self.x, self.weights, self.p], [result])
            buffer, run = function.buffer()
            for i, argument in enumerate(arguments):
                buffer.set_arg(i, argument.data)
            out = memory[self.offsets[event] :][: self._sizes[event]]
            buffer.set_res(0, out.data)
            calls[event] = (function, buffer, run, out)

        def evaluate(event: int) -> None:
            if event in calls:
                _, buffer, run, out = calls[event]
                try:
                    run()
                    failed = buffer.ret()
                except RuntimeError as error:
                    if "KeyboardInterrupt" in str(error):
                        raise KeyboardInterrupt from error
                    failed = True
                if (
                    failed
                ):  # an assertion, or an integrator that gave up; the line search steps back
                    out[:] = np.nan

        return evaluate


def formulate_opaque(blocks: Sequence[Block], plan: MemoryPlan, max_stage_size: int) -> SparseNlp:
    model = _Model(blocks, plan, max_stage_size)
    values, jacobian, hessian = TermList(), TermList(), TermList()
    values.add(np.arange(plan.rows + 1), 0, model.sources(VALUES))
    source = model.sources(JACOBIAN)
    weight = np.ones(len(source))
    if len(source):
        is_constant = np.isfinite(numbers := model.constant_entries())
        source[is_constant], weight[is_constant] = CONSTANT, numbers[is_constant]
    jacobian.add(*entries_of(model.jacobian_sparsity), source, weight)
    hessian.add(*entries_of(model.hessian_sparsity), model.sources(HESSIAN))
    return SparseNlp(
        plan, values.finish(), jacobian.finish(), hessian.finish(), [], model.evaluator
    )
