"""Compiles kernels to machine code, and caches the result by content hash.

A kernel that is not compiled runs in the native interpreter, which gives the same bits.
"""

from __future__ import annotations

import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

from pyfatrop_mu._binding.description import Kernel
from pyfatrop_mu._binding.library import BUILD, PREPARE, load_functions
from pyfatrop_mu._symbolic.codegen import generate, kernel_name

CACHE_VARIABLE = "PYFATROP_MU_CACHE"
_MOST_INSTRUCTIONS = 100_000  # bounds the compile time, to about half a minute
_TIMEOUT = 600
_ABANDONED_AFTER = 24 * 3600
_DIGEST_SIZE = hashlib.sha256().digest_size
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


def compile_kernels(kernels: list[Kernel]) -> None:
    """Sets `compiled` on the kernels that run most often, as far as the limit allows."""
    chosen, room = [], _MOST_INSTRUCTIONS
    for kernel in sorted(kernels, key=lambda kernel: -len(kernel.gather)):
        if kernel.event != PREPARE and len(kernel.code) <= room:
            chosen.append(kernel)
            room -= len(kernel.code)
    if not chosen:
        return
    # The order must not depend on the horizon, or the hash would.
    chosen.sort(key=lambda kernel: (kernel.code.tobytes(), kernel.constants.tobytes()))
    source = generate(chosen)
    flags = [*_FLAGS, *(f"-m{feature}" for feature in BUILD.features)]
    path = cache_folder() / f"{hashlib.sha256((repr(flags) + source).encode()).hexdigest()}.so"
    try:
        if not _is_whole(path):
            if (compiler := find_compiler()) is None:
                return
            _build([*compiler, *flags], source, path)
        addresses = load_functions(path, tuple(map(kernel_name, range(len(chosen)))))
    except (OSError, subprocess.SubprocessError) as error:
        detail = getattr(error, "stderr", None) or error
        warnings.warn(
            f"the model could not be compiled into {path.parent}, so it will be interpreted: "
            f"{detail!s:.300}. Set CC or {CACHE_VARIABLE}, or pass compile=False.",
            RuntimeWarning,
            stacklevel=2,
        )
        return
    for kernel, address in zip(chosen, addresses, strict=True):
        kernel.compiled = address


def _is_whole(path: Path) -> bool:
    """Loading a truncated library would crash, so each one ends with its own hash."""
    content = path.read_bytes() if path.exists() else b""
    return hashlib.sha256(content[:-_DIGEST_SIZE]).digest() == content[-_DIGEST_SIZE:]


def _build(command: list[str], source: str, path: Path) -> None:
    """The library appears under its name only when complete, so processes need no lock."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    for draft in path.parent.glob("draft-*"):
        try:
            if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(draft)
        except FileNotFoundError:
            continue  # another process finished with it
    with tempfile.TemporaryDirectory(prefix="draft-", dir=path.parent) as folder:
        draft = Path(folder) / "kernels.so"
        arguments = [*command, "-o", str(draft), "-"]
        subprocess.run(
            arguments, input=source, capture_output=True, text=True, check=True, timeout=_TIMEOUT
        )
        content = draft.read_bytes()
        draft.write_bytes(content + hashlib.sha256(content).digest())
        os.replace(draft, path)
