"""Differentiates each distinct element once, and adds its kernels and terms to the NLP."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, join
from pyfatrop_mu._binding.description import Kernel
from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, LANES, PREPARE, VALUES
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.quasi_newton import quasi_newton_blocks
from pyfatrop_mu._structure.sparse_nlp import CONSTANT as NO_SOURCE
from pyfatrop_mu._structure.sparse_nlp import MemoryPlan, SparseNlp, TermList
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.callees import Callees
from pyfatrop_mu._symbolic.elements import LEAVES, PARAMETER, Shape
from pyfatrop_mu._symbolic.expression import FIRST_CALLEE, FIRST_RESULT, PACK
from pyfatrop_mu._symbolic.gauss_newton import gauss_newton_hessian
from pyfatrop_mu._symbolic.hessian import lower_hessian
from pyfatrop_mu._symbolic.sums import ADD, DIV, MUL, SUB, TAKES_OPERAND, TERM, Formula
from pyfatrop_mu._symbolic.tape import CONSTANT, INPUT, NATIVE_OPERATION, OUTPUT, Tape, read_tape

_FIRST_TICKET = NO_SOURCE - 1


@dataclass(frozen=True)
class Instances:
    """One row for each use of a shape."""

    sources: Ints  # the place in memory of each leaf that is no constant
    constants: Reals  # the value of each leaf that is one
    rows: Ints
    tickets: Ints  # of the terms


class NlpBuilder:
    """The place of a term's value is known only once its element is added.

    Until then a ticket stands for it: a negative number that can be used as a source.
    """

    def __init__(self, plan: MemoryPlan, options: Options) -> None:
        self.plan, self._options = plan, options
        self.callees = Callees(plan)
        self._nonlinear = TermList()  # the elements' share of the Jacobian
        self._element_of: list[Ints] = []  # each of those terms
        self._elements = 0
        self.values, self.jacobian, self.hessian = TermList(), TermList(), TermList()
        self.kernels: list[Kernel] = []
        self._ticket_places = np.zeros(0, np.int64)

    def finish(self) -> SparseNlp:
        values = self.values.finish()
        values = replace(values, source=self._redeem(values.source))
        nonlinear, hessian, blocks = self._nonlinear.finish(), self.hessian.finish(), None
        self.jacobian.add(nonlinear.row, nonlinear.col, nonlinear.source, nonlinear.weight)
        model, megabytes = self._options.hessian, self._options.max_factor_memory
        if model == "quasi_newton":
            hessian, blocks = quasi_newton_blocks(
                self.plan, nonlinear, join(self._element_of), megabytes
            )
        terms = values, self.jacobian.finish(), hessian
        return SparseNlp(self.plan, *terms, self.kernels, None, model, blocks)

    def new_tickets(self, count: int) -> Ints:
        issued = len(self._ticket_places)
        self._ticket_places = np.r_[self._ticket_places, np.zeros(count, np.int64)]
        return _FIRST_TICKET - np.arange(issued, issued + count)

    def _redeem(self, sources: Ints) -> Ints:
        places, is_ticket = sources.copy(), sources <= _FIRST_TICKET
        places[is_ticket] = self._ticket_places[_FIRST_TICKET - sources[is_ticket]]
        return places

    def add_preparation(self, shape: Shape, uses: Instances) -> Ints:
        """Computes the shape once a solve. Returns where its outputs are, a row a use."""
        operation, first, second = map(list, zip(*shape.steps, strict=True))
        kinds = np.array([op for op in operation if op in LEAVES])
        gather = uses.sources.copy()
        gather[:, kinds == CONSTANT] = self.plan.store(uses.constants[:, kinds == CONSTANT])
        if max(operation) >= PACK:
            return self._prepare_with_calls(shape, gather)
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

    def _prepare_with_calls(self, shape: Shape, gather: Ints) -> Ints:
        leaves, zero = ca.SX.sym("leaves", gather.shape[1]), ca.SX.sym("zero")
        outputs, _ = _rebuild(shape, ca.vertsplit(leaves), self.callees, zero)
        source, number = self._evaluate(PREPARE, [leaves, zero], outputs, self._with_zero(gather))
        return self._with_numbers_stored(source, number)

    def _with_zero(self, gather: Ints) -> Ints:
        return np.column_stack([gather, np.repeat(self.plan.store(np.zeros(1)), len(gather))])

    def _with_numbers_stored(self, source: Ints, number: Reals) -> Ints:
        is_number = source[0] == NO_SOURCE
        source[:, is_number] = self.plan.store(number[is_number])
        return source

    def add_formula(self, formula: Formula, uses: Instances, weights: Reals) -> None:
        """Adds to the rows' values. It reads the elements' results, so they must be added first."""
        is_number = uses.sources == NO_SOURCE
        is_fixed = is_number.all(axis=0) & (uses.constants == uses.constants[0]).all(axis=0)
        gather = self._redeem(uses.sources)
        gather[is_number & ~is_fixed] = self.plan.store(uses.constants[is_number & ~is_fixed])
        tape = _formula_tape(formula, is_fixed.tolist(), uses.constants[0].tolist())
        self.values.add(uses.rows, 0, self._add_kernel(VALUES, tape, gather, 1)[0], weights)

    def add_element(self, shape: Shape, uses: Instances) -> None:
        kinds = np.array([step[0] for step in shape.steps if step[0] in LEAVES])
        # A constant that differs between the uses becomes an input.
        differs = (uses.constants != uses.constants[0]).any(axis=0)
        sources = uses.sources.copy()
        sources[:, differs] = self.plan.store(uses.constants[:, differs])
        is_variable, is_given = kinds == INPUT, (kinds == PARAMETER) | differs
        variables = sources[:, is_variable]
        gather = np.hstack([variables, sources[:, is_given], self.plan.weights_at + uses.rows])
        gather, zero = self._with_zero(gather), ca.SX.sym("zero")

        x, given = ca.SX.sym("x", int(is_variable.sum())), ca.SX.sym("p", int(is_given.sum()))
        weights = ca.SX.sym("w", len(shape.outputs))
        symbols = iter(ca.vertsplit(x)), iter(ca.vertsplit(given) if given.numel() else ())
        leaves = [
            next(symbols[0]) if variable else next(symbols[1]) if is_input else ca.SX(value)
            for variable, is_input, value in zip(
                is_variable, is_given, uses.constants[0], strict=True
            )
        ]
        outputs, terms = _rebuild(shape, leaves, self.callees, zero)
        inputs = [x, given, weights, zero]

        values = self._with_numbers_stored(*self._evaluate(VALUES, inputs, terms, gather))
        self._ticket_places[_FIRST_TICKET - uses.tickets] = values
        jacobian = ca.jacobian(outputs, x)
        row, col = entries_of(jacobian.sparsity())
        places = self._evaluate(JACOBIAN, inputs, jacobian, gather)
        self._nonlinear.add(uses.rows[:, row], variables[:, col], *places)
        self._element_of.append(self._elements + np.repeat(np.arange(len(gather)), len(row)))
        self._elements += len(gather)

        if self._options.hessian == "exact":
            hessian = lower_hessian(ca.gradient(ca.dot(weights, outputs), x), x)
            self._add_hessian(hessian, inputs, variables, gather)
        elif self._options.hessian == "gauss_newton":
            is_cost = uses.rows == self.plan.rows
            for i in np.flatnonzero(is_cost.any(axis=0)).tolist():
                hessian = weights[i] * gauss_newton_hessian(outputs[i], x)
                self._add_hessian(hessian, inputs, variables[is_cost[:, i]], gather[is_cost[:, i]])

    def _add_hessian(self, whole: Any, inputs: list[Any], variables: Ints, gather: Ints) -> None:
        hessian = ca.tril(whole)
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
            self.kernels.append(Kernel(event, *program, len(outputs), lanes, offset))
        block, lane = np.divmod(np.arange(uses)[:, None], LANES)
        source = offset + (block * len(outputs) + output_of) * LANES + lane
        return np.where(output_of == NO_SOURCE, NO_SOURCE, source), weight


def _formula_tape(formula: Formula, is_fixed: list[bool], constants: list[float]) -> Tape:
    """Runs through the formula backwards, with the registers as a stack."""
    code: list[tuple[int, int, int, int]] = []
    operand, top = len(constants), -1
    for operation in reversed(formula):
        if operation in TAKES_OPERAND:
            operand, top = operand - 1, top + 1
            code.append((CONSTANT if is_fixed[operand] else INPUT, top, operand, -1))
        if operation in (ADD, SUB):
            top -= 1
            code.append((operation, top, top + 1, top))
        elif operation in (MUL, DIV):
            top -= 1
            code.append((operation, top, top, top + 1))
        elif operation != TERM:
            code.append((operation, top, top, -1))
    operations, result, first, second = map(list, zip(*code, (OUTPUT, 0, 0, -1), strict=True))
    return Tape(operations, result, first, second, constants, max(result) + 1)


def _rebuild(shape: Shape, leaves: list[Any], callees: Callees, zero: Any) -> tuple[Any, Any]:
    """The outputs and the terms."""
    nodes: list[Any] = []
    remaining = iter(leaves)
    for operation, a, b in shape.steps:
        if operation in LEAVES:
            nodes.append(next(remaining))
        elif operation >= FIRST_RESULT:
            nodes.append(nodes[a][operation - FIRST_RESULT])
        elif operation >= FIRST_CALLEE:
            nodes.append(callees.call(operation - FIRST_CALLEE, nodes[a], zero))
        elif operation == PACK:
            nodes.append(ca.vertcat(nodes[a], nodes[b]))
        elif b < 0:
            nodes.append(ca.SX.unary(operation, nodes[a]))
        else:
            nodes.append(ca.SX.binary(operation, nodes[a], nodes[b]))
    outputs, terms = ([nodes[i] for i in steps] for steps in (shape.outputs, shape.terms))
    return ca.densify(ca.vertcat(*outputs)), ca.densify(ca.vertcat(*terms))
