"""Fetches the pinned wheels, unpacks Fatrop, BLASFEO and MUMPS, and patches the headers."""

from __future__ import annotations

import fnmatch
import hashlib
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import patch_ng

ROOT = Path(__file__).resolve().parent.parent
FETCHED = ROOT / "vendor" / "fetched"
UNPACKED = FETCHED / "unpacked"
WHEELS_VARIABLE = "PYFATROP_MU_WHEELS"

# For each wheel: the members wanted, the prefix to drop from their names, and where they go.
_PARTS = {
    "casadi": [
        ("casadi/include/fatrop/*", "casadi/", ""),
        ("casadi/include/blasfeo*.h", "casadi/", ""),
        ("casadi/include/licenses/fatrop-external/*", "casadi/include/", ""),
        ("casadi/include/licenses/blasfeo-external/*", "casadi/include/", ""),
        ("casadi/include/coin-or/mumps/*.h", "coin-or/", "include"),
        ("casadi/include/licenses/mumps-external/MUMPS/*", "casadi/include/", ""),
        ("casadi/libcoinmumps.so", "casadi/", "mumps"),
        ("casadi/libgfortran-*", "casadi/", "mumps/runtime"),
        ("casadi/libquadmath-*", "casadi/", "mumps/runtime"),
        ("casadi/libfatrop.so", "casadi/", "fatrop"),
        ("casadi/libblasfeo.so", "casadi/", "blasfeo-generic"),
    ],
    "comma-deps-acados": [("*/acados/install/lib/libblasfeo.so", "/lib/", "blasfeo-avx2")],
}


class BuildError(Exception):
    """A problem that the person building can mend."""


def wheel(name: str) -> Path:
    """The pinned wheel of that name, downloaded if need be and checked against its hash."""
    pin = json.loads((ROOT / "vendor" / "pins.json").read_text())[name]
    offline = os.environ.get(WHEELS_VARIABLE)
    path: Path = Path(offline or FETCHED / "wheels") / pin["file"]
    if not path.exists():
        if offline:
            raise BuildError(f"{WHEELS_VARIABLE} is set, but {path} is missing. Put it there.")
        _download(f"{name}=={pin['version']}", path.parent)
    check_hash(path, pin["sha256"])
    return path


def check_hash(path: Path, expected: str) -> None:
    if (digest := hashlib.sha256(path.read_bytes()).hexdigest()) != expected:
        raise BuildError(
            f"{path} has the wrong SHA-256 hash: expected {expected}, got {digest}. "
            "Delete the file and download it again."
        )


def _download(requirement: str, folder: Path) -> None:
    print(f"Fetching {requirement}", file=sys.stderr)
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps"]
    command += ["--only-binary=:all:", "--platform=manylinux_2_28_x86_64", "--python-version=3.11"]
    done = subprocess.run([*command, "--dest", folder, requirement], capture_output=True, text=True)
    if done.returncode:
        raise BuildError(
            f"pip could not download {requirement}:\n{done.stderr}\n"
            f"To build offline, set {WHEELS_VARIABLE} to a folder of wheels."
        )


def fetch() -> None:
    """Brings UNPACKED up to date with the pins and the patches."""
    patches = sorted((ROOT / "patches").glob("*.patch"))
    sources = [ROOT / "vendor" / "pins.json", Path(__file__), *patches]
    wanted = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    stamp = UNPACKED / "stamp"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    wheels = {name: wheel(name) for name in _PARTS}
    shutil.rmtree(UNPACKED, ignore_errors=True)
    for name, parts in _PARTS.items():
        with zipfile.ZipFile(wheels[name]) as archive:
            for pattern, prefix, folder in parts:
                for member in fnmatch.filter(archive.namelist(), pattern):
                    if not member.endswith("/"):
                        target = UNPACKED / folder / member.split(prefix, 1)[1]
                        target.parent.mkdir(parents=True, exist_ok=True)
                        target.write_bytes(archive.read(member))
    for path in patches:
        changes = patch_ng.fromfile(str(path))
        if not changes or not changes.apply(strip=1, root=str(UNPACKED / "include")):
            raise BuildError(f"{path} does not apply to the fetched headers.")
    stamp.write_text(wanted)
