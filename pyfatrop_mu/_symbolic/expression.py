"""An expression graph, and its outputs as sums of terms."""

from __future__ import annotations

from dataclasses import dataclass, field

import casadi as ca

from pyfatrop_mu._symbolic.tape import CONSTANT, INPUT, OUTPUT, Tape

NUMBER, PARAMETRIC, VARYING = range(3)  # what a node depends on, at most
_ADD, _SUB, _MUL, _DIV = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV
_FACTORS = {ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
_LONG_SUM = 24  # terms; a sum this long probably runs over the horizon
_SHORT_SUM = 4


class Expression:
    """Node n is operation[n] of nodes first[n] and second[n]. Leaves are as on a Tape."""

    def __init__(self, tape: Tape, variables: int) -> None:
        self.constants = list(tape.constants)
        self.operation: list[int] = []
        self.first: list[int] = []
        self.second: list[int] = []
        self.level: list[int] = []
        self.readers: list[int] = []
        self.outputs: dict[int, int] = {}
        held = [0] * tape.registers
        for operation, result, a, b in zip(
            tape.operation, tape.result, tape.first, tape.second, strict=True
        ):
            if operation == OUTPUT:
                self.outputs[result] = held[a]
                self.readers[held[a]] += 1
            elif operation == CONSTANT:
                held[result] = self._append(operation, a, -1, NUMBER)
            elif operation == INPUT:
                held[result] = self._append(
                    operation, a, -1, VARYING if a < variables else PARAMETRIC
                )
            else:
                held[result] = self.apply(operation, held[a], held[b] if b >= 0 else -1)

    def _append(self, operation: int, a: int, b: int, level: int) -> int:
        self.operation.append(operation)
        self.first.append(a)
        self.second.append(b)
        self.level.append(level)
        self.readers.append(0)
        return len(self.level) - 1

    def apply(self, operation: int, a: int, b: int = -1) -> int:
        level = self.level[a]
        self.readers[a] += 1
        if b >= 0:
            self.readers[b] += 1
            if self.level[b] > level:
                level = self.level[b]
        return self._append(operation, a, b, level or PARAMETRIC)

    def number(self, value: float) -> int:
        self.constants.append(value)
        return self._append(CONSTANT, len(self.constants) - 1, -1, NUMBER)

    def weighted_sum(self, terms: list[tuple[float, int]]) -> int:
        total = -1
        for weight, node in terms:
            if total >= 0 and weight == -1:
                total = self.apply(_SUB, total, node)
            else:
                term = node if weight == 1 else self.apply(_MUL, self.number(weight), node)
                total = term if total < 0 else self.apply(_ADD, total, term)
        return total


@dataclass
class Sums:
    """Each list holds (output, weight, node)."""

    constant: list[tuple[int, float, int]] = field(default_factory=list)
    linear: list[tuple[int, float, int]] = field(default_factory=list)  # of a variable
    parametric: list[tuple[int, float, int]] = field(default_factory=list)
    nonlinear: list[tuple[int, float, int]] = field(default_factory=list)


def _summands(graph: Expression, node: int) -> tuple[tuple[float, int], ...]:
    """The node as a sum of other nodes with constant weights, if it is one."""
    operation, a, b = graph.operation[node], graph.first[node], graph.second[node]
    if operation == _ADD:
        return (1.0, a), (1.0, b)
    if operation == _SUB:
        return (1.0, a), (-1.0, b)
    if operation == _MUL and graph.level[a] == NUMBER:
        return ((graph.constants[graph.first[a]], b),)
    if operation in (_MUL, _DIV) and graph.level[b] == NUMBER:
        value = graph.constants[graph.first[b]]
        return ((value if operation == _MUL else 1 / value, a),) if value else ()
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
        if self._graph.readers[node] <= 1:
            return True
        self._budget -= 1
        return self._budget > 0 and not _SHORT_SUM < self._length(node) < _LONG_SUM

    def _long_factor(self, node: int) -> tuple[int, int] | None:
        """For (a sum over the horizon) times or over something, that sum and the something."""
        graph = self._graph
        operation, a, b = graph.operation[node], graph.first[node], graph.second[node]
        orders = ((a, b), (b, a)) if operation == _MUL else ((a, b),) if operation == _DIV else ()
        for long, other in orders:
            if graph.level[long] == VARYING and graph.readers[long] == 1:
                if self._length(long) >= _LONG_SUM > self._length(other):
                    return long, other
        return None

    def split(self, output: int, root: int) -> None:
        graph, sums = self._graph, self.sums
        # The third item lists the (operation, node) factors that are being distributed.
        pending: list[tuple[float, int, tuple[tuple[int, int], ...]]] = [(1.0, root, ())]
        while pending:
            weight, node, factors = pending.pop()
            if graph.level[node] == VARYING and graph.operation[node] != INPUT:
                parts = _summands(graph, node)
                if parts and self._is_worth_opening(node):
                    pending += [(weight * w, part, factors) for w, part in reversed(parts)]
                    continue
                if not parts and len(factors) < 3 and (found := self._long_factor(node)):
                    pending.append(
                        (weight, found[0], ((graph.operation[node], found[1]), *factors))
                    )
                    continue
            for operation, factor in factors:
                node = graph.apply(operation, node, factor)
            if graph.level[node] == NUMBER:
                sums.constant.append((output, weight * graph.constants[graph.first[node]], node))
            elif graph.level[node] == PARAMETRIC:
                sums.parametric.append((output, weight, node))
            elif graph.operation[node] == INPUT:
                sums.linear.append((output, weight, node))
            else:
                sums.nonlinear.append((output, weight, node))


def split_into_sums(graph: Expression) -> Sums:
    splitter = _Splitter(graph)
    for output, root in graph.outputs.items():
        splitter.split(output, root)
    return splitter.sums
