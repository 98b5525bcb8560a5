"""A function as a graph of scalar operations."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca

from pyfatrop_mu._symbolic.tape import CALL, CONSTANT, INPUT, OUTPUT, Tape

NUMBER, PARAMETRIC, VARYING = range(3)  # what a node depends on, at most
# A call is a chain of nodes that PACK its arguments, then FIRST_CALLEE + n on that for callee n,
# and then FIRST_RESULT + i on that for each result i.
PACK, FIRST_CALLEE, FIRST_RESULT = 999, 1000, 10**9
_ADD, _SUB, _MUL = ca.OP_ADD, ca.OP_SUB, ca.OP_MUL


class Expression:
    """Node n is operation[n] of nodes first[n] and second[n]. Leaves are as on a Tape."""

    def __init__(self, tape: Tape, variables: int, number_of: Callable[[ca.Function], int]) -> None:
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
            elif operation == CALL:
                function, read, written = tape.calls[a]
                call = self._call(number_of(function), [held[register] for register in read])
                for i, register in enumerate(written):
                    if register >= 0:
                        held[register] = self.apply(FIRST_RESULT + i, call)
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

    def _call(self, callee: int, arguments: list[int]) -> int:
        # A pack has no value of its own, so it must stay in one element with its call.
        level = max(PARAMETRIC, *(self.level[node] for node in arguments))
        packed = arguments[0]
        for node in arguments[1:]:
            packed = self.apply(PACK, packed, node)
            self.level[packed] = level
        return self.apply(FIRST_CALLEE + callee, packed)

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
