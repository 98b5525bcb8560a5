"""An object of the native library, which shows its arrays by name."""

from __future__ import annotations

import ctypes as c
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.library import library


class NativeObject:
    handle: int | None = None
    _destroy = library.pfm_destroy  # at exit, the module's names may go before its objects do

    def __init__(self, handle: int | None) -> None:
        if not handle:
            raise native.native_error()
        self.handle = handle

    def __del__(self) -> None:
        self.close()

    def __reduce__(self) -> Any:
        raise TypeError("a native object cannot be copied or pickled")

    def close(self) -> None:
        handle, self.handle = self.handle, None
        self._destroy(handle)

    def int_view(self, name: str) -> native.Ints:
        """Valid while the object lives. Its size is -1 if there is no such array."""
        return library.pfm_get_ints(self.handle, name.encode())

    def real_view(self, name: str) -> native.Reals:
        return library.pfm_get_reals(self.handle, name.encode())

    def ints(self, name: str) -> Ints:
        return _copy(self.int_view(name), np.dtype(np.int32), name).astype(np.int64)

    def reals(self, name: str) -> Reals:
        return _copy(self.real_view(name), np.dtype(np.float64), name)


def _copy(view: Any, kind: np.dtype[Any], name: str) -> NDArray[Any]:
    if view.size < 0:
        raise KeyError(name)
    return np.frombuffer(c.string_at(view.data, view.size * kind.itemsize), kind)
