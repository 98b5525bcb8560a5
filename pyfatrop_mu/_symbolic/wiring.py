"""Wires calls, and at most one SX function, together into a callee. Values are in slots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, join
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Builder, Callee
from pyfatrop_mu._binding.library import OPERATIONS
from pyfatrop_mu._casadi.tape import Tape

_RENAMED = {
    "CONST": "constant",
    "NOT": "logic_not",
    "AND": "logic_and",
    "OR": "logic_or",
    "CONSTPOW": "pow",
    "LIFT": "assign",
}
_CODES = {name[3:]: getattr(ca, name) for name in dir(ca) if name.startswith("OP_")}
# Our operation for each of CasADi's. One that the kernels lack is a call.
MEANINGS = np.full(max(_CODES.values()) + 1, OPERATIONS["call"], np.int32)
for _name, _code in _CODES.items():
    MEANINGS[_code] = OPERATIONS.get(_RENAMED.get(_name, _name.lower()), OPERATIONS["call"])


def split(slots: Ints, sizes: Sequence[int]) -> list[Ints]:
    ends = np.cumsum(sizes).tolist()
    return [slots[..., end - size : end] for size, end in zip(sizes, ends, strict=True)]


def input_sizes(function: ca.Function) -> list[int]:
    return [function.nnz_in(i) for i in range(function.n_in())]


def output_sizes(function: ca.Function) -> list[int]:
    return [function.nnz_out(i) for i in range(function.n_out())]


class Wiring:
    def __init__(self, builder: Builder, inputs: int) -> None:
        self._builder, self._slots, self._keep = builder, 0, native.Borrowed()
        self._graph = native.Graph(inputs)
        self.inputs = self.reserve(inputs)
        self._calls: list[Any] = []
        self._arguments: list[Ints] = []
        self._number_slots: list[Ints] = []
        self._numbers: list[Any] = []

    def reserve(self, count: int) -> Ints:
        self._slots += count
        return np.arange(self._slots - count, self._slots)

    def numbers(self, values: Any) -> Ints:
        self._numbers.append(values)
        self._number_slots.append(self.reserve(np.size(values)))
        return self._number_slots[-1]

    def call(self, callee: Callee, *arguments: Ints) -> Ints:
        given = np.concatenate(arguments) if len(arguments) > 1 else arguments[0]
        self._calls.append((callee.number, len(given), self._slots))
        self._arguments.append(given)
        return self.reserve(callee.outputs)

    def call_on_rows(self, callee: Callee, arguments: Ints) -> Ints:
        count, width = arguments.shape
        calls = np.empty((count, 3), np.int64)
        calls[:, :2], calls[:, 2] = (
            (callee.number, width),
            self._slots + callee.outputs * np.arange(count),
        )
        self._calls.append(calls)
        self._arguments.append(arguments)
        return self.reserve(count * callee.outputs).reshape(count, callee.outputs)

    def apply(self, operation: str, *operands: Ints) -> Ints:
        """Entry by entry, with NumPy's broadcasting."""
        stacked = np.stack(np.broadcast_arrays(*operands), axis=-1)
        results = self.call_on_rows(
            Callee(~OPERATIONS[operation], 1), stacked.reshape(-1, len(operands))
        )
        return results.reshape(stacked.shape[:-1])

    def fold(self, operation: str, rows: Ints) -> Ints:
        """Combines the rows, pair by pair, into one."""
        while len(rows) > 1:
            paired = len(rows) // 2 * 2
            rows = np.concatenate(
                [self.apply(operation, rows[:paired:2], rows[1:paired:2]), rows[paired:]]
            )
        return rows

    def add_tape(
        self, function: ca.Function, tape: Tape, callees: list[int], inputs: Ints, outputs: Ints
    ) -> None:
        """The outputs must be reserved slots."""
        graph, ints = self._graph, self._keep.ints
        self._tape, graph.registers = tape, function.sz_w()
        graph.operations, graph.words, graph.constants = tape.views
        graph.meanings, graph.tape_callees = ints(MEANINGS), ints(callees)
        graph.tape_inputs, graph.tape_outputs = ints(inputs), ints(outputs)
        graph.input_starts = ints(np.cumsum([0, *input_sizes(function)]))
        graph.output_starts = ints(np.cumsum([0, *output_sizes(function)]))

    def finish(self, *outputs: Ints) -> Callee:
        graph, keep = self._graph, self._keep
        graph.slots, graph.outputs = self._slots, keep.ints(join(list(outputs)))
        if self._calls:
            graph.calls, graph.call_arguments = (
                keep.ints(join(self._calls)),
                keep.ints(join(self._arguments)),
            )
        if self._numbers:
            graph.number_slots = keep.ints(join(self._number_slots))
            graph.numbers = keep.reals(join(self._numbers, np.float64))
        return self._builder.define("graph", graph, outputs=graph.outputs.size)
