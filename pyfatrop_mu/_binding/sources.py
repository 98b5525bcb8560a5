"""The native source that ships with the package, for generated code to be built with."""

from __future__ import annotations

import functools
import hashlib
from pathlib import Path

from pyfatrop_mu._binding.cpu import FOLDER

SOURCE = FOLDER / "source"


def source_files() -> list[Path]:
    """Relative to SOURCE."""
    return sorted(path.relative_to(SOURCE) for path in SOURCE.rglob("*") if path.is_file())


@functools.cache
def source_digest() -> str:
    return hashlib.sha256(
        b"".join((SOURCE / file).read_bytes() for file in source_files())
    ).hexdigest()
