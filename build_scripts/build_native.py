"""Builds the native libraries, by default for this CPU and the installed CasADi."""

from __future__ import annotations

import argparse
import ctypes
import fcntl
import importlib.metadata
import json
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import casadi_headers
import isolate
import shipped_source
from fetch import PINS, ROOT, BuildError, fetch

BLASFEO_FOR = {"portable": "blasfeo-generic", "avx2": "blasfeo-avx2", "avx512": "blasfeo-avx2"}
_OLDEST_GLIBC = (2, 28)
_CASADI_SONAME = "libcasadi.so.3.7"  # in 3.8 too


def check_platform() -> None:
    if platform.system() != "Linux":
        raise BuildError(f"pyfatrop_mu builds only for Linux; this is {platform.system()}.")


def has_binaries(machine: str) -> bool:
    library, version = platform.libc_ver()
    is_recent = library == "glibc" and tuple(map(int, version.split(".")[:2])) >= _OLDEST_GLIBC
    if not (found := machine in PINS and is_recent):
        print(
            "warning: Fatrop and MUMPS are left out, as their binaries need x86_64 or aarch64 with "
            f"glibc 2.28 or newer; this is {machine} with {library} {version}",
            file=sys.stderr,
        )
    return found


def find_compiler(machine: str) -> str:
    candidates = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "c++", "clang++"]
    if machine != platform.machine():
        candidates = [f"{machine}-linux-gnu-g++"]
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


def _listed(variable: str, known: list[str], *, usual: list[str]) -> list[str]:
    given = os.environ.get(variable)
    chosen = usual if not given else known if given == "all" else given.split(",")
    if not {*chosen} <= {*known, "none"}:
        raise BuildError(f"{variable} must be all, or list some of {','.join(known)}; got {given}.")
    return [name for name in known if name in chosen]


def _installed_casadi() -> list[str]:
    with suppress(importlib.metadata.PackageNotFoundError):
        return list(casadi_headers.RELEASES.keys() & {importlib.metadata.version("casadi")})
    return []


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
    shutil.copy(casadi_headers.HEADERS / version / "headers.zip", folder)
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


def _configure(work: Path, definitions: dict[str, object]) -> None:
    cmake = find_tool("cmake")
    configure = [cmake, "-S", str(ROOT / "build_scripts"), "-B", str(work), "-G", "Ninja"]
    configure += [f"-D{name}={value}" for name, value in definitions.items()]
    stamp = work / "configured"
    if not stamp.exists() or stamp.read_text() != repr(configure):
        print("Compiling the native library; this takes a few minutes", file=sys.stderr)
        (work / "CMakeCache.txt").unlink(missing_ok=True)
        _run(configure)
        stamp.write_text(repr(configure))


def _remove_outdated(libraries: list[Path], just_built: list[str]) -> None:
    """What an earlier build made for another CPU or CasADi must not fall behind the source."""
    sources = [path for part in ("native", "patches") for path in (ROOT / part).rglob("*.*")]
    newest = max(path.stat().st_mtime for path in sources)
    for library in libraries:
        if library.parent.name in just_built:
            (library.parent / ".built").touch()
        elif not (stamp := library.parent / ".built").exists() or stamp.stat().st_mtime < newest:
            shutil.rmtree(library.parent)


