"""Reads a CasADi SX function as a list of scalar instructions."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from pyfatrop_mu._binding.library import OPERATIONS

CONSTANT, INPUT, OUTPUT = ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT
_RENAMED = {"constant": "CONST", "logic_not": "NOT", "logic_and": "AND", "logic_or": "OR"}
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
    a constant's indexes `constants`, and an output's `result` counts through the outputs.
    """

    operation: list[int]
    result: list[int]
    first: list[int]
    second: list[int]
    constants: list[float]
    registers: int


def read_tape(function: ca.Function) -> Tape:
    """The function must have one output."""
    indices = range(function.n_instructions())
    operations = list(map(function.instruction_id, indices))
    if not NATIVE_OPERATION.keys() >= set(operations):
        raise UnsupportedGraphError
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
        first.append(read[0])
        second.append(read[1] if len(read) > 1 else -1)
    return Tape(operations, result, first, second, constants, function.sz_w())
