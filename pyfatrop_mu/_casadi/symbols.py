"""Finds C++ functions in the CasADi library that its Python module has loaded."""

from __future__ import annotations

import ctypes as c
import functools
import sys

from pyfatrop_mu._binding.library import library


@functools.cache
def casadi_symbol(mangled: str) -> int:
    try:
        module = c.CDLL(sys.modules["casadi"]._casadi.__file__)  # noqa: SLF001
        return c.cast(module[mangled], c.c_void_p).value or 0
    except (AttributeError, OSError) as error:
        raise RuntimeError(
            f"expected CasADi's library to have {mangled}; install CasADi's wheel with pip"
        ) from error


def releases_gil() -> bool:
    flags = getattr(sys.modules["casadi"].CasadiMeta, "swig_flags", str)()
    return "CASADI_WITH_PYTHON_GIL_RELEASE" in flags


@functools.cache
def share_gil() -> None:
    """Before native code calls CasADi, which may call Python."""
    if not releases_gil():
        steps = ("GetThisThreadState", "Ensure", "Release")
        library.pfm_share_gil(*(c.pythonapi[f"PyGILState_{step}"] for step in steps))
