"""Compiles kernels with a C compiler.

The library makes its own code for a kernel that is not compiled, which gives the same bits.
"""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import warnings
from pathlib import Path

from pyfatrop_mu._binding.builder import Builder
from pyfatrop_mu._binding.library import BUILD, load_functions
from pyfatrop_mu._symbolic.cache import cached_library
from pyfatrop_mu._symbolic.codegen import generate, kernel_name
from pyfatrop_mu._symbolic.ownership import UntrustedError

CACHE_VARIABLE = "PYFATROP_MU_CACHE"
_MOST_INSTRUCTIONS = 100_000  # bounds the compile time, to about half a minute
_TIMEOUT = 600
# Contraction is off so that compiled and interpreted kernels agree bit for bit.
_FLAGS = ("-x", "c", "-O1", "-ffp-contract=off", "-fPIC", "-shared", "-nostdlib", "-w")


def cache_folder() -> Path:
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen).absolute()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home).absolute() / "pyfatrop_mu"


def find_compiler() -> list[str] | None:
    chosen = os.environ.get("CC")
    for command in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"], ["c++"]]:
        if command and shutil.which(command[0]):
            return command
    return None


def compile_kernels(builder: Builder) -> int:
    """Compiles the kernels that run most often, up to a limit. Returns their instructions."""
    uses, sizes = builder.ints("code_uses").tolist(), builder.ints("code_sizes").tolist()
    listings, total = {}, 0
    for code in sorted(range(len(uses)), key=lambda code: -uses[code]):
        if uses[code] and total + sizes[code] <= _MOST_INSTRUCTIONS:
            listings[code] = builder.listing(code)
            total += sizes[code]
    # The order must not depend on the horizon, or the hash would.
    chosen = sorted(listings, key=lambda code: [part.tobytes() for part in listings[code]])
    try:
        if not chosen or (compiler := find_compiler()) is None:
            return 0
        library = _library(compiler, generate([listings[code] for code in chosen]))
        addresses = load_functions(library, tuple(map(kernel_name, range(len(chosen)))))
    except UntrustedError as error:
        _warn(
            f"the compile cache is not safe to load from, so the model will run without it: "
            f"{error}. Or set {CACHE_VARIABLE} to a folder of your own, or leave compile out."
        )
    except (OSError, subprocess.SubprocessError) as error:
        detail = getattr(error, "stderr", None) or error
        _warn(
            f"the model could not be compiled into {cache_folder()}, so it will run without that: "
            f"{detail!s:.300}. Set CC or {CACHE_VARIABLE}, or leave compile out."
        )
    else:
        for code, address in zip(chosen, addresses, strict=True):
            builder.use_compiled(code, address)
        return total
    return 0


def _library(compiler: list[str], source: str) -> Path:
    command = [*compiler, *_FLAGS, *(f"-m{feature}" for feature in BUILD.features)]

    def build(output: Path) -> None:
        arguments = [*command, "-o", str(output), "-"]
        subprocess.run(
            arguments, input=source, capture_output=True, text=True, check=True, timeout=_TIMEOUT
        )

    # What "cc" stands for depends on PATH and on links.
    program = os.path.realpath(shutil.which(compiler[0]) or compiler[0])
    return cached_library(cache_folder(), repr([program, *command]) + source, build)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
