"""A hash of what a value means, which is the same in every process.

A pickle will not do: its bytes depend on which objects are shared and on what is cached, and it
holds only the name of a function, not the code or the numbers that the function uses.
The bytes that are hashed here are part of batch format 1, and never change.
"""

from __future__ import annotations

import copyreg
import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyfatrop_mu._batch.frozen_objects import Parts, UndescribedError, describe

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(Ellipsis))
_IN_PROGRESS = b"cycle"


def fingerprint(value: Any) -> str:
    try:
        return _Hasher().digest(value).hex()
    except UndescribedError as error:
        raise _unrecognisable(f"a {error}, which cannot be hashed") from None


class _Hasher:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, bytes]] = {}  # holds the value, so its id is not reused

    def digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.sha256(ascii(value).encode()).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, _IN_PROGRESS
            self._seen[id(value)] = value, hashlib.sha256(self._content(value)).digest()
        return self._seen[id(value)][1]

    def _content(self, value: Any) -> bytes:
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return f"array {value.dtype} {value.shape}".encode() + value.tobytes()
        if isinstance(value, set | frozenset):
            return b"set" + b"".join(sorted(map(self.digest, value)))
        kind, parts = _take_apart(value)
        return kind.encode() + b"".join(map(self.digest, parts))


def _take_apart(value: Any) -> tuple[str, Iterable[Any]]:
    if described := value if isinstance(value, Parts) else describe(value):
        return described
    if isinstance(value, list | tuple):
        return "sequence", value
    if isinstance(value, Mapping):
        return "mapping", value.items()
    if isinstance(value, types.CodeType):
        return "code", (value.co_code, value.co_consts, value.co_names)
    if isinstance(value, types.FunctionType):
        return "function", _function_parts(value)
    if isinstance(value, types.ModuleType):
        return "module", (value.__name__,)
    if isinstance(value, type):
        return "class", _class_parts(value)
    if isinstance(value, property):
        return "property", (value.fget,)
    if isinstance(value, functools.cached_property):
        return "property", (value.func,)
    if isinstance(value, classmethod) or (callable(value) and hasattr(value, "__wrapped__")):
        return "wrapper", (value.__wrapped__,)
    return "object", _object_parts(value)


def _function_parts(function: types.FunctionType) -> list[Any]:
    captured = []
    for cell in function.__closure__ or ():
        try:
            captured.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            captured.append(None)
    if _is_library(function.__globals__.get("__name__")):
        return [function.__module__, function.__qualname__, captured]
    names = _names_in(function.__code__)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    # Such as `model.MASS`, where `model` is another file of the user's.
    attributes = [
        {name: vars(module)[name] for name in names if name in vars(module)}
        for module in (*captured, *used.values())
        if isinstance(module, types.ModuleType) and not _is_library(module.__name__)
    ]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, captured, used, attributes]


def _names_in(code: types.CodeType) -> list[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return sorted(set(code.co_names).union(*inner))


def _class_parts(kind: type) -> list[Any]:
    if _is_library(kind.__module__):
        return [kind.__module__, kind.__qualname__]
    members = {
        name: member
        for name, member in vars(kind).items()
        if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType)
    }
    return [kind.__qualname__, kind.__bases__, members]


def _object_parts(value: Any) -> list[Any]:
    """What pickling would keep, without the cached properties."""
    kind = type(value)
    if _calls_python_from_casadi(value):
        raise _unrecognisable("a casadi.Callback, of which CasADi keeps only the name")
    try:
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception as error:
        if kind.__module__.partition(".")[0] in sys.stdlib_module_names:
            return [kind]  # such as a lock or an open file
        found = f"a {kind.__name__} that cannot be pickled ({error!s:.200})"
        raise _unrecognisable(found) from error
    if isinstance(recipe, str):
        return [kind, recipe]
    build, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if isinstance(state, dict):
        state = {
            name: part
            for name, part in state.items()
            if not isinstance(getattr(kind, str(name), None), functools.cached_property)
        }
    return [build, arguments, state, list(items or ()), list(pairs or ())]


def _calls_python_from_casadi(value: Any) -> bool:
    casadi = sys.modules.get("casadi")
    if casadi is None or not isinstance(value, casadi.Function) or value.is_null():
        return False
    return any(part.class_name() == "CallbackInternal" for part in (value, *value.find_functions()))


def _unrecognisable(found: str) -> TypeError:
    return TypeError(
        f"a batch folder must recognise its problem and cases, but they hold {found}; leave out "
        "folder, and save the results with Result.save"
    )


def _is_library(module_name: str | None) -> bool:
    """Installed code is known by its name alone."""
    package = (module_name or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and (
        package == "pyfatrop_mu"
        or package in sys.stdlib_module_names
        or "/site-packages/" in file
        or "/dist-packages/" in file
    )
