"""Array types, and the checks that user input passes before it becomes an array."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
_REAL = np.dtype(np.float64)
_FEW = 24  # numbers, which Python adds up sooner than NumPy starts


def as_reals(value: Any, name: str) -> Reals:
    """Any real array-like, including CasADi's DM and structs, and SciPy's sparse matrices."""
    if type(value) is np.ndarray and value.dtype is _REAL:
        return value
    try:
        array = np.asarray(value if isinstance(value, np.ndarray) else _dense(value))
        if array.dtype.kind not in "fiub":
            raise TypeError(array.dtype)
    except Exception as error:  # for a symbol, CasADi 3.7 raises nothing more specific
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}") from error
    return array.astype(np.float64, copy=False)


def _dense(value: Any) -> Any:
    if hasattr(value, "full"):
        return value.full()
    if hasattr(value, "toarray"):
        return value.toarray()
    return _dense(value.cat) if hasattr(value, "cat") else value


def as_vector(value: Any, size: int, name: str) -> Reals:
    """A row, a column or one number for all entries."""
    array = as_reals(value, name)
    if array.size == size and (array.ndim < 2 or size in array.shape):
        return array.reshape(size)
    if array.size == 1:
        return np.full(size, array.item())
    raise ValueError(f"{name} must have {size} entries or be one number, got shape {array.shape}")


def require_finite(array: Reals, name: str) -> Reals:
    if array.size <= _FEW and math.isfinite(sum(array.ravel().tolist())):
        return array
    return _require(array, np.isfinite(array), f"{name} must be finite")


def require_no_nan(array: Reals, name: str) -> Reals:
    """For parameters, where an infinity can switch off a limit."""
    return _require(array, array == array, f"{name} must be finite or infinite")


def _require(array: Reals, is_valid: Mask, rule: str) -> Reals:
    if np.count_nonzero(is_valid) < is_valid.size:  # quicker than all()
        place = np.argwhere(~np.atleast_1d(is_valid))[0]
        value = np.atleast_1d(array)[tuple(place)]
        raise ValueError(f"{rule}, but entry {place.tolist()} is {value}")
    return array


def require_count(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def join(arrays: list[Any], dtype: Any = np.int64) -> NDArray[Any]:
    """Flattens and concatenates; unlike np.concatenate it takes an empty list."""
    if not arrays:
        return np.zeros(0, dtype)
    return np.concatenate([np.asarray(array, dtype).ravel() for array in arrays])


def starts_of(counts: Ints) -> Ints:
    """Where each of several runs starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
