"""Builds the native library, once for each kind of CPU. Only what changed is built again."""

from __future__ import annotations

import argparse
import fcntl
import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import casadi_headers
import isolate
import shipped_source
from fetch import ROOT, UNPACKED, BuildError, fetch

BLASFEO_FOR = {"portable": "blasfeo-generic", "avx2": "blasfeo-avx2", "avx512": "blasfeo-avx2"}
_OLDEST_GLIBC = (2, 28)
_CASADI_SONAME = "libcasadi.so.3.7"  # in 3.8 too


def check_platform() -> None:
    found = f"{platform.system()} on {platform.machine()}"
    if found != "Linux on x86_64":
        raise BuildError(f"pyfatrop_mu builds only for Linux on x86_64; this is {found}.")
    library, version = platform.libc_ver()
    if library != "glibc" or tuple(map(int, version.split(".")[:2])) < _OLDEST_GLIBC:
        raise BuildError(f"Fatrop's binary needs glibc 2.28 or newer; found {library} {version}.")


def find_compiler() -> str:
    candidates = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "c++", "clang++"]
    for candidate in candidates:
        if found := shutil.which(candidate):
            return found
    raise BuildError(
        f"No C++ compiler found (looked for {', '.join(candidates)}). "
        "Install one, for example with `apt-get install g++`, or set CXX."
    )


def find_tool(name: str) -> str:
    """Prefers the copy that pip put beside this Python."""
    found = shutil.which(name, path=sysconfig.get_path("scripts"))
    if "PEP517_BUILD_BACKEND" in os.environ or "_PYPROJECT_HOOKS_BUILD_BACKEND" in os.environ:
        found = shutil.which(name) or found  # an isolated build puts its own tools first in PATH
    if found := found or shutil.which(name):
        return found
    raise BuildError(f"{name} was not found. Install it with `pip install {name}`.")


def wanted_cpus() -> tuple[str, ...]:
    cpus = tuple((os.environ.get("PYFATROP_MU_BUILDS") or ",".join(BLASFEO_FOR)).split(","))
    if not set(cpus) <= BLASFEO_FOR.keys():
        raise BuildError(
            f"PYFATROP_MU_BUILDS must list some of {','.join(BLASFEO_FOR)}; got {cpus}."
        )
    return cpus


def wanted_plugins() -> list[str]:
    known = casadi_headers.RELEASES
    given = os.environ.get("PYFATROP_MU_PLUGINS") or ",".join(known)
    versions = [] if given == "none" else given.split(",")
    if not set(versions) <= known.keys():
        raise BuildError(
            f"PYFATROP_MU_PLUGINS must be none, or list some of {','.join(known)}; got {given}."
        )
    return versions


def _install_plugin(built: Path, version: str, destination: Path, patchelf: str) -> None:
    """Beside it goes what the loader checks the running CasADi against."""
    folder = destination / "plugins" / version
    target = folder / built.name
    if target.exists() and target.stat().st_mtime_ns >= built.stat().st_mtime_ns:
        return
    folder.mkdir(parents=True, exist_ok=True)
    revision = casadi_headers.RELEASES[version]["revision"]
    facts = {"revision": revision, "definitions": casadi_headers.definitions(version)}
    (folder / "casadi.json").write_text(json.dumps(facts))
    licence = destination / "licenses" / "casadi" / "LICENSE.txt"
    licence.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(casadi_headers.HEADERS / version / "LICENSE.txt", licence)
    # The loader finds this name among the libraries that `import casadi` has loaded.
    draft = target.with_suffix(".draft")
    _run([patchelf, "--add-needed", _CASADI_SONAME, "--output", str(draft), str(built)])
    draft.replace(target)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _run(command: list[str]) -> None:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise BuildError(f"{' '.join(command)} failed:\n{done.stdout}")


def _compile(work: Path, targets: list[str], definitions: dict[str, object]) -> None:
    cmake = find_tool("cmake")
    configure = [cmake, "-S", str(ROOT / "build_scripts"), "-B", str(work), "-G", "Ninja"]
    configure += [f"-D{name}={value}" for name, value in definitions.items()]
    stamp = work / "configured"
    if not stamp.exists() or stamp.read_text() != repr(configure):
        print("Compiling the native library; this takes a few minutes", file=sys.stderr)
        (work / "CMakeCache.txt").unlink(missing_ok=True)
        _run(configure)
        stamp.write_text(repr(configure))
    _run([cmake, "--build", str(work), "--target", *targets])


def build(
    destination: Path,
    cpus: tuple[str, ...],
    *,
    checked: bool = False,
    extra_targets: tuple[str, ...] = (),
) -> None:
    """Leaves in `destination` the libraries for each CPU, the plugins, source and licences."""
    check_platform()
    definitions = {
        "CMAKE_CXX_COMPILER": find_compiler(),
        "CMAKE_MAKE_PROGRAM": find_tool("ninja"),
        "PFM_VENDOR": UNPACKED,
        "PFM_CHECKED": checked,
    }
    work = ROOT / "build" / ("checked" if checked else "native")
    fatrop, symbol_map = UNPACKED / "fatrop" / "libfatrop.so", UNPACKED / "symbols.map"
    blasfeo = {cpu: UNPACKED / folder / "libblasfeo.so" for cpu, folder in BLASFEO_FOR.items()}
    mumps = UNPACKED / "mumps" / "libcoinmumps.so"
    with _locked(UNPACKED.parent):
        fetch()
        plugins = casadi_headers.fetch_headers([] if checked else wanted_plugins())
        if not symbol_map.exists():
            isolate.write_symbol_map(fatrop, sorted(set(blasfeo.values())), mumps, symbol_map)
    definitions |= {
        "PFM_CASADI_HEADERS": casadi_headers.HEADERS,
        "PFM_CASADI_VERSIONS": ";".join(plugins),
    }
    targets = [*(f"pyfatrop_mu_{cpu}" for cpu in cpus), *(f"plugin_{own}" for own in plugins)]
    with _locked(work):
        _compile(work, [*targets, *extra_targets], definitions)
        patchelf, shared = find_tool("patchelf"), destination / isolate.SHARED_FOLDER
        isolate.install(mumps, shared, symbol_map, patchelf)
        for library in (mumps.parent / "runtime").iterdir():
            isolate.install(library, shared, None, patchelf)
        for cpu in cpus:
            for library in (blasfeo[cpu], fatrop, work / cpu / "libpyfatrop_mu.so"):
                isolate.install(library, destination / cpu, symbol_map, patchelf)
        for version in plugins:
            _install_plugin(
                work / "plugins" / version / "libpyfatrop_mu_plugin.so",
                version,
                destination,
                patchelf,
            )
        shipped_source.install(destination / "source")
        shutil.copytree(UNPACKED / "licenses", destination / "licenses", dirs_exist_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="append", choices=BLASFEO_FOR, help="default: all")
    parser.add_argument("--target", action="append", default=[], help="a further CMake target")
    parser.add_argument(
        "--checked",
        action="store_true",
        help="with ASan and UBSan, into build/checked/lib",
    )
    chosen = parser.parse_args()
    destination = ROOT / ("build/checked/lib" if chosen.checked else "pyfatrop_mu/_lib")
    try:
        cpus = tuple(chosen.cpu or wanted_cpus())
        build(destination, cpus, checked=chosen.checked, extra_targets=tuple(chosen.target))
    except BuildError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
