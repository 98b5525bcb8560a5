"""Writes an export's files, and touches no file that an export did not write."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Mapping
from itertools import count
from pathlib import Path, PurePosixPath

from pyfatrop_mu._files.atomic import replacing

MANIFEST = ".pyfatrop_mu_export.json"
_FORMAT = 1


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def read_manifest(folder: Path) -> dict[str, list[str]]:
    """The files that an export wrote there, each with the digests that it may have."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"expected a folder to export into, but {folder} is a file")
    path = folder / MANIFEST
    if not path.exists() and not path.is_symlink():
        return {}
    try:
        stored = json.loads(path.read_bytes())
        version, files = stored["format"], dict(stored["files"])
        is_sound = not path.is_symlink() and all(
            isinstance(digests, list) and _is_inside(name) for name, digests in files.items()
        )
    except (ValueError, KeyError, TypeError):
        version, is_sound = _FORMAT, False
    if version != _FORMAT:
        raise ValueError(
            f"{path} has format {version!r:.20}, and this version knows {_FORMAT}; upgrade "
            "pyfatrop_mu, or export into another folder"
        )
    if not is_sound:
        raise ValueError(
            f"{path} is damaged, so the export's own files are unknown; choose another folder"
        )
    return files


def _is_inside(name: str) -> bool:
    path = PurePosixPath(name)
    return bool(path.parts) and not path.is_absolute() and ".." not in path.parts


def _obstacle(folder: Path, name: str) -> Path | None:
    """A link on the way, or a file where a folder must be, or the reverse."""
    path, parts = folder, PurePosixPath(name).parts
    for depth, part in enumerate(parts, 1):
        path /= part
        if path.is_symlink() or (path.exists() and path.is_file() != (depth == len(parts))):
            return path
    return None


def write_folder(folder: Path, files: Mapping[str, bytes]) -> None:
    known = read_manifest(folder)
    for name, content in files.items():
        path = folder / name
        in_the_way = _obstacle(folder, name)
        if not in_the_way and name not in known and path.exists() and path.read_bytes() != content:
            in_the_way = path
        if in_the_way:
            raise FileExistsError(
                f"the export would overwrite {in_the_way}, which it did not write; move that, or "
                "export into a folder of its own"
            )
    digests = {name: [_digest(content)] for name, content in files.items()}
    folder.mkdir(parents=True, exist_ok=True)
    # If this is cut short, the next export still knows both the old files and the new.
    _write_manifest(
        folder, {name: known.get(name, []) + digests.get(name, []) for name in known | digests}
    )
    for name in sorted(known.keys() | files.keys()):
        if not _obstacle(folder, name):
            _replace(folder / name, files.get(name), known.get(name, []))
    _write_manifest(folder, digests)


def _replace(path: Path, content: bytes | None, ours: list[str]) -> None:
    """Without content, the file is one that the export no longer has."""
    if path.exists():
        before = path.read_bytes()
        if before == content:
            return  # so that it is not compiled again
        if _digest(before) in ours:
            if content is None:
                path.unlink()
        elif content is not None:
            spares = (path.with_name(f"{path.name}.edited{n or ''}") for n in count())
            spare = path.rename(
                next(own for own in spares if not own.exists() and not own.is_symlink())
            )
            warnings.warn(f"{path} had been edited; that version is now {spare}", stacklevel=5)
    if content is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, durable=False) as stream:
            stream.write(content)


def _write_manifest(folder: Path, files: Mapping[str, list[str]]) -> None:
    with replacing(folder / MANIFEST, durable=False) as stream:
        stream.write(json.dumps({"format": _FORMAT, "files": files}, indent=1).encode())
