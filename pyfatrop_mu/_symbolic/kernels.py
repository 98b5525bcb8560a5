"""Differentiates each distinct element once, and adds its kernels and terms to the NLP."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.description import Kernel
from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, LANES, PREPARE, VALUES
from pyfatrop_mu._structure.sparse_nlp import CONSTANT as NO_SOURCE
from pyfatrop_mu._structure.sparse_nlp import MemoryPlan, SparseNlp, TermList
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.elements import LEAVES, PARAMETER, Shape
from pyfatrop_mu._symbolic.tape import CONSTANT, INPUT, NATIVE_OPERATION, OUTPUT, Tape, read_tape


@dataclass(frozen=True)
class Instances:
    """One row for each use of a shape."""

    sources: Ints  # the place in memory of each leaf that is no constant
    constants: Reals  # the value of each leaf that is one
    rows: Ints


class NlpBuilder:
    def __init__(self, plan: MemoryPlan) -> None:
        self.plan = plan
        self.values, self.jacobian, self.hessian = TermList(), TermList(), TermList()
        self._kernels: list[Kernel] = []

    def finish(self) -> SparseNlp:
        terms = self.values.finish(), self.jacobian.finish(), self.hessian.finish()
        return SparseNlp(self.plan, *terms, self._kernels)

    def add_preparation(self, shape: Shape, uses: Instances) -> Ints:
        """Computes the shape once a solve. Returns where its outputs are, a row a use."""
        operation, first, second = map(list, zip(*shape.steps, strict=True))
        kinds = np.array([op for op in operation if op in LEAVES])
        gather = uses.sources.copy()
        gather[:, kinds == CONSTANT] = self.plan.store(uses.constants[:, kinds == CONSTANT])
        for leaf, step in enumerate(i for i, op in enumerate(operation) if op in LEAVES):
            operation[step], first[step] = INPUT, leaf
        count, outputs = len(operation), len(shape.outputs)
        tape = Tape(
            operation + [OUTPUT] * outputs,
            [*range(count), *range(outputs)],
            first + list(shape.outputs),
            second + [-1] * outputs,
            [],
            count,
        )
        return self._add_kernel(PREPARE, tape, gather, outputs)[0]

    def add_element(self, shape: Shape, uses: Instances) -> None:
        kinds = np.array([step[0] for step in shape.steps if step[0] in LEAVES])
        # A constant that differs between the uses becomes an input.
        differs = (uses.constants != uses.constants[0]).any(axis=0)
        sources = uses.sources.copy()
        sources[:, differs] = self.plan.store(uses.constants[:, differs])
        is_variable, is_given = kinds == INPUT, (kinds == PARAMETER) | differs
        variables = sources[:, is_variable]
        gather = np.hstack([variables, sources[:, is_given], self.plan.weights_at + uses.rows])

        x, given = ca.SX.sym("x", int(is_variable.sum())), ca.SX.sym("p", int(is_given.sum()))
        weights = ca.SX.sym("w", len(shape.outputs))
        symbols = iter(ca.vertsplit(x)), iter(ca.vertsplit(given) if given.numel() else ())
        leaves = [
            next(symbols[0]) if variable else next(symbols[1]) if is_input else ca.SX(value)
            for variable, is_input, value in zip(
                is_variable, is_given, uses.constants[0], strict=True
            )
        ]
        outputs = _rebuild(shape, leaves)
        inputs = [x, given, weights]

        self.values.add(uses.rows, 0, *self._evaluate(VALUES, inputs, outputs, gather))
        jacobian = ca.jacobian(outputs, x)
        row, col = entries_of(jacobian.sparsity())
        places = self._evaluate(JACOBIAN, inputs, jacobian, gather)
        self.jacobian.add(uses.rows[:, row], variables[:, col], *places)
        hessian = ca.tril(ca.hessian(ca.dot(weights, outputs), x)[0])
        row, col = entries_of(hessian.sparsity())
        source, weight = self._evaluate(HESSIAN, inputs, hessian, gather)
        # If one variable fills two leaves, their mixed derivative counts twice on its diagonal.
        twice = (variables[:, row] == variables[:, col]) & (row != col)
        self.hessian.add(variables[:, row], variables[:, col], source, weight * (1 + twice))

    def _evaluate(
        self, event: int, inputs: list[Any], matrix: Any, gather: Ints
    ) -> tuple[Ints, Reals]:
        """The source and weight of each of the matrix's nonzeros, for each use."""
        if matrix.nnz() == 0:
            return np.zeros((len(gather), 0), np.int64), np.zeros(0)
        tape = read_tape(ca.Function("kernel", inputs, [ca.cse(matrix)]))
        return self._add_kernel(event, tape, gather, matrix.nnz())

    def _add_kernel(self, event: int, tape: Tape, gather: Ints, results: int) -> tuple[Ints, Reals]:
        """Results that are constants, or repeats of another, are not computed."""
        code: list[tuple[int, int, int, int]] = []
        output_of, weight = np.full(results, NO_SOURCE), np.ones(results)
        inputs: dict[int, int] = {}
        outputs: dict[int, int] = {}  # by the instruction that computed the value
        written = [0] * tape.registers
        steps = zip(tape.operation, tape.result, tape.first, tape.second, strict=True)
        for i, (operation, result, a, b) in enumerate(steps):
            if operation != OUTPUT:
                written[result] = i
                a = inputs.setdefault(a, len(inputs)) if operation == INPUT else a
                code.append((NATIVE_OPERATION[operation], result, a, a if b < 0 else b))
            elif tape.operation[written[a]] == CONSTANT:
                weight[result] = tape.constants[tape.first[written[a]]]
            else:
                if written[a] not in outputs:
                    outputs[written[a]] = len(outputs)
                    code.append((NATIVE_OPERATION[OUTPUT], len(outputs) - 1, a, a))
                output_of[result] = outputs[written[a]]

        uses = len(gather)
        blocks = -(-uses // LANES)
        offset = self.plan.reserve(blocks * len(outputs) * LANES)
        if outputs:
            # Spare lanes repeat the last use, so they meet no number that it does not.
            padded = gather[np.minimum(np.arange(blocks * LANES), uses - 1)][:, list(inputs)]
            lanes = padded.reshape(blocks, LANES, len(inputs)).transpose(0, 2, 1)
            program = np.array(code), np.array(tape.constants), tape.registers
            self._kernels.append(Kernel(event, *program, len(outputs), lanes, offset))
        block, lane = np.divmod(np.arange(uses)[:, None], LANES)
        source = offset + (block * len(outputs) + output_of) * LANES + lane
        return np.where(output_of == NO_SOURCE, NO_SOURCE, source), weight


def _rebuild(shape: Shape, leaves: list[Any]) -> Any:
    nodes: list[Any] = []
    remaining = iter(leaves)
    for operation, a, b in shape.steps:
        if operation in LEAVES:
            nodes.append(next(remaining))
        elif b < 0:
            nodes.append(ca.SX.unary(operation, nodes[a]))
        else:
            nodes.append(ca.SX.binary(operation, nodes[a], nodes[b]))
    return ca.densify(ca.vertcat(*(nodes[i] for i in shape.outputs)))
