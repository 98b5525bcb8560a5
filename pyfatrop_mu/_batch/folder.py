"""The folder in which a batch keeps its results. docs/batches.md describes it."""

from __future__ import annotations

import contextlib
import json
import os
import re
from pathlib import Path
from typing import Any

from pyfatrop_mu._batch.cases import AnySolver, Case
from pyfatrop_mu._batch.fingerprint import fingerprint
from pyfatrop_mu._batch.frozen_objects import problem_and_options
from pyfatrop_mu._batch.frozen_options import nlpsol_options, solver_options
from pyfatrop_mu._files.atomic import replacing
from pyfatrop_mu._solver.base import engine_of
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.result import Result, load, save
from pyfatrop_mu._solver.solver import Solver

FORMAT = 1
_MARK = "pyfatrop_mu_batch_format"
_MANIFEST = "batch.json"
_MOST_MANIFEST_BYTES = 4096
_CASE_FILE = re.compile(r"case-([0-9]+)-[0-9a-f]{16}\.npz")


class Folder:
    """A result's file name holds a hash of all that it depends on, so none can be mistaken."""

    def __init__(self, path: str | os.PathLike[str], solver: AnySolver, cases: list[Case]) -> None:
        self._path = Path(path).absolute()
        with SET_UP_LOCK:  # CasADi functions are serialised for this
            identity = _identity(solver)
            self._file_names = [
                f"case-{index:06d}-{fingerprint((identity, _in_order(case)))[:16]}.npz"
                for index, case in enumerate(cases)
            ]
        self._path.mkdir(parents=True, exist_ok=True)
        manifest = self._read_manifest()
        # Version 0.1.0 ignored this option of nlpsol, so it is in no hash there, and a folder of
        # that version resumes with either value.
        expand = {"expand": engine_of(solver).options.expand}
        if manifest and any(map(_CASE_FILE.fullmatch, os.listdir(self._path))):
            expand = expand if "expand" in manifest else {}
            self._check_identity(manifest, identity | expand)
        self._saved = self._find_saved()
        # Keys that the user added stay.
        if (wanted := manifest | {_MARK: FORMAT, **identity, **expand}) != manifest:
            with replacing(_replaceable(self._path / _MANIFEST)) as stream:
                stream.write(json.dumps(wanted, indent=2).encode() + b"\n")

    def read(self) -> dict[int, Result]:
        results = {}
        for index in self._saved:
            path = self._path / self._file_names[index]
            with contextlib.suppress(ValueError, OSError):  # a damaged result is solved again
                if path.is_file():
                    results[index] = load(path)
            if index not in results:
                _replaceable(path)  # said now, and not after the solves
        return results

    def write(self, index: int, result: Result) -> None:
        # Waiting for the disk can take longer than a solve, and damage is noticed and mended.
        save(result, _replaceable(self._path / self._file_names[index]), durable=False)

    def _read_manifest(self) -> dict[str, Any]:
        if not (self._path / _MANIFEST).is_file():
            return {}
        with open(self._path / _MANIFEST, "rb") as stream:
            content = stream.read(_MOST_MANIFEST_BYTES)
        try:
            manifest: dict[str, Any] = json.loads(content)
            version = manifest[_MARK]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise ValueError(
                f"{str(self._path / _MANIFEST)!r} is damaged or belongs to something else: "
                f"expected JSON with {_MARK!r}, got {content[:40]!r}; choose another folder "
                "or, if a batch wrote it, remove that file, which loses no results"
            ) from None
        if version != FORMAT:
            raise ValueError(
                f"{str(self._path)!r} was written by a newer pyfatrop_mu: expected batch format "
                f"{FORMAT}, got {version!r}; upgrade pyfatrop_mu, or choose another folder"
            )
        return manifest

    def _check_identity(self, manifest: dict[str, Any], identity: dict[str, Any]) -> None:
        for key, value in identity.items():
            if manifest.get(key) != value:
                what = "of another problem" if key == "problem" else "for other options"
                raise self._other_batch(f"results {what}")

    def _find_saved(self) -> list[int]:
        saved = []
        for name in sorted(os.listdir(self._path)):
            match = _CASE_FILE.fullmatch(name)
            if match and (index := int(match[1])) < len(self._file_names):
                if name != self._file_names[index]:
                    raise self._other_batch(f"{name}, the result of a different case {index}")
                saved.append(index)
        return saved

    def _other_batch(self, found: str) -> ValueError:
        return ValueError(
            f"{str(self._path)!r} belongs to another batch: it holds {found}; to resume, pass the "
            "same problem, options and cases, with the same versions of Python and CasADi, or else "
            "choose another folder"
        )


def _replaceable(path: Path) -> Path:
    """A batch writes only plain files, so anything else leads to what is not its own."""
    if path.is_symlink() or (path.exists() and not path.is_file()):
        found = f"a link to {os.readlink(path)!r}" if path.is_symlink() else "a folder or a device"
        raise ValueError(
            f"the batch must write {str(path)!r}: expected a plain file or none, got {found}; "
            "move it away, or choose another folder"
        )
    return path


def _identity(solver: AnySolver) -> dict[str, str]:
    problem, written = problem_and_options(solver)
    is_plain = isinstance(solver, Solver)  # the two kinds of solver read the same case differently
    options = solver_options(written) if is_plain else nlpsol_options(written)
    return {"problem": fingerprint((is_plain, problem)), "options": fingerprint(_in_order(options))}


def _in_order(arguments: Case) -> Case:
    return {name: arguments[name] for name in sorted(arguments, key=str)}
