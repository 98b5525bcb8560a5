"""Reads what CasADi keeps of a function but has no method for, from its labelled serialisation."""

from __future__ import annotations

import re
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._arrays import Ints, Reals

_COUNT = 10  # bytes that open a vector or a dict: two type letters and the number of entries
_REFERENCE = 52  # bytes of a reference to an object that was written before


class Serialised:
    """A field has a value for each object that has it. Of a general option the function's own value
    is the first, and of one that only its class has it is the last.

    Raises a RuntimeError if CasADi cannot serialise the function.
    """

    def __init__(self, function: ca.Function) -> None:
        # Each byte is written as two letters, the low half first.
        letters = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
        self._bytes = (letters[::2] | letters[1::2] << 4).tobytes()

    def _starts(self, field: str) -> list[int]:
        """Where the field's values are. A label follows its length, so it is no other's prefix."""
        label = field.encode()
        pattern = re.compile(re.escape(label))
        length = len(label).to_bytes(4, "little")
        return [
            found.end()
            for found in pattern.finditer(self._bytes)
            if self._bytes.endswith(length, 0, found.start())
        ]

    def has(self, field: str) -> bool:
        return bool(self._starts(field))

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
