"""Compiles kernels with a C++ compiler.

The library makes its own code for a kernel that is not compiled, which gives the same bits.
"""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
import warnings
from collections.abc import Sequence
from pathlib import Path

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._binding.builder import Builder
from pyfatrop_mu._binding.library import BUILD, library, load_functions, native_error
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._binding.sources import SOURCE, source_digest
from pyfatrop_mu._codegen import stage_codegen
from pyfatrop_mu._codegen.cache import CACHE_VARIABLE, cache_folder, cached_library
from pyfatrop_mu._codegen.codegen import HEADER, chosen_listings, generate, kernel_name
from pyfatrop_mu._codegen.ownership import UntrustedError

_LONGEST_KERNEL = 5000  # beyond, our own machine code is faster than a compiler's
_TIMEOUT = 600
# Contraction is off so that compiled and interpreted kernels agree bit for bit.
_FLAGS = (
    *("-x", "c++", "-std=c++17", "-ffp-contract=off", "-fno-math-errno", "-fno-exceptions"),
    *("-fPIC", "-shared", "-nostdlib", "-fvisibility=hidden", "-w"),
)
VISIBLE = 'extern "C" __attribute__((visibility("default")))'


def find_compiler() -> list[str] | None:
    return installed_command(os.environ.get("CC", ""), ("cc", "gcc", "clang", "c++"))


def installed_command(chosen: str, defaults: Sequence[str]) -> list[str] | None:
    """The chosen command line, or without one the first default, if it is installed."""
    for command in [shlex.split(chosen)] if chosen else [[name] for name in defaults]:
        if command and shutil.which(command[0]):
            return command
    return None


def compile_kernels(builder: Builder) -> int:
    """Compiles the kernels that run most often, up to a limit. Returns their instructions."""
    if not (listings := chosen_listings(builder, _LONGEST_KERNEL)):
        return 0
    names = [kernel_name(i) for i in range(len(listings))]
    if not (addresses := compile_and_load(HEADER + generate(listings, VISIBLE), names, "-O1")):
        return 0
    for code, address in zip(listings, addresses, strict=True):
        builder.use_compiled(code, address)
    return sum(len(listing.code) for listing in listings.values())


def compile_stage_kernels(engine: NativeObject, runs: Ints) -> None:
    """Gives the engine the recursion's kernels for the sizes and sparsity of these stages."""
    if not (shapes := stage_codegen.chosen_shapes(runs)):
        return
    source = stage_codegen.HEADER + stage_codegen.generate(shapes, VISIBLE)
    for table in compile_and_load(source, [stage_codegen.TABLE], "-O2"):
        if library.pfm_engine_specialise(engine.handle, table, len(shapes)) < 0:
            raise native_error()


def compile_and_load(source: str, names: Sequence[str], level: str) -> tuple[int, ...]:
    """The addresses of these symbols; or none, with a warning unless there is no compiler."""
    try:
        if compiler := find_compiler():
            return load_functions(_library([*compiler, level], source), tuple(names))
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
    return ()


def _library(compiler: list[str], source: str) -> Path:
    command = [*compiler, *_FLAGS, *(f"-m{feature}" for feature in BUILD.features)]

    def build(output: Path) -> None:
        arguments = [*command, "-I", str(SOURCE), "-o", str(output), "-", "-lm"]
        subprocess.run(
            arguments, input=source, capture_output=True, text=True, check=True, timeout=_TIMEOUT
        )

    # What "cc" stands for depends on PATH and on links.
    program = os.path.realpath(shutil.which(compiler[0]) or compiler[0])
    return cached_library(
        cache_folder(), repr([program, *command, source_digest()]) + source, build
    )


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=3)
