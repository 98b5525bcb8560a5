"""Loads the plugin that was built for the running CasADi, and no other."""

from __future__ import annotations

import ctypes as c
import functools
import json
from pathlib import Path
from typing import Any

import casadi as ca

from pyfatrop_mu._binding.library import BUILD

Answerer = c.CFUNCTYPE(None, c.c_void_p, c.c_char_p)
_FILE = "libpyfatrop_mu_plugin.so"
_WITHOUT = "pyfatrop_mu.nlpsol and pyfatrop_mu.solve_opti work without the plugin."
_SIGNATURES = {
    "register": [c.c_void_p, Answerer, c.c_char_p],
    "replace": [c.c_int32, c.c_int32],
    "reply": [c.c_void_p, c.c_int32, c.c_char_p],
    "copy_function": [c.c_void_p, c.c_void_p],
    "give_stats": [c.c_void_p, c.c_char_p],
    "disconnect": [],
}


def _folder() -> Path:
    return BUILD.library.parent.parent / "plugins"


def built_versions() -> list[str]:
    return sorted(path.parent.name for path in _folder().glob(f"*/{_FILE}"))


def _matching_plugin() -> Path:
    """The dynamic loader would accept any, as every release has the same soname."""
    version, built = str(ca.CasadiMeta.version()), built_versions()
    if not built:
        raise RuntimeError(
            "this pyfatrop_mu was built without its CasADi plugin. Build it again with "
            f"PYFATROP_MU_PLUGINS unset, where pip can get CasADi's sdist. {_WITHOUT}"
        )
    if version not in built:
        raise RuntimeError(
            f"the plugin is built for CasADi {', '.join(built)}, and this is CasADi {version}. "
            f"Run `pip install casadi=={built[-1]}`. {_WITHOUT}"
        )
    expected = json.loads((_folder() / version / "casadi.json").read_text())
    flags = {flag[2:] for flag in ca.CasadiMeta.compiler_flags().split() if flag.startswith("-D")}
    if ca.CasadiMeta.git_revision() != expected["revision"] or flags != set(
        expected["definitions"]
    ):
        raise _another_build(version, "it has another revision or other compiler flags")
    return _folder() / version / _FILE


def _another_build(version: str, sign: str) -> RuntimeError:
    return RuntimeError(
        f"the plugin is built for pip's wheel of CasADi {version}, and this CasADi was built in "
        f"another way: {sign}. Run `pip install --force-reinstall --no-deps casadi=={version}`. "
        + _WITHOUT
    )


@functools.cache
def _library() -> c.CDLL:
    try:
        loaded = c.CDLL(str(_matching_plugin()))
    except OSError as error:  # every symbol is bound now, so another C++ ABI shows here
        raise _another_build(ca.CasadiMeta.version(), str(error)) from error
    for name, arguments in _SIGNATURES.items():
        function = getattr(loaded, f"pfm_plugin_{name}")
        function.restype, function.argtypes = c.c_char_p, arguments
    return loaded


@functools.cache
def why_unavailable() -> str | None:
    try:
        _library()
    except RuntimeError as error:
        return str(error)
    return None


def call(name: str, *arguments: Any) -> None:
    """See native/plugin/registry.cpp."""
    if error := getattr(_library(), f"pfm_plugin_{name}")(*arguments):
        raise RuntimeError(error.decode(errors="replace"))


def _without_empty_lists(values: dict[str, Any]) -> dict[str, Any]:
    """CasADi 3.8.0 and 3.8.1 take those for vectors of flags, which they cannot serialise."""
    return {
        name: _without_empty_lists(own) if isinstance(own, dict) else own
        for name, own in values.items()
        if own != []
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
