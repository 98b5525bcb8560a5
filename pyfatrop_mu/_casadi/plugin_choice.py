"""Finds the plugin that suits the running CasADi, and no other."""

from __future__ import annotations

import ctypes as c
import json
from pathlib import Path
from typing import Any

import casadi as ca

from pyfatrop_mu._binding.cpu import FOLDER
from pyfatrop_mu._binding.platform import LIBRARY_SUFFIX, library_with
from pyfatrop_mu._casadi.symbols import casadi_symbol

PLUGINS, SOURCE = FOLDER / "plugins", FOLDER / "plugin_source"
_FILE = f"libpyfatrop_mu_plugin{LIBRARY_SUFFIX}"
_ANY_SYMBOL = "_ZN6casadi10CasadiMeta7versionEv"
_CXX11_SYMBOL = "_ZNK6casadi8Function4nameB5cxx11Ev"


def ready_versions() -> list[str]:
    return sorted(path.parent.name for path in PLUGINS.glob(f"*/{_FILE}"))


def casadi_library() -> str:
    return library_with(casadi_symbol(_ANY_SYMBOL))


def identity() -> dict[str, Any]:
    """What decides the layout of CasADi's classes. Every release has the same soname."""
    flags = [flag[2:] for flag in ca.CasadiMeta.compiler_flags().split() if flag.startswith("-D")]
    has_new_strings = hasattr(c.CDLL(casadi_library()), _CXX11_SYMBOL)
    flags = [flag for flag in flags if not flag.startswith("_GLIBCXX_USE_CXX11_ABI")]
    definitions = sorted({*flags, f"_GLIBCXX_USE_CXX11_ABI={has_new_strings:d}"})
    return {"revision": ca.CasadiMeta.git_revision(), "definitions": definitions}


def recipe() -> str:
    """All that a plugin in the cache depends on."""
    import hashlib  # which a ready plugin should not wait for

    library = Path(casadi_library()).resolve()
    source = b"".join(path.read_bytes() for path in sorted(SOURCE.rglob("*.*")))
    stamp = library.stat().st_size, library.stat().st_mtime_ns
    return repr(
        (
            ca.CasadiMeta.version(),
            identity(),
            str(library),
            stamp,
            hashlib.sha256(source).hexdigest(),
        )
    )


def find_plugin() -> Path | None:
    folder: Path = PLUGINS / ca.CasadiMeta.version()
    if (folder / _FILE).exists() and json.loads((folder / "casadi.json").read_text()) == identity():
        return folder / _FILE
    from pyfatrop_mu._codegen.cache import cache_folder, find_cached

    return find_cached(cache_folder(), recipe())
