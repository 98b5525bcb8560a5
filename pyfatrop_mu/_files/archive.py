"""Reads arrays from a .npz file that may be damaged. np.load would believe any size it states."""

from __future__ import annotations

import io
import math
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
_DIRECTORY_ENTRY = b"PK\x01\x02"
_KINDS = {"i": "integers", "f": "floating-point numbers", "U": "text", "V": "named columns"}


def check_directory(archive: zipfile.ZipFile) -> None:
    """It has no checksum, so damage could rename or swallow an array that may be left out."""
    for entry in archive.infolist():
        if _DIRECTORY_ENTRY in entry.extra + entry.comment:
            raise ValueError(f"expected another array after {entry.filename!r}, got a comment")
        archive.open(entry).close()  # which compares the name with the array's own header


def read_array(archive: zipfile.ZipFile, name: str, kind: str, dimensions: int) -> NDArray[Any]:
    """`kind` is that of the dtype. Reads no more than the archive's directory declares."""
    try:
        entry = archive.getinfo(f"{name}.npy")
    except KeyError:
        raise ValueError(f"expected an array {name!r}, but there is none") from None
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"expected {name!r} stored or deflated, got method {entry.compress_type}")
    with archive.open(entry) as member:
        content = member.read(entry.file_size)
    stream = io.BytesIO(content)
    version = np.lib.format.read_magic(stream)
    if version not in _HEADER_READERS:
        raise ValueError(f"expected {name!r} in .npy version 1 or 2, got {version}")
    shape, _, dtype = _HEADER_READERS[version](stream)
    is_weightless = dimensions and not dtype.itemsize  # no byte count would bound its length
    if dtype.hasobject or is_weightless or dtype.kind != kind or len(shape) != dimensions:
        raise ValueError(
            f"expected {name!r} to hold {_KINDS[kind]} in {dimensions} dimensions, got "
            f"{dtype!s:.80} of shape {shape}"
        )
    data, size = memoryview(content)[stream.tell() :], math.prod(shape) * dtype.itemsize
    if len(data) != size:
        raise ValueError(f"expected {size} bytes in {name!r}, got {len(data)}")
    return np.ndarray(shape, dtype, data).astype(dtype.newbyteorder("="))
