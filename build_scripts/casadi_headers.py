"""Fetches the headers of the CasADi releases whose plugins are built ahead."""

from __future__ import annotations

import hashlib
import json
import os
import runpy
import shutil
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from fetch import FETCHED, ROOT, WHEELS_VARIABLE, check_hash

_PINS = json.loads((ROOT / "vendor" / "casadi_releases.json").read_text())
RELEASES: dict[str, dict[str, Any]] = _PINS["releases"]
HEADERS = FETCHED / "casadi"
# The package cannot be imported before it is built.
_READER = ROOT / "pyfatrop_mu" / "_casadi" / "headers.py"
_reader = runpy.run_path(str(_READER))


def definitions(version: str) -> list[str]:
    """Those that its wheel was compiled with. Some change the layout of classes."""
    parts = zip(("MAJOR", "MINOR", "PATCH"), version.split("."), strict=True)
    of_version = (f"CASADI_{name}_VERSION={n}" for name, n in parts)
    abi = f"_GLIBCXX_USE_CXX11_ABI={RELEASES[version]['cxx11_abi']}"
    return sorted([*_PINS["definitions"].split(), *of_version, abi])


def sdist(version: str) -> Path | None:
    """Downloads it if need be. Without it the rest is still worth building, so that is no error."""
    offline, digest = os.environ.get(WHEELS_VARIABLE), RELEASES[version]["sha256"]
    path = Path(offline or FETCHED / "wheels") / f"casadi-{version}.tar.gz"
    try:
        if not path.exists() and not offline:
            _reader["download_sdist"](version, path.parent, digest)
    except RuntimeError as error:
        print(error, file=sys.stderr)
    if not path.exists():
        print(f"warning: no plugin for CasADi {version}, as {path} is missing", file=sys.stderr)
        return None
    check_hash(path, digest)
    return path


def _unpack(version: str) -> bool:
    folder, flags = HEADERS / version, definitions(version)
    wanted = hashlib.sha256(repr((RELEASES[version], flags)).encode() + _READER.read_bytes())
    if (stamp := folder / "stamp").exists() and stamp.read_text() == wanted.hexdigest():
        return True
    if (path := sdist(version)) is None:
        return False
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with zipfile.ZipFile(folder / "headers.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in _reader["read_headers"](path).items():
            archive.writestr(name, content)
    shutil.unpack_archive(folder / "headers.zip", folder)
    (folder / "definitions").write_text("\n".join(flags))
    stamp.write_text(wanted.hexdigest())
    return True


def fetch_headers(versions: list[str]) -> list[str]:
    """Brings HEADERS up to date, and returns those of the versions that it has."""
    with ThreadPoolExecutor() as pool:
        found = zip(versions, pool.map(_unpack, versions), strict=True)
        return [version for version, is_there in found if is_there]
