"""Writes a file so that it is either whole or untouched."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str], *, durable: bool = True) -> Iterator[BinaryIO]:
    """`durable` waits for the disk, so that the promise holds through a power cut too."""
    if Path(path).exists() and not Path(path).is_file():  # a pipe or device must not be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{os.urandom(8).hex()}.partial")
    is_ours = False
    try:
        with open(draft, "xb") as stream:
            is_ours = True
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # not the draft
    finally:
        if is_ours and draft.exists():
            draft.unlink()
