"""Copies the native source that the package reads or compiles later, and nothing else."""

from __future__ import annotations

import re
from pathlib import Path

from fetch import ROOT

_CORE, _HOST, _ADDONS = (ROOT / "native" / part for part in ("core", "host", "addons"))
_INCLUDE = re.compile(r'^#include "(.+)"', re.MULTILINE)


def install(destination: Path) -> None:
    core = {path.relative_to(_CORE).as_posix(): path.read_bytes() for path in _CORE.rglob("*.*")}
    _mirror(core | {"LICENSE": (ROOT / "LICENSE").read_bytes()}, destination / "source")

    plugin, pending = {}, [f"plugin/{path.name}" for path in (_ADDONS / "plugin").glob("*.cpp")]
    while pending:
        if (name := pending.pop()) not in plugin:
            (path,) = (part / name for part in (_CORE, _HOST, _ADDONS) if (part / name).exists())
            plugin[name] = path.read_bytes()
            pending += _INCLUDE.findall(path.read_text())
    _mirror(plugin, destination / "plugin_source")
    _write(destination / "pyfatrop_mu.h", core["solve.h"] + plugin["pyfatrop_mu.h"])


def _mirror(files: dict[str, bytes], folder: Path) -> None:
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        if path.relative_to(folder).as_posix() not in files:
            path.unlink()
    for name, content in files.items():
        _write(folder / name, content)


def _write(path: Path, content: bytes) -> None:
    if not path.exists() or path.read_bytes() != content:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
