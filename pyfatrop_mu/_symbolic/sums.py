"""A graph's outputs as sums of terms.

Derivatives are taken term by term, with the constant factors multiplied out. Values are not, as
t / h - t0 / h has lost the digits that (t - t0) / h keeps: the terms are put together again by the
operations that the user wrote. Only a long sum is added up in another order, from short pieces.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import casadi as ca

from pyfatrop_mu._symbolic.expression import NUMBER, PARAMETRIC, VARYING, Expression
from pyfatrop_mu._symbolic.tape import INPUT

# A formula lists operations in prefix order. TERM takes the next operand, and so do MUL and DIV,
# which apply that number to what follows.
Formula = tuple[int, ...]
TERM = -1
ADD, SUB, MUL, DIV = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV
TAKES_OPERAND = (TERM, MUL, DIV)
_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
# With one rounding at most, these come out the same as a weighted sum.
_EXACT_AS_SUM = {
    (TERM,),
    *((operation, TERM) for operation in (MUL, *_FACTORS)),
    *((operation, TERM, TERM) for operation in (ADD, SUB)),
}
_LONG_SUM = 24  # terms; a sum this long probably runs over the horizon
_SHORT_SUM = 4
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-100, 1e100  # further factors could overflow where the user's don't

Term = tuple[int, float, int]  # output, weight, node


@dataclass
class Sums:
    """An output's derivative is that of its linear and nonlinear terms.

    Its value is the sum of its `plain` terms and of its formulas, each (output, weight, operands).
    """

    linear: list[Term] = field(default_factory=list)  # of a variable
    nonlinear: list[Term] = field(default_factory=list)
    parametric: set[int] = field(default_factory=set)
    plain: list[Term] = field(default_factory=list)
    formulas: dict[Formula, list[tuple[int, float, list[int]]]] = field(
        default_factory=lambda: defaultdict(list)
    )


def _summands(graph: Expression, node: int) -> tuple[tuple[float, int], ...]:
    """The node as a sum of other nodes with constant weights, if it is one."""
    operation, a, b = graph.operation[node], graph.first[node], graph.second[node]
    if operation == ADD:
        return (1.0, a), (1.0, b)
    if operation == SUB:
        return (1.0, a), (-1.0, b)
    if operation == MUL and graph.level[a] == NUMBER:
        return ((graph.constants[graph.first[a]], b),)
    if operation in (MUL, DIV) and graph.level[b] == NUMBER:
        value = graph.constants[graph.first[b]]
        return ((value if operation == MUL else 1 / value, a),) if value else ()
    return ((_FACTORS[operation], a),) if operation in _FACTORS else ()


class _Splitter:
    def __init__(self, graph: Expression) -> None:
        self._graph = graph
        self._lengths: dict[int, int] = {}
        # Going into shared sums repeats work, without limit in the worst case.
        self._budget = 8 * len(graph.level)
        self.sums = Sums()

    def _length(self, root: int) -> int:
        """How many terms the node has, counted no further than _LONG_SUM."""
        if root not in self._lengths:
            count, pending = 0, [root]
            while pending and count + len(pending) < _LONG_SUM:
                parts = _summands(self._graph, pending.pop())
                count += not parts
                pending += [part for _, part in parts]
            self._lengths[root] = count + len(pending)
        return self._lengths[root]

    def _is_worth_opening(self, node: int) -> bool:
        self._budget -= 1
        return self._budget > 0 and not _SHORT_SUM < self._length(node) < _LONG_SUM

    def _may_cancel(self, node: int) -> bool:
        """Whether a sum is a short difference or offset, which no factor may be spread over."""
        graph = self._graph
        has_leaf = any(
            graph.level[part] != VARYING or graph.operation[part] == INPUT
            for part in (graph.first[node], graph.second[node])
        )
        return (has_leaf or graph.operation[node] == SUB) and self._length(node) <= _SHORT_SUM

    def _long_factor(self, node: int) -> tuple[int, int] | None:
        """For (a sum over the horizon) times or over something, that sum and the something."""
        graph = self._graph
        operation, a, b = graph.operation[node], graph.first[node], graph.second[node]
        orders = ((a, b), (b, a)) if operation == MUL else ((a, b),) if operation == DIV else ()
        for long, other in orders:
            if graph.level[long] == VARYING and graph.readers[long] == 1:
                if self._length(long) >= _LONG_SUM > self._length(other):
                    return long, other
        return None

    def split(self, output: int, root: int) -> None:
        graph, sums = self._graph, self.sums
        level, operations, readers = graph.level, graph.operation, graph.readers
        formula: list[int] = []
        weights: list[float] = []  # what multiplies each of the formula's steps in the end
        operands: list[int] = []
        # The third item lists the (operation, node) factors that are being distributed.
        pending: list[tuple[float, int, tuple[tuple[int, int], ...]]] = [(1.0, root, ())]
        while pending:
            weight, node, factors = pending.pop()
            operation = operations[node]
            if level[node] == VARYING and operation != INPUT:
                parts = _summands(graph, node)
                if not parts:
                    if len(factors) < 3 and (found := self._long_factor(node)):
                        pending.append((weight, found[0], ((operation, found[1]), *factors)))
                        continue
                elif readers[node] <= 1 or self._is_worth_opening(node):
                    factor, part = parts[0]
                    if len(parts) == 1:
                        opens = _LEAST_WEIGHT < abs(weight * factor) < _MOST_WEIGHT
                        if opens and operation not in _FACTORS:
                            operands.append(graph.first[node] + graph.second[node] - part)
                    elif opens := not (factors and self._may_cancel(node)):
                        pending.append((weight * parts[1][0], parts[1][1], factors))
                    if opens:
                        pending.append((weight * factor, part, factors))
                        formula.append(operation)
                        weights.append(weight)
                        continue
            for operation, other in factors:
                node = graph.apply(operation, node, other)
            formula.append(TERM)
            weights.append(weight)
            operands.append(node)
            if level[node] == VARYING:
                terms = sums.linear if operations[node] == INPUT else sums.nonlinear
                terms.append((output, weight, node))
            elif level[node] == PARAMETRIC:
                sums.parametric.add(node)
        self._add_value(output, tuple(formula), weights, operands)

    def _add_value(
        self, output: int, formula: Formula, weights: list[float], operands: list[int]
    ) -> None:
        sums = self.sums
        if formula in _EXACT_AS_SUM:
            count = formula.count(TERM)
            sums.plain += zip([output] * count, weights[-count:], operands[-count:], strict=True)
        elif formula.count(TERM) < _LONG_SUM:
            sums.formulas[formula].append((output, 1.0, operands))
        else:
            for start, end, first, last in _short_pieces(formula):
                if (piece := formula[start:end]).count(TERM) == 1:
                    sums.plain.append((output, weights[end - 1], operands[last - 1]))
                else:
                    sums.formulas[piece].append((output, weights[start], operands[first:last]))


def _short_pieces(formula: Formula) -> list[tuple[int, int, int, int]]:
    """The largest parts of a long sum that are not long, as ranges of steps and of operands."""
    pieces = []
    operand = sum(map(formula.count, TAKES_OPERAND))
    parts: list[tuple[int, int, int, int, int]] = []  # the number of terms, and the two ranges
    for step in reversed(range(len(formula))):
        operation = formula[step]
        if operation == TERM:
            operand -= 1
            parts.append((1, step, step + 1, operand, operand + 1))
        elif operation in (ADD, SUB):
            left, right = parts.pop(), parts.pop()
            parts.append((left[0] + right[0], step, right[2], operand, right[4]))
            if parts[-1][0] >= _LONG_SUM:
                pieces += [part[1:] for part in (right, left) if part[0] < _LONG_SUM]
        else:
            operand -= operation not in _FACTORS
            terms, _, end, _, last = parts.pop()
            parts.append((terms, step, end, operand, last))
    return pieces


def split_into_sums(graph: Expression) -> Sums:
    splitter = _Splitter(graph)
    for output, root in graph.outputs.items():
        splitter.split(output, root)
    return splitter.sums
