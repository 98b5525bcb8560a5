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

_LONG_ROW = 4  # times the usual number of entries
_SAMPLE = 63
_DENSE_ROW = 4  # times the stage limit; with stages, half the rows cannot be that long


def _nonzeros(matrix: Any) -> Any:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))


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
        """Long rows are differentiated apart, or each of their entries would cost a sweep."""
        lengths = np.bincount(entries_of(self.jacobian_sparsity)[0], minlength=self.plan.rows + 1)
        is_long = lengths > _LONG_ROW * np.median(lengths) + 10
        parts = [np.flatnonzero(chosen).tolist() for chosen in (~is_long, is_long)]
        stacked = ca.vertcat(*(ca.jacobian(self.outputs[rows], self.x) for rows in parts if rows))
        in_order = stacked[np.argsort(parts[0] + parts[1]).tolist(), :]
        return _nonzeros(ca.project(in_order, self.jacobian_sparsity))

    def constant_entries(self) -> tuple[Ints, Reals]:
        inputs = ca.vertcat(self.x, self.p)
        varies = np.array(ca.which_depends(self.jacobian, inputs, 1, True), bool)
        constant = np.flatnonzero(~varies)
        if not len(constant):
            return constant, np.zeros(0)
        try:
            values = ca.Function("entries", [inputs], [self.jacobian[constant.tolist()]])(0)
        except RuntimeError:  # they are then taken to vary, which only costs speed
            return constant[:0], np.zeros(0)
        numbers = values.full().ravel()
        return constant[np.isfinite(numbers)], numbers[np.isfinite(numbers)]

    def evaluator(self, memory: Reals) -> Callable[[int], None]:
        plan = self.plan
        hessian = ca.jacobian(self.gradient, self.x, {"symmetric": True})
        hessian = _nonzeros(ca.project(hessian, self.hessian_sparsity))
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
                if failed:  # such as an integrator that gave up; the line search then steps back
                    out[:] = np.nan

        return evaluate


def formulate_opaque(blocks: Sequence[Block], plan: MemoryPlan, max_stage_size: int) -> SparseNlp:
    model = _Model(blocks, plan, max_stage_size)
    values, jacobian, hessian = TermList(), TermList(), TermList()
    values.add(np.arange(plan.rows + 1), 0, model.sources(VALUES))
    source = model.sources(JACOBIAN)
    weight = np.ones(len(source))
    if len(source):
        constant, numbers = model.constant_entries()
        source[constant], weight[constant] = CONSTANT, numbers
    jacobian.add(*entries_of(model.jacobian_sparsity), source, weight)
    hessian.add(*entries_of(model.hessian_sparsity), model.sources(HESSIAN))
    return SparseNlp(
        plan, values.finish(), jacobian.finish(), hessian.finish(), [], model.evaluator
    )
