"""A solve's log as a CSV file."""

from __future__ import annotations

import os

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._files.atomic import replacing


def write_log(log: NDArray[np.void], path: str | os.PathLike[str]) -> None:
    # repr gives the shortest text that reads back to the same bits.
    lines = [log.dtype.names or (), *(map(repr, row) for row in log.tolist())]
    with replacing(path) as stream:
        stream.write("".join(",".join(line) + "\n" for line in lines).encode())
