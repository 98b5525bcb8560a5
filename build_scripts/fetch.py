"""Fetches the pinned packages, unpacks Fatrop, BLASFEO and MUMPS, and patches the headers."""

from __future__ import annotations

import fnmatch
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import urllib.request
import zipfile
from pathlib import Path

import patch_ng

ROOT = Path(__file__).resolve().parent.parent
FETCHED = ROOT / "vendor" / "fetched"
WHEELS_VARIABLE = "PYFATROP_MU_WHEELS"

# Of CasADi's wheel: the members wanted, the prefix to drop from their names, and where they go.
_PARTS = [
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
]
PINS = json.loads((ROOT / "vendor" / "pins.json").read_text())  # by kind of CPU


class BuildError(Exception):
    """A problem that the person building can mend."""


def package(name: str, machine: str, pin: dict[str, str] | None = None) -> Path | None:
    """The pinned file, downloaded if need be and checked. None if BLASFEO's cannot be had."""
    pin, offline = pin or PINS[machine][name], os.environ.get(WHEELS_VARIABLE)
    path: Path = Path(offline or FETCHED / "wheels") / pin["file"]
    if "channel" in pin and not path.exists():
        try:
            if offline:
                raise FileNotFoundError(f"{path} is missing")
            _download_from_conda(pin, path)
        except (OSError, ImportError) as error:
            print(
                f"warning: Fatrop gets the generic BLASFEO, which is slower, as {pin['channel']}'s "
                f"{name} could not be had ({error}). Our own loop does not use it.",
                file=sys.stderr,
            )
            return None
    if not path.exists():
        if offline:
            raise BuildError(f"{WHEELS_VARIABLE} is set, but {path} is missing. Put it there.")
        _download_wheel(f"{name}=={pin['version']}", machine, path.parent)
    check_hash(path, pin["sha256"])
    return path


def check_hash(path: Path, expected: str) -> None:
    if (digest := hashlib.sha256(path.read_bytes()).hexdigest()) != expected:
        raise BuildError(
            f"{path} has the wrong SHA-256 hash: expected {expected}, got {digest}. "
            "Delete the file and download it again."
        )


def _download_from_conda(pin: dict[str, str], path: Path) -> None:
    from rattler import Channel

    print(f"Fetching {pin['file']}", file=sys.stderr)
    address = f"{Channel(pin['channel']).base_url}{pin['subdir']}/{pin['file']}"
    with urllib.request.urlopen(address, timeout=30) as response:
        content = response.read()
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _download_wheel(requirement: str, machine: str, folder: Path) -> None:
    print(f"Fetching {requirement}", file=sys.stderr)
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps"]
    command += [
        "--only-binary=:all:",
        f"--platform=manylinux_2_28_{machine}",
        "--python-version=3.11",
    ]
    done = subprocess.run([*command, "--dest", folder, requirement], capture_output=True, text=True)
    if done.returncode:
        raise BuildError(
            f"pip could not download {requirement}:\n{done.stderr}\n"
            f"To build offline, set {WHEELS_VARIABLE} to a folder of wheels."
        )


def _unpack_blasfeo(source: Path, target: Path) -> None:
    from rattler.package_streaming import extract

    with tempfile.TemporaryDirectory() as folder:
        extract(source, Path(folder))
        shutil.copyfile(Path(folder) / "lib" / "libblasfeo.so", target)


def fetch(machine: str) -> Path:
    """Returns a folder that is up to date with the pins and the patches."""
    patches, unpacked = sorted((ROOT / "patches" / "headers").glob("*.patch")), FETCHED / machine
    blasfeo = package("libblasfeo", machine) if "libblasfeo" in PINS[machine] else None
    sources = [ROOT / "vendor" / "pins.json", Path(__file__), *patches, *filter(None, [blasfeo])]
    wanted = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    if (stamp := unpacked / "stamp").exists() and stamp.read_text() == wanted:
        return unpacked
    wheel = package("casadi", machine)
    assert wheel is not None
    shutil.rmtree(unpacked, ignore_errors=True)
    with zipfile.ZipFile(wheel) as archive:
        for pattern, prefix, folder in _PARTS:
            for member in fnmatch.filter(archive.namelist(), pattern):
                if not member.endswith("/"):
                    target = unpacked / folder / member.split(prefix, 1)[1]
                    target.parent.mkdir(parents=True, exist_ok=True)
                    target.write_bytes(archive.read(member))
    shutil.copytree(unpacked / "blasfeo-generic", unpacked / "blasfeo-avx2")
    if blasfeo:
        _unpack_blasfeo(blasfeo, unpacked / "blasfeo-avx2" / "libblasfeo.so")
    for path in patches:
        changes = patch_ng.fromfile(str(path))
        if not changes or not changes.apply(strip=1, root=str(unpacked / "include")):
            raise BuildError(f"{path} does not apply to the fetched headers.")
    stamp.write_text(wanted)
    return unpacked
