"""CasADi's internal headers, which the plugin needs and only CasADi's source has.

The build runs this file too, so it imports nothing of the package.
"""

from __future__ import annotations

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

# CMake would write these two. The compiler's definitions stand in for the first.
_GENERATED = {
    "casadi/config.h": b'#define CASADI_SHARED_LIBRARY_PREFIX "lib"\n'
    b'#define CASADI_SHARED_LIBRARY_SUFFIX ".so"\n',
    "casadi/core/casadi_export.h": b"#define CASADI_EXPORT "
    b'__attribute__((visibility("default")))\n',
}


def download_sdist(version: str, folder: Path, sha256: str = "") -> None:
    """pip runs an sdist's setup.py for its metadata, and checks any hash before that."""
    print(f"Fetching the source of casadi=={version}", file=sys.stderr)
    command = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--no-binary=casadi"]
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as requirement:
        print(
            f"casadi=={version}", sha256 and f"--hash=sha256:{sha256}", file=requirement, flush=True
        )
        command += ["--dest", str(folder), "--requirement", requirement.name]
        for more in (["--no-build-isolation"], []):  # the first is ten seconds quicker
            done = subprocess.run([*command, *more], capture_output=True, text=True)
            if not done.returncode:
                return
    raise RuntimeError(f"pip could not download the source of CasADi {version}:\n{done.stderr}")


def read_headers(source: Path) -> dict[str, bytes]:
    """With the licence, from a folder of CasADi's source or a tar file with one such folder."""

    def is_wanted(name: str) -> bool:
        is_header = name.startswith("casadi/core/") and name.endswith((".hpp", ".h"))
        return (is_header and ".." not in name) or name == "LICENSE.txt"

    if source.is_dir():
        names = (path.relative_to(source).as_posix() for path in source.glob("casadi/core/**/*"))
        found = {name: (source / name).read_bytes() for name in filter(is_wanted, names)}
    else:
        with tarfile.open(source) as archive:
            found = {
                name: stream.read()
                for member in archive
                if is_wanted(name := member.name.partition("/")[2])
                and (stream := archive.extractfile(member))
            }
    if "casadi/core/nlpsol_impl.hpp" not in found:
        raise ValueError(
            f"expected CasADi's source, but {source} has no casadi/core/nlpsol_impl.hpp"
        )
    return _GENERATED | found
