"""Reads the instructions of a CasADi function."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, join
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._casadi.proof import is_tested, passes
from pyfatrop_mu._casadi.symbols import casadi_symbol

_METHODS = ("instruction_id", "instruction_input", "instruction_output", "instruction_constant")


class Tape:
    """The views are as in native/host/symbolic/tape.hpp, and are valid while the tape lives."""

    def __init__(self, operations: Ints, views: list[native.Ints], owner: object) -> None:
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
    is_quick = _methods() and (is_tested() or passes(_agrees, _read_natively, ca.__version__))
    return (_read_natively if is_quick else _read_in_python)(function, has_operands)


def _agrees(read: Callable[[ca.Function, bool], Tape]) -> bool:
    def content(tape: Tape) -> list[bytes]:
        sizes = (np.dtype(kind).itemsize for kind in (np.int32, np.int32, np.float64))
        return [
            ctypes.string_at(view.data, view.size * size)
            for view, size in zip(tape.views, sizes, strict=True)
        ]

    a = ca.SX.sym("a", 2)
    function = ca.Function("f", [a], [ca.sin(a) / (a[0] + 0.25)])
    return content(read(function, True)) == content(_read_in_python(function, True))


def _read_natively(function: ca.Function, has_operands: bool) -> Tape:
    count, methods = function.n_instructions(), _methods()
    pointer = int(function.this)
    tape = NativeObject(native.library.pfm_tape_read(methods, pointer, count, has_operands))
    views = [tape.int_view("operations"), tape.int_view("words"), tape.real_view("constants")]
    return Tape(tape.ints("operations"), views, tape)


def _read_in_python(function: ca.Function, has_operands: bool) -> Tape:
    operations = list(map(function.instruction_id, range(function.n_instructions())))
    words, constants, keep = [], [], native.Borrowed()
    for i, operation in enumerate(operations if has_operands else ()):
        read, written = function.instruction_input(i), function.instruction_output(i)
        words += [len(read), len(written), *read, *written]
        if operation == ca.OP_CONST:
            constants.append(function.instruction_constant(i))
    views = [keep.ints(operations), keep.ints(words), keep.reals(constants)]
    return Tape(join([operations]), views, keep)
