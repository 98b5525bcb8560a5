"""Tells whether another user could have written a file. Root is trusted: it can change anything."""

from __future__ import annotations

import contextlib
import errno
import os
import shlex
import stat
from pathlib import Path

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH  # an ACL that lets someone write shows in the first
_MOST_LINKS = 40


class UntrustedError(Exception):
    """Says what is wrong with a path, and how to mend it."""


def trusted_folder(path: Path) -> Path:
    """Makes the folder if need be, and returns a path to it that no other user can redirect."""
    folder = _walk(path, _MOST_LINKS)
    _require_closed(folder, folder.lstat())
    return folder


def read_trusted(path: Path) -> bytes:
    """The content of a file in a trusted folder, or nothing if it is not there."""
    try:
        status = path.lstat()
    except FileNotFoundError:
        return b""
    if not stat.S_ISREG(status.st_mode):
        raise UntrustedError(f"{path} is not a plain file; move it away")
    if not _is_trusted_owner(status) or status.st_mode & _OTHERS_WRITE:
        raise UntrustedError(f"another user could have written {path}; delete it")
    return path.read_bytes()


def close_to_others(path: Path) -> None:
    path.chmod(stat.S_IMODE(path.stat().st_mode) & ~_OTHERS_WRITE)


def _walk(path: Path, links_left: int) -> Path:
    """From the root down, so that each step is checked only once it can no longer be swapped."""
    reached = Path("/")
    for part in ("/", *path.parts[1:]):
        step = reached.parent if part == ".." else reached / part
        if not os.path.lexists(step):
            with contextlib.suppress(FileExistsError):  # another process was quicker
                step.mkdir(mode=0o700)
        status = step.lstat()
        if not _is_trusted_owner(status):
            raise UntrustedError(
                f"{step} belongs to another user (uid {status.st_uid}); have it given to you"
            )
        if stat.S_ISLNK(status.st_mode):
            if not links_left:
                raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(step))
            step = _walk(reached / os.readlink(step), links_left - 1)
        elif not stat.S_ISDIR(status.st_mode):
            raise NotADirectoryError(errno.ENOTDIR, os.strerror(errno.ENOTDIR), str(step))
        elif not status.st_mode & stat.S_ISVTX:  # in /tmp, only an entry's owner can replace it
            _require_closed(step, status)
        reached = step
    return reached


def _is_trusted_owner(status: os.stat_result) -> bool:
    return status.st_uid in (0, os.geteuid())


def _require_closed(folder: Path, status: os.stat_result) -> None:
    if status.st_mode & _OTHERS_WRITE:
        raise UntrustedError(
            f"other users can write to {folder}; if it is not meant to be shared, run "
            f"`chmod go-w {shlex.quote(str(folder))}`"
        )
