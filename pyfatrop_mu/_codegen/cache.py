"""The folder of compiled libraries. It may hold the user's own files too."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import stat
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from pyfatrop_mu._binding.platform import LIBRARY_SUFFIX
from pyfatrop_mu._codegen.ownership import (
    UntrustedError,
    close_to_others,
    read_trusted,
    trusted_folder,
)

CACHE_VARIABLE = "PYFATROP_MU_CACHE"
_ABANDONED_AFTER = 24 * 3600
_DIGEST_SIZE = hashlib.sha256().digest_size
_DRAFT_FOLDER = re.compile(r"pyfatrop_mu-[0-9a-f]{64}-\w+\.draft")
_DRAFT_FILE = f"kernels{LIBRARY_SUFFIX}"


def cache_folder() -> Path:
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen).absolute()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home).absolute() / "pyfatrop_mu"


def _path_for(folder: Path, recipe: str) -> Path:
    name = hashlib.sha256(os.fsencode(recipe)).hexdigest()
    return trusted_folder(folder) / f"{name}{LIBRARY_SUFFIX}"


def find_cached(folder: Path, recipe: str) -> Path | None:
    """As `cached_library`, if that has nothing to build."""
    with contextlib.suppress(UntrustedError, OSError):
        if folder.exists() and _is_whole(read_trusted(path := _path_for(folder, recipe))):
            return path
    return None


def cached_library(folder: Path, recipe: str, build: Callable[[Path], None]) -> Path:
    """A whole library that no other user can have written, or can swap before it is loaded.

    `build` writes the library to the path that it is given, and `recipe` is all that it depends on.
    """
    path = _path_for(folder, recipe)
    if not _is_whole(read_trusted(path)):
        _remove_abandoned_drafts(path.parent)
        _add(path, build)
    return path


def _is_whole(content: bytes) -> bool:
    """Loading a truncated library would crash, so each one ends with its own hash."""
    return hashlib.sha256(content[:-_DIGEST_SIZE]).digest() == content[-_DIGEST_SIZE:]


def _add(path: Path, build: Callable[[Path], None]) -> None:
    """The library appears under its name only when complete, so processes need no lock."""
    # Only its owner can enter this folder, whatever mode the umask gives the compiler's output.
    with tempfile.TemporaryDirectory(".draft", f"pyfatrop_mu-{path.stem}-", path.parent) as folder:
        draft = Path(folder) / _DRAFT_FILE
        build(draft)
        content = draft.read_bytes()
        draft.write_bytes(content + hashlib.sha256(content).digest())
        close_to_others(draft)
        os.replace(draft, path)


def _remove_abandoned_drafts(folder: Path) -> None:
    for name in filter(_DRAFT_FOLDER.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):  # another process may be removing it too
            if _is_abandoned(folder / name):
                (folder / name / _DRAFT_FILE).unlink(missing_ok=True)
                (folder / name).rmdir()


def _is_abandoned(draft: Path) -> bool:
    """Whether it is old, and in every respect what a killed compile of this user's leaves."""
    status = draft.lstat()
    return (
        stat.S_ISDIR(status.st_mode)
        and status.st_uid == os.geteuid()
        and time.time() - status.st_mtime > _ABANDONED_AFTER
        and all(
            entry.name == _DRAFT_FILE and stat.S_ISREG(entry.lstat().st_mode)
            for entry in draft.iterdir()
        )
    )
