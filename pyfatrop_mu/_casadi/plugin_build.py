"""Builds a plugin against the library of the running CasADi."""

from __future__ import annotations

import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

import casadi as ca

from pyfatrop_mu._casadi.headers import download_sdist, read_headers
from pyfatrop_mu._casadi.plugin_choice import PLUGINS, SOURCE, casadi_library, identity, recipe
from pyfatrop_mu._codegen.cache import CACHE_VARIABLE, cache_folder, cached_library
from pyfatrop_mu._codegen.compiler import installed_command
from pyfatrop_mu._codegen.ownership import UntrustedError

COMMAND = "pyfatrop-mu build-plugin"
_TIMEOUT = 600


def build_plugin(source: Path | None = None, *, may_download: bool = False) -> Path:
    """Raises a RuntimeError that says what to do. Only a plugin that passes its test is kept."""
    version = ca.CasadiMeta.version()
    shipped = PLUGINS / version / "headers.zip"
    if source is None and not shipped.exists() and not may_download:
        raise RuntimeError(
            f"there is no plugin for CasADi {version} yet. Run `{COMMAND}` once, which downloads "
            "CasADi's source and builds one."
        )
    compiler = _find_compiler()

    def build(output: Path) -> None:
        with tempfile.TemporaryDirectory() as temporary:
            headers = Path(temporary)
            if source is None and shipped.exists():
                with zipfile.ZipFile(shipped) as archive:
                    archive.extractall(headers)
            else:
                _write_headers(source, version, headers)
            print(f"Building the plugin for CasADi {version}, once", file=sys.stderr)
            _compile(compiler, headers, output)
        test = [sys.executable, "-m", "pyfatrop_mu._plugin.self_test", str(output)]
        _run(test, "failed its self-test", PYTHONPATH=os.pathsep.join(sys.path))

    try:
        return cached_library(cache_folder(), recipe(), build)
    except (UntrustedError, OSError, tarfile.TarError) as error:
        raise RuntimeError(
            f"the plugin for CasADi {version} could not be built into {cache_folder()}: {error}. "
            f"Mend that, or set {CACHE_VARIABLE} to a folder of your own."
        ) from error


def _find_compiler() -> list[str]:
    if command := installed_command(os.environ.get("CXX", "").strip(), ("c++", "g++", "clang++")):
        return command
    raise RuntimeError(
        f"a plugin for CasADi {ca.CasadiMeta.version()} must be built, and there is no C++ "
        f"compiler. Install one, such as conda's cxx-compiler, or set CXX; then run `{COMMAND}`."
    )


def _write_headers(source: Path | None, version: str, folder: Path) -> None:
    if source is None:
        try:
            download_sdist(version, folder / "sdist")
        except RuntimeError as error:
            raise RuntimeError(
                f"{error}\nGive that source with `{COMMAND} --source PATH`."
            ) from None
        source = next((folder / "sdist").iterdir())
    for name, content in read_headers(source).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _compile(compiler: list[str], headers: Path, output: Path) -> None:
    unit = headers / "plugin.cpp"
    names = sorted(path.name for path in (SOURCE / "plugin").glob("*.cpp"))
    unit.write_text("".join(f'#include "plugin/{name}"\n' for name in names))
    command = [
        *compiler,
        "-std=c++17",
        "-O2",
        "-DNDEBUG",
        "-fPIC",
        "-shared",
        "-fvisibility=hidden",
    ]
    command += [f"-D{definition}" for definition in identity()["definitions"]]
    command += ["-I", str(SOURCE), "-isystem", str(headers), "-o", str(output), str(unit)]
    _run([*command, casadi_library(), "-pthread", "-ldl"], "does not compile")


def _run(command: list[str], failure: str, **variables: str) -> None:
    try:
        subprocess.run(
            command,
            env=os.environ | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            check=True,
            timeout=_TIMEOUT,
        )
    except (subprocess.CalledProcessError, subprocess.TimeoutExpired) as error:
        raise RuntimeError(
            f"the plugin for CasADi {ca.CasadiMeta.version()} {failure}:\n"
            f"{(error.output or b'').decode(errors='replace')[-1500:] or error}\n"
            "If this CasADi was built from other source, give that with "
            f"`{COMMAND} --source PATH`; or else install another CasADi."
        ) from None
