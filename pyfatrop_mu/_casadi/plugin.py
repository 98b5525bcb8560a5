"""Loads the plugin for the running CasADi, and calls it."""

from __future__ import annotations

import ctypes as c
import functools
from contextlib import suppress
from pathlib import Path
from typing import Any

import casadi as ca

from pyfatrop_mu._casadi.plugin_choice import find_plugin

Answerer = c.CFUNCTYPE(None, c.c_void_p, c.c_char_p)
_WITHOUT = "pyfatrop_mu.nlpsol and pyfatrop_mu.solve_opti work without the plugin."
_SIGNATURES = {
    "register": [c.c_void_p, Answerer, c.c_char_p],
    "replace": [c.c_int32, c.c_int32],
    "reply": [c.c_void_p, c.c_int32, c.c_char_p],
    "copy_function": [c.c_void_p, c.c_void_p],
    "give_stats": [c.c_void_p, c.c_char_p],
    "disconnect": [],
}


_loaded: list[c.CDLL] = []  # at most one


def load(path: Path | None = None) -> None:
    """By default the one that suits this CasADi, which is built if that needs no download."""
    if _loaded:
        return
    try:
        if not (path := path or find_plugin()):
            from pyfatrop_mu._casadi.plugin_build import build_plugin

            path = build_plugin()
        library = c.CDLL(str(path))
    except (RuntimeError, OSError) as error:
        raise RuntimeError(f"{error} {_WITHOUT}") from None
    for name, arguments in _SIGNATURES.items():
        function = getattr(library, f"pfm_plugin_{name}")
        function.restype, function.argtypes = c.c_char_p, arguments
    _loaded.append(library)


def is_available() -> bool:
    """Loads it, if there is nothing to build."""
    if not _loaded and (path := _found_once()):
        with suppress(RuntimeError):
            load(path)
    return bool(_loaded)


_found_once = functools.cache(find_plugin)


def call(name: str, *arguments: Any) -> None:
    """See native/addons/plugin/registry.cpp."""
    if error := getattr(_loaded[0], f"pfm_plugin_{name}")(*arguments):
        raise RuntimeError(error.decode(errors="replace"))


def _without_empty_lists(values: dict[str, Any]) -> dict[str, Any]:
    """CasADi 3.8.0 and 3.8.1 take those for vectors of flags, which they cannot serialise."""
    return {
        name: _without_empty_lists(value) if isinstance(value, dict) else value
        for name, value in values.items()
        if value != []
    }


def encode(values: dict[str, Any]) -> bytes:
    stream = ca.StringSerializer()
    stream.pack(_without_empty_lists(values))
    return str(stream.encode()).encode()


def decode(text: bytes) -> dict[str, Any]:
    return dict(ca.StringDeserializer(text.decode()).unpack())


def function_at(address: int) -> ca.Function:
    function = ca.Function()
    call("copy_function", int(function.this), address)
    return function
