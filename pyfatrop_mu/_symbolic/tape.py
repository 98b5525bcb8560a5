"""Reads a CasADi SX function as a list of scalar instructions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import casadi as ca

from pyfatrop_mu._binding.library import OPERATIONS

CONSTANT, INPUT, OUTPUT = ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT
CALL = ca.OP_CALL
# CasADi has no operation that reads memory. In our own graphs, one that kernels lack stands for it.
FETCH = ca.OP_ERFINV
_RENAMED = {
    "constant": "CONST",
    "logic_not": "NOT",
    "logic_and": "AND",
    "logic_or": "OR",
    "fetch": "ERFINV",
}
# CasADi's number for each operation that the native kernels have, and ours.
NATIVE_OPERATION: dict[int, int] = {
    getattr(ca, f"OP_{_RENAMED.get(name, name.upper())}"): number
    for name, number in OPERATIONS.items()
} | {ca.OP_CONSTPOW: OPERATIONS["pow"]}


class UnsupportedGraphError(Exception):
    """The function needs CasADi itself to evaluate it."""


@dataclass
class Tape:
    """Instruction i puts operation[i] of registers first[i] and second[i] in register result[i].

    A unary operation has second == -1. An input's `first` counts through all the function's inputs,
    a constant's indexes `constants`, and an output's `result` counts through the outputs. A
    call's `first` indexes `calls`.
    """

    operation: list[int]
    result: list[int]
    first: list[int]
    second: list[int]
    constants: list[float]
    registers: int
    # A function, the registers that it reads, and those that it writes or else -1.
    calls: list[tuple[ca.Function, list[int], list[int]]] = field(default_factory=list)


def require_native(operations: Iterable[int]) -> None:
    """For the operations of a user's graph."""
    if not (NATIVE_OPERATION.keys() - {FETCH}) | {CALL} >= set(operations):
        raise UnsupportedGraphError


def read_tape(function: ca.Function) -> Tape:
    """The function must have one output."""
    indices = range(function.n_instructions())
    operations = list(map(function.instruction_id, indices))
    nodes = function.instructions_sx() if CALL in operations else None
    calls: list[tuple[ca.Function, list[int], list[int]]] = []
    input_starts = [0]
    for i in range(function.n_in()):
        input_starts.append(input_starts[-1] + function.nnz_in(i))
    result = [written[-1] for written in map(function.instruction_output, indices)]
    first, second = [], []
    constants: list[float] = []
    for i, operation, read in zip(
        indices, operations, map(function.instruction_input, indices), strict=True
    ):
        if operation == CONSTANT:
            read = (len(constants),)
            constants.append(function.instruction_constant(i))
        elif operation == INPUT:
            read = (input_starts[read[0]] + read[1],)
        elif operation == CALL:
            assert nodes is not None
            calls.append((nodes.nz[i].which_function(), read, function.instruction_output(i)))
            read = (len(calls) - 1,)
        first.append(read[0])
        second.append(read[1] if len(read) > 1 else -1)
    return Tape(operations, result, first, second, constants, function.sz_w(), calls)
