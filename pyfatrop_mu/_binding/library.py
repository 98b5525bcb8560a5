"""Loads the native library. The structures and constants of its header are names of this module."""

from __future__ import annotations

import ctypes as c
import functools
import importlib.util
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._binding.cpu import FOLDER, choose_build
from pyfatrop_mu._binding.header import mirror
from pyfatrop_mu._binding.platform import LIBRARY_SUFFIX

BUILD = choose_build()
library = c.CDLL(str(BUILD.library))
_MIRROR = mirror((FOLDER / "pyfatrop_mu.h").read_text(), library)
globals().update(_MIRROR)
if TYPE_CHECKING:

    def __getattr__(name: str) -> Any: ...


LU_MODES = ("standard", "dense", "structured", "auto")
KKT_SOLVERS = ("auto", "riccati", "sparse")
HESSIANS = ("exact", "gauss_newton", "quasi_newton")
LOG_ROW = np.dtype(_MIRROR["LogRow"]._fields_)
TIMERS = tuple(name for name, kind in _MIRROR["Counters"]._fields_ if kind is _MIRROR["Timer"])
_COUNTS = tuple(name for name, _ in _MIRROR["Counters"]._fields_ if name not in TIMERS)
OPERATIONS = {name: i for i, name in enumerate(library.pfm_operations().decode().split())}


def read_counters(counters: Any) -> tuple[dict[str, tuple[float, int]], dict[str, float]]:
    """The timers, as seconds and calls, and the counts."""
    timers = {name: getattr(counters, name) for name in TIMERS}
    counts = {name: getattr(counters, name) for name in _COUNTS}
    return {name: (timer.seconds, timer.calls) for name, timer in timers.items()}, counts


def log_rows(solve: Any, first: int = 0) -> NDArray[np.void]:
    if solve.log_size <= first:
        return np.zeros(0, LOG_ROW)
    size = LOG_ROW.itemsize
    rows = c.string_at(solve.log + first * size, (solve.log_size - first) * size)
    return np.frombuffer(bytearray(rows), LOG_ROW)


@functools.cache
def lend_blas() -> None:
    """Points the sparse solver at SciPy's LAPACK, without the import, which is slow."""
    spec = importlib.util.find_spec("scipy")
    folder = Path((spec and spec.origin) or "").parent / "linalg"
    modules = (path for path in folder.glob("cython_lapack.*") if path.suffix == LIBRARY_SUFFIX)
    library.pfm_use_blas_from(os.fsencode(next(modules, folder / "cython_lapack")))


def why_missing(addon: int) -> str:
    return str(library.pfm_why_missing(addon).decode(errors="replace"))


def native_error() -> Exception:
    message = library.pfm_last_error().decode(errors="replace")
    return MemoryError(message) if message == "out of memory" else RuntimeError(message)


_first_byte: Any = c.c_char.from_buffer


def address(array: NDArray[Any]) -> int:
    try:
        return c.addressof(_first_byte(array))  # several times quicker
    except (TypeError, ValueError):  # it is empty, or read-only
        return int(array.__array_interface__["data"][0])


class Borrowed:
    """Keeps converted arrays alive while native code reads them."""

    def __init__(self) -> None:
        self._arrays: list[NDArray[Any]] = []

    def ints(self, values: Any) -> Any:
        return self._lend(np.ascontiguousarray(values, np.int32), _MIRROR["Ints"])

    def reals(self, values: Any) -> Any:
        return self._lend(np.ascontiguousarray(values, np.float64), _MIRROR["Reals"])

    def _lend(self, array: NDArray[Any], kind: type) -> Any:
        self._arrays.append(array)
        return kind(address(array), array.size)


@functools.cache
def load_functions(path: Path, names: tuple[str, ...]) -> tuple[int, ...]:
    """Addresses in a shared library, which then stays loaded."""
    loaded = c.CDLL(str(path))
    return tuple(c.cast(loaded[name], c.c_void_p).value or 0 for name in names)
