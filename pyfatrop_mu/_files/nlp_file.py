"""An NLP and the arguments of one call as a .nlp file. docs/files.md specifies format 1."""

from __future__ import annotations

import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._files.archive import read_array
from pyfatrop_mu._files.atomic import replacing
from pyfatrop_mu._files.result_file import MOST_BYTES

FORMAT, SUFFIX = 1, ".nlp"
ARGUMENTS = ("x0", "p", "lbx", "ubx", "lbg", "ubg")
_MARK = "pyfatrop_mu_nlp_format"


class StoredNlp(NamedTuple):
    function: str  # (x, p) -> (f, g), as CasADi serialises it
    casadi_version: str
    maximises: bool
    arguments: Mapping[str, Reals]


def write_nlp(nlp: StoredNlp, path: str | os.PathLike[str]) -> None:
    arrays: dict[str, Any] = {
        _MARK: np.array(FORMAT),
        "function": np.frombuffer(nlp.function.encode(), np.int8),
        "casadi_version": np.array(nlp.casadi_version),
        "maximises": np.array(int(nlp.maximises)),
        **{name: nlp.arguments[name] for name in ARGUMENTS},
    }
    if (size := sum(array.nbytes for array in arrays.values())) > MOST_BYTES:
        raise ValueError(f"a saved NLP has at most {MOST_BYTES:,} bytes, and this one has {size:,}")
    with replacing(path) as stream:
        np.savez_compressed(stream, **arrays)


def read_nlp(path: str | os.PathLike[str]) -> StoredNlp:
    try:
        with zipfile.ZipFile(path) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > MOST_BYTES:
                raise ValueError(f"expected at most {MOST_BYTES:,} bytes unpacked, got {size:,}")
            if (found := int(read_array(archive, _MARK, "i", 0))) != FORMAT:
                raise ValueError(
                    f"expected format {FORMAT}, got {found}, which a newer pyfatrop_mu may read"
                )
            return StoredNlp(
                read_array(archive, "function", "i", 1).tobytes().decode(),
                str(read_array(archive, "casadi_version", "U", 0)),
                bool(read_array(archive, "maximises", "i", 0)),
                {name: read_array(archive, name, "f", 1) for name in ARGUMENTS},
            )
    except (
        ValueError,
        EOFError,
        NotImplementedError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(
            f"{os.fspath(path)!r} is not a saved NLP, or is damaged: {error}. "
            "`pyfatrop-mu run --save` writes such files."
        ) from error
