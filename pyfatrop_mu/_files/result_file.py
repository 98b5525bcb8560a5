"""Results as .npz files. docs/files.md specifies format 1, which never changes."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._files.archive import check_directory, read_array
from pyfatrop_mu._files.atomic import replacing

FORMAT = 1
MOST_BYTES = 2**30  # unpacked
_MARK = "pyfatrop_mu_format"
_ZIP_START = b"PK\x03\x04"
_NPY_HEADER_ROOM = 1024
METHOD = ("kkt", "kkt_reason", "hessian", "verification")


@dataclass(frozen=True)
class StoredResult:
    """What a file holds."""

    status: str
    message: str
    objective: float
    log: NDArray[np.void]
    timings: Mapping[str, tuple[float, int]]  # seconds and calls
    counters: Mapping[str, float]
    values: Reals
    multipliers: Reals
    names: Mapping[str, tuple[Ints, Ints | None]]  # places, and how many of them each stage has
    shift_moves: tuple[Ints, Ints]
    # Version 0.1.0 neither writes nor reads these two.
    residuals: Mapping[str, float]
    method: Mapping[str, str]  # by the keys in METHOD


def write_result(result: StoredResult, path: str | os.PathLike[str], *, durable: bool) -> None:
    arrays = _as_arrays(result)
    _require_size(sum(array.nbytes + _NPY_HEADER_ROOM for array in arrays.values()), path)
    with replacing(path, durable=durable) as stream:
        np.savez(stream, **arrays)


def read_result(path: str | os.PathLike[str]) -> StoredResult:
    name = repr(os.fspath(path))
    with open(path, "rb") as stream:
        if (start := stream.read(len(_ZIP_START))) != _ZIP_START:
            found = f"one that starts with {start!r}" if start else "an empty file"
            raise _foreign(name, f"expected a .npz file, got {found}")
        with _blaming_damage(name):
            archive = zipfile.ZipFile(stream)
        _require_size(sum(entry.file_size for entry in archive.infolist()), path)
        if f"{_MARK}.npy" not in archive.namelist():
            raise _foreign(name, f"expected an array {_MARK!r}, got {archive.namelist()!s:.200}")
        with _blaming_damage(name):
            version = int(read_array(archive, _MARK, "i", 0))
            if version < 1:
                raise ValueError(f"expected format {FORMAT}, got {version}")
        if version > FORMAT:
            raise ValueError(
                f"{name} was saved by a newer pyfatrop_mu: expected format {FORMAT}, got format "
                f"{version}; upgrade pyfatrop_mu to read it"
            )
        with _blaming_damage(name):
            check_directory(archive)
            return _read_arrays(archive)


def _as_arrays(result: StoredResult) -> dict[str, Any]:
    # Text goes in JSON because NumPy's strings and zip's file names cannot hold all of it.
    header = {
        "status": result.status,
        "message": result.message,
        **result.method,
        "names": [
            {"name": name, "by_stage": sizes is not None}
            for name, (_, sizes) in result.names.items()
        ],
    }
    timings = result.timings.items()
    arrays = {
        _MARK: np.array(FORMAT, "<i8"),
        "header": np.array(json.dumps(header)),
        "objective": np.array(result.objective, "<f8"),
        "values": np.asarray(result.values, "<f8"),
        "multipliers": np.asarray(result.multipliers, "<f8"),
        "shift_to": np.asarray(result.shift_moves[0], "<i8"),
        "shift_from": np.asarray(result.shift_moves[1], "<i8"),
        "log": result.log,
        "timer_seconds": _as_record({name: float(seconds) for name, (seconds, _) in timings}),
        "timer_calls": _as_record({name: calls for name, (_, calls) in timings}),
        "counters": _as_record(dict(result.counters)),
        "residuals": _as_record(dict(result.residuals)),
    }
    for i, (places, sizes) in enumerate(result.names.values()):
        arrays[f"places_{i}"] = np.asarray(places, "<i8")
        if sizes is not None:
            arrays[f"stage_sizes_{i}"] = np.asarray(sizes, "<i8")
    return arrays


def _as_record(numbers: dict[str, Any]) -> NDArray[np.void]:
    columns = [(name, "<i8" if isinstance(n, int) else "<f8") for name, n in numbers.items()]
    return np.array(tuple(numbers.values()), columns)


def _read_arrays(archive: zipfile.ZipFile) -> StoredResult:
    header = json.loads(read_array(archive, "header", "U", 0).item())
    values, multipliers = _read_reals(archive, "values"), _read_reals(archive, "multipliers")
    _require_equal("multipliers", len(values), len(multipliers))
    to, source = (_read_indices(archive, name, len(values)) for name in ("shift_to", "shift_from"))
    _require_equal("entries in 'shift_from'", len(to), len(source))
    log = _read_columns(archive, "log", 1)
    if "iteration" not in (log.dtype.names or ()):
        raise ValueError(f"expected a log column 'iteration', got {log.dtype.names}")
    seconds, calls = _read_record(archive, "timer_seconds"), _read_record(archive, "timer_calls")
    if seconds.keys() != calls.keys():
        raise ValueError(f"expected calls for the timers {list(seconds)}, got {list(calls)}")
    entries = _field(header, "names", list)
    names = {
        _field(entry, "name", str): _read_places(
            archive, i, _field(entry, "by_stage", bool), len(values)
        )
        for i, entry in enumerate(entries)
    }
    _require_equal("distinct names", len(entries), len(names))
    has_residuals = "residuals.npy" in archive.namelist()
    return StoredResult(
        status=_field(header, "status", str),
        message=_field(header, "message", str),
        objective=float(read_array(archive, "objective", "f", 0)),
        log=log,
        timings={name: (seconds[name], calls[name]) for name in seconds},
        counters=_read_record(archive, "counters"),
        values=values,
        multipliers=multipliers,
        names=names,
        shift_moves=(to, source),
        residuals=_read_record(archive, "residuals") if has_residuals else {},
        method={key: _field(header, key, str) for key in METHOD if key in header},
    )


def _read_places(
    archive: zipfile.ZipFile, i: int, by_stage: bool, point_size: int
) -> tuple[Ints, Ints | None]:
    places = _read_indices(archive, f"places_{i}", point_size)
    if not by_stage:
        return places, None
    sizes = _read_indices(archive, f"stage_sizes_{i}", len(places) + 1)
    _require_equal(f"entries in 'places_{i}'", int(sizes.sum()), len(places))
    return places, sizes


def _read_reals(archive: zipfile.ZipFile, name: str) -> Reals:
    return np.asarray(read_array(archive, name, "f", 1), np.float64)


def _read_indices(archive: zipfile.ZipFile, name: str, end: int) -> Ints:
    indices = np.asarray(read_array(archive, name, "i", 1), np.int64)
    if len(wrong := indices[(indices < 0) | (indices >= end)]):
        raise ValueError(f"expected entries from 0 to {end - 1} in {name!r}, got {wrong[0]}")
    return indices


def _read_columns(archive: zipfile.ZipFile, name: str, dimensions: int) -> NDArray[np.void]:
    table = read_array(archive, name, "V", dimensions)
    if any(table.dtype[column].kind not in "if" for column in table.dtype.names or ()):
        raise ValueError(f"expected columns of numbers in {name!r}, got {table.dtype!s:.200}")
    return table


def _read_record(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    record = _read_columns(archive, name, 0)
    return {column: record[column].item() for column in record.dtype.names or ()}


def _field(mapping: Any, key: str, kind: type) -> Any:
    if not isinstance(mapping, dict) or not isinstance(mapping.get(key), kind):
        raise ValueError(f"expected a {kind.__name__} {key!r} in the header, got {mapping!r:.80}")
    return mapping[key]


def _require_equal(what: str, expected: int, found: int) -> None:
    if found != expected:
        raise ValueError(f"expected {expected} {what}, got {found}")


def _require_size(size: int, path: str | os.PathLike[str]) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{os.fspath(path)!r} is too large for a saved result: expected at most "
            f"{MOST_BYTES:,} bytes unpacked, got {size:,}; keep arrays of that size with "
            "numpy.save instead"
        )


def _foreign(name: str, detail: str) -> ValueError:
    return ValueError(f"{name} is not a saved result: {detail}; pass a file that Result.save wrote")


@contextmanager
def _blaming_damage(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy's header parser raise a dozen kinds
        detail = str(error)
        if not detail.startswith("expected"):
            detail = f"expected a whole .npz file, got one that cannot be read ({detail:.200})"
        raise ValueError(
            f"{name} is damaged or cut short: {detail}; copy it again, or solve and save again"
        ) from error
