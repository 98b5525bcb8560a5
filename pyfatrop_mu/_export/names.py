"""The user's names as C identifiers. No other text of the user's enters an export."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Iterable
from typing import Any

from pyfatrop_mu._binding.platform import MATH_LIBRARY

_LIBRARY_NAME = re.compile(r"[A-Za-z](_?[A-Za-z0-9]){0,47}")
_LONGEST_NAME = 200
_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char16_t char32_t
    char8_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue decltype default delete do double dynamic_cast else enum explicit export
    extern false float for friend goto if inline int long mutable namespace new noexcept not not_eq
    nullptr operator or or_eq private protected public register reinterpret_cast requires restrict
    return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof union unsigned using virtual void
    volatile wchar_t while xor xor_eq"""
# Headers and libraries that an export would hide, macros, and what its own source declares.
_TAKEN = """
    alloca assert c complex controller ctype dl endian errno features fenv gcc indices inttypes
    knows limits linux locale m main malloc math memory null offsetof pfm pthread rt sched setjmp
    signal std stdarg stdbool stddef stdint stdio stdlib string strings time unistd unix wchar
    wctype i386 infinity nan eof integer quantity file kx kg kf kp kinputs koutputs knamed
    kbadargument kquantitycount"""
_RESERVED = frozenset(f"{_KEYWORDS} {_TAKEN}".split())
_SUFFIXES = ("", "_init", "_get", "_solve", "_shift", "_prepare", "_work")


def check_library_name(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {name!r:.80}")
    if not _LIBRARY_NAME.fullmatch(name):
        raise ValueError(
            "name must be a letter and then up to 47 letters or digits, with single underscores "
            f"between them, as it starts every C name; got {name!r:.80}. Try name='mpc'."
        )
    c_library = ctypes.CDLL(MATH_LIBRARY)
    is_symbol = any(hasattr(c_library, name + suffix) for suffix in _SUFFIXES)
    if name.lower() in _RESERVED or name.endswith("_t") or is_symbol:
        raise ValueError(f"C or C++ already uses the name {name!r}; try name='{name}_mpc'")
    return name


def usable_library_name(wanted: str) -> str:
    """For a name that the user gave to something else."""
    try:
        return check_library_name(wanted)
    except (TypeError, ValueError):
        return "solver"


def identifiers(names: Iterable[str]) -> list[str]:
    """To follow a prefix. Other ASCII characters become underscores, and the rest code points."""
    found: dict[str, str] = {}
    for name in names:
        spelt = "".join(
            char
            if char.isascii() and char.isalnum()
            else "_"
            if char.isascii()
            else f"u{ord(char):04x}"
            for char in name
        )
        if len(spelt) > _LONGEST_NAME:
            raise ValueError(
                f"a name in C has at most {_LONGEST_NAME} characters; shorten {name!r:.60}"
            )
        if spelt in found:
            raise ValueError(
                f"the names {found[spelt]!r} and {name!r} would both be {spelt!r} in C; rename one"
            )
        found[spelt] = name
    return list(found)
