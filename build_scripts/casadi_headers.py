"""Fetches the internal headers of each CasADi release, which only its sdist has."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from fetch import FETCHED, ROOT, WHEELS_VARIABLE, check_hash

HEADERS = FETCHED / "casadi"
_PINS = json.loads((ROOT / "vendor" / "casadi_releases.json").read_text())
RELEASES: dict[str, dict[str, Any]] = _PINS["releases"]
# CMake would write these two. The definitions stand in for the first.
_GENERATED = {
    "config.h": '#define CASADI_SHARED_LIBRARY_PREFIX "lib"\n'
    '#define CASADI_SHARED_LIBRARY_SUFFIX ".so"\n',
    "core/casadi_export.h": '#define CASADI_EXPORT __attribute__((visibility("default")))\n',
}


def definitions(version: str) -> list[str]:
    """Those that its wheel was compiled with. Some change the layout of classes."""
    parts = zip(("MAJOR", "MINOR", "PATCH"), version.split("."), strict=True)
    return [*_PINS["definitions"].split(), *(f"CASADI_{name}_VERSION={n}" for name, n in parts)]


def sdist(version: str) -> Path | None:
    """Downloads it if need be. Without it the rest is still worth building, so that is no error."""
    offline, digest = os.environ.get(WHEELS_VARIABLE), RELEASES[version]["sha256"]
    path = Path(offline or FETCHED / "wheels") / f"casadi-{version}.tar.gz"
    if not path.exists() and not offline:
        _download(version, digest, path.parent)
    if not path.exists():
        print(f"warning: no plugin for CasADi {version}, as {path} is missing", file=sys.stderr)
        return None
    check_hash(path, digest)
    return path


def _download(version: str, digest: str, folder: Path) -> None:
    print(f"Fetching the headers of casadi=={version}", file=sys.stderr)
    command = [
        sys.executable,
        "-m",
        "pip",
        "download",
        "--quiet",
        "--no-deps",
        "--no-binary=casadi",
    ]
    # pip runs an sdist's setup.py for its metadata, so the hash is checked before that.
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as requirement:
        print(f"casadi=={version} --hash=sha256:{digest}", file=requirement, flush=True)
        command += ["--dest", str(folder), "--requirement", requirement.name]
        for more in (["--no-build-isolation"], []):  # the first is ten seconds quicker
            done = subprocess.run([*command, *more], capture_output=True, text=True)
            if not done.returncode:
                return
    print(f"pip could not download that sdist:\n{done.stderr}", file=sys.stderr)


def _unpack(version: str) -> bool:
    folder = HEADERS / version
    flags = [*definitions(version), f"_GLIBCXX_USE_CXX11_ABI={RELEASES[version]['cxx11_abi']}"]
    wanted = hashlib.sha256(repr((RELEASES[version], flags, _GENERATED)).encode()).hexdigest()
    if (stamp := folder / "stamp").exists() and stamp.read_text() == wanted:
        return True
    if (path := sdist(version)) is None:
        return False
    shutil.rmtree(folder, ignore_errors=True)
    files = {f"casadi/{name}": text.encode() for name, text in _GENERATED.items()}
    with tarfile.open(path) as archive:
        for member in archive:
            name = member.name.partition("/")[2]
            is_header = name.startswith("casadi/core/") and name.endswith((".hpp", ".h"))
            if (is_header or name == "LICENSE.txt") and (stream := archive.extractfile(member)):
                files[name] = stream.read()
    files["definitions"] = "\n".join(flags).encode()
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    stamp.write_text(wanted)
    return True


def fetch_headers(versions: list[str]) -> list[str]:
    """Brings HEADERS up to date, and returns those of the versions that it has."""
    with ThreadPoolExecutor() as pool:
        return [
            own
            for own, is_there in zip(versions, pool.map(_unpack, versions), strict=True)
            if is_there
        ]
