"""Reads the instructions of a CasADi function."""

from __future__ import annotations

import functools

import casadi as ca

from pyfatrop_mu._arrays import Ints, join
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.casadi_symbols import casadi_symbol
from pyfatrop_mu._binding.objects import NativeObject

_METHODS = ("instruction_id", "instruction_input", "instruction_output", "instruction_constant")


class Tape:
    """The views are as in native/symbolic/tape.hpp, and are valid while the tape lives."""

    def __init__(self, operations: Ints, views: list[native.Array], owner: object) -> None:
        self.operations, self.views, self._owner = operations, views, owner


@functools.cache
def _methods() -> native.Casadi | None:
    try:
        found = [casadi_symbol(f"_ZNK6casadi8Function{len(name)}{name}Ex") for name in _METHODS]
    except RuntimeError:
        return None
    return native.Casadi(*found, ca.OP_CONST)


def read_tape(function: ca.Function, *, has_operands: bool = True) -> Tape:
    """Only an SX function has operands."""
    count = function.n_instructions()
    if (methods := _methods()) is None:
        return _read_in_python(function, count, has_operands)
    pointer = int(function.this)
    tape = NativeObject(native.library.pfm_tape_read(methods, pointer, count, has_operands))
    views = [tape.int_view("operations"), tape.int_view("words"), tape.real_view("constants")]
    return Tape(tape.ints("operations"), views, tape)


def _read_in_python(function: ca.Function, count: int, has_operands: bool) -> Tape:
    operations = list(map(function.instruction_id, range(count)))
    words, constants, keep = [], [], native.Borrowed()
    for i, operation in enumerate(operations if has_operands else ()):
        read, written = function.instruction_input(i), function.instruction_output(i)
        words += [len(read), len(written), *read, *written]
        if operation == ca.OP_CONST:
            constants.append(function.instruction_constant(i))
    views = [keep.ints(operations), keep.ints(words), keep.reals(constants)]
    return Tape(join([operations]), views, keep)
