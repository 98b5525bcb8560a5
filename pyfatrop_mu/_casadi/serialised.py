"""Reads what CasADi keeps of a function but has no method for, from its labelled serialisation."""

from __future__ import annotations

import re
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._casadi.proof import NotNativeError, UnreadError, pass_on_interrupt

_COUNT = 10  # bytes that open a vector or a dict: two type letters and the number of entries
_REFERENCE = 52  # bytes of a reference to an object that was written before
_GLIMPSE = 24  # bytes, which tell one value of an option from another


class NotSerialisableError(NotNativeError):
    def __init__(self) -> None:
        super().__init__("it calls a function that CasADi cannot store, such as a Callback")


def serialise(function: ca.Function, **options: bool) -> str:
    try:
        return str(function.serialize(options))
    except RuntimeError as error:
        pass_on_interrupt(error)
        raise NotSerialisableError from error


class Serialised:
    """A field has a value for each object that has it. Of a general option the function's own value
    is the first, and of one that only its class has it is the last.

    Asking for the values of a field that is not there raises an UnreadError.
    """

    def __init__(self, function: ca.Function) -> None:
        # Each byte is written as two letters, the low half first.
        letters = np.frombuffer(serialise(function, debug=True).encode(), np.uint8) - ord("a")
        self._bytes = (letters[::2] | letters[1::2] << 4).tobytes()

    def _ends(self, text: bytes) -> list[int]:
        return [found.end() for found in re.finditer(re.escape(text), self._bytes)]

    def _find(self, field: str) -> list[int]:
        """Where the field's values are. A label follows its length, so it is no other's prefix."""
        length = len(field).to_bytes(4, "little")
        ends = self._ends(field.encode())
        return [end for end in ends if self._bytes.endswith(length, 0, end - len(field))]

    def _starts(self, field: str) -> list[int]:
        if not (starts := self._find(field)):
            raise UnreadError
        return starts

    def has(self, text: str) -> bool:
        """As a label, or as a string."""
        return bool(self._find(text))

    def glimpses(self, option: str) -> set[bytes]:
        """The first bytes of the fields that are named after it, whatever their class and type."""
        return {self._bytes[end : end + _GLIMPSE] for end in self._ends(f"::{option}".encode())}

    def flags(self, field: str) -> list[bool]:
        return [bool(self._bytes[start + 1]) for start in self._starts(field)]

    def integers(self, field: str) -> list[int]:
        return [self._integer(start + 1) for start in self._starts(field)]

    def reals(self, field: str) -> list[float]:
        return [
            float(np.frombuffer(self._bytes, "<f8", 1, at + 1)[0]) for at in self._starts(field)
        ]

    def letters(self, field: str) -> list[str]:
        return [chr(self._bytes[start]) for start in self._starts(field)]

    def sizes(self, field: str) -> list[int]:
        """Of vectors or dicts."""
        return [self._integer(start + 2) for start in self._starts(field)]

    def references(self, field: str) -> list[bytes]:
        """Equal where the values are the same object, unless it is written there in full."""
        return [self._bytes[start : start + _REFERENCE] for start in self._starts(field)]

    def flag_vectors(self, field: str) -> list[Ints]:
        return self._vectors(field, "u1")

    def integer_vectors(self, field: str) -> list[Ints]:
        return self._vectors(field, "<i8")

    def real_vectors(self, field: str) -> list[Reals]:
        return self._vectors(field, "<f8")

    def _integer(self, start: int) -> int:
        return int.from_bytes(self._bytes[start : start + 8], "little", signed=True)

    def _vectors(self, field: str, kind: str) -> list[NDArray[Any]]:
        entry = np.dtype([("letter", "u1"), ("value", kind)])
        return [
            np.frombuffer(self._bytes, entry, size, start + _COUNT)["value"].copy()
            for start, size in zip(self._starts(field), self.sizes(field), strict=True)
        ]