def build(
    destination: Path,
    *,
    everything: bool = False,
    cpus: list[str] | None = None,
    checked: bool = False,
    machine: str = platform.machine(),
    extra_targets: tuple[str, ...] = (),
) -> None:
    """Leaves in `destination` the libraries for each CPU, the plugins, source and licences."""
    check_platform()
    is_cross, known = machine != platform.machine(), list(casadi_headers.RELEASES)
    work = ROOT / "build" / ("checked" if checked else machine if is_cross else "native")
    ninja, patchelf = [find_tool("ninja"), "-C", str(work)], find_tool("patchelf")
    definitions: dict[str, object] = {
        "CMAKE_CXX_COMPILER": find_compiler(machine),
        "CMAKE_MAKE_PROGRAM": ninja[0],
        "PFM_CHECKED": checked,
        "PFM_CASADI_HEADERS": casadi_headers.HEADERS,
    }
    if is_cross:
        definitions |= {"CMAKE_SYSTEM_NAME": "Linux", "CMAKE_SYSTEM_PROCESSOR": machine}
    usual = known if everything else [] if checked else _installed_casadi()
    with _locked(ROOT / "vendor" / "fetched"):
        vendor = fetch(machine) if has_binaries(machine) else None
        plugins = casadi_headers.fetch_headers(_listed("PYFATROP_MU_PLUGINS", known, usual=usual))
    with _locked(work):
        _configure(work, definitions | {"PFM_VENDOR": vendor or ""})
        _run([*ninja, "cpu"])
        isolate.install(probe := work / "libpyfatrop_mu_cpu.so", destination, None, patchelf)
        builds = list(BLASFEO_FOR) if machine == "x86_64" else ["portable"]
        best = builds[0 if is_cross else ctypes.CDLL(str(probe)).pfm_cpu_level()]
        asked = [name for name in builds if name == os.environ.get("PYFATROP_MU_CPU")]
        usual = builds if everything else asked or [best]
        cpus = cpus or _listed("PYFATROP_MU_BUILDS", builds, usual=usual)
        targets = [f"pyfatrop_mu_{cpu}" for cpu in cpus] + [f"plugin_{name}" for name in plugins]
        targets += ["sparse", *(f"patch_{cpu}" for cpu in cpus)] if vendor else []
        _run([*ninja, *targets, *extra_targets])

        for cpu in cpus:
            isolate.install(work / cpu / "libpyfatrop_mu.so", destination / cpu, None, patchelf)
        if vendor:
            _install_addons(vendor, work, cpus, destination, patchelf)
        for version in plugins:
            built = work / "plugins" / version / "libpyfatrop_mu_plugin.so"
            _install_plugin(built, version, destination, patchelf)
        _remove_outdated([*destination.glob("*/libpyfatrop_mu.so")], cpus)
        _remove_outdated([*destination.glob("plugins/*/libpyfatrop_mu_plugin.so")], plugins)
        shipped_source.install(destination)


def _install_addons(
    vendor: Path, work: Path, cpus: list[str], destination: Path, patchelf: str
) -> None:
    fatrop, mumps = vendor / "fatrop" / "libfatrop.so", vendor / "mumps" / "libcoinmumps.so"
    blasfeo = {cpu: vendor / folder / "libblasfeo.so" for cpu, folder in BLASFEO_FOR.items()}
    if not (symbols := vendor / "symbols.map").exists():
        isolate.write_symbol_map(fatrop, sorted(set(blasfeo.values())), mumps, symbols)
    shared = destination / isolate.SHARED_FOLDER
    for library in (mumps, work / "mumps" / "libpyfatrop_mu_sparse.so"):
        isolate.install(library, shared, symbols, patchelf)
    for library in (mumps.parent / "runtime").iterdir():
        isolate.install(library, shared, None, patchelf)
    for cpu in cpus:
        for library in (blasfeo[cpu], fatrop, work / cpu / "libpyfatrop_mu_patch.so"):
            isolate.install(library, destination / cpu, symbols, patchelf)
    shutil.copytree(vendor / "licenses", destination / "licenses", dirs_exist_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every CPU and CasADi, as in a wheel")
    parser.add_argument("--cpu", action="append", choices=BLASFEO_FOR, help="default: this one")
    parser.add_argument("--target", action="append", default=[], help="a further CMake target")
    elsewhere = parser.add_mutually_exclusive_group()
    elsewhere.add_argument(
        "--checked", action="store_true", help="ASan and UBSan, in build/checked"
    )
    elsewhere.add_argument("--cross", metavar="MACHINE", help="such as aarch64, in build/MACHINE")
    chosen = parser.parse_args()
    folder = "checked" if chosen.checked else chosen.cross
    try:
        build(
            ROOT / (f"build/{folder}/lib" if folder else "pyfatrop_mu/_lib"),
            everything=chosen.all,
            cpus=chosen.cpu,
            checked=chosen.checked,
            machine=chosen.cross or platform.machine(),
            extra_targets=tuple(chosen.target),
        )
    except BuildError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
