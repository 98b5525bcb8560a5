"""Finds C++ functions in the CasADi library that its Python module has loaded."""

from __future__ import annotations

import ctypes as c
import functools
import sys


@functools.cache
def casadi_symbol(mangled: str) -> int:
    try:
        module = c.CDLL(sys.modules["casadi"]._casadi.__file__)  # noqa: SLF001
        return c.cast(module[mangled], c.c_void_p).value or 0
    except (AttributeError, OSError) as error:
        raise RuntimeError(
            f"expected CasADi's library to have {mangled}; install CasADi's wheel with pip"
        ) from error
