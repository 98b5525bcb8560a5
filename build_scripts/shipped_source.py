"""Copies the native source that an exported solver is built from, and nothing else."""

from __future__ import annotations

import re
import shutil
from pathlib import Path

from fetch import ROOT

_NATIVE = ROOT / "native"
_INCLUDE = re.compile(r'^#include "(.+)"', re.MULTILINE)
_ROOTS = ("standalone/runtime.cpp", "standalone/casadi_call.hpp")


def install(destination: Path) -> None:
    wanted, pending = set(), list(_ROOTS)
    while pending:
        name = pending.pop()
        if name not in wanted:
            wanted.add(name)
            pending += _INCLUDE.findall((_NATIVE / name).read_text())
    sources = {name: _NATIVE / name for name in wanted} | {"LICENSE": ROOT / "LICENSE"}
    for stale in [path for path in destination.rglob("*") if path.is_file()]:
        if stale.relative_to(destination).as_posix() not in sources:
            stale.unlink()
    for name, source in sources.items():
        copy = destination / name
        if not copy.exists() or copy.read_bytes() != source.read_bytes():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, copy)
