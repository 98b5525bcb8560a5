"""Ipopt's option file: names and values between white space, with quotes and # comments."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

from pyfatrop_mu._solver.ipopt_options import IPOPT_NAMES, RESTORATION

USUAL_FILE, MOST_BYTES = "ipopt.opt", 2**20
_OPTION = "option_file_name"
_WORD = re.compile(r'#.*|"([^"]*)"|(\S+)')


def with_option_file(given: Mapping[str, Any], default: str = "") -> dict[str, Any]:
    """As in Ipopt, the options of the program win, and a file that is not there is no error."""
    options = dict(given)
    path = options.pop(_OPTION, default)
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"option {_OPTION!r} must be a path, got {path!r:.80}")
    if os.path.isfile(path):
        return _read(os.fspath(path)) | options
    if path not in ("", USUAL_FILE):
        warnings.warn(f"there is no option file {os.fspath(path)!r}", stacklevel=2)
    return options


def _read(path: str) -> dict[str, Any]:
    with open(path, "rb") as stream:
        content = stream.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"expected at most {MOST_BYTES:,} bytes in the option file {path!r}, got more; "
            f"check {_OPTION}"
        )
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))  # as PowerShell writes text
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    lines = text.replace("\r\n", "\n").replace("\r", "\n")
    words = [found[found.lastindex] for found in _WORD.finditer(lines) if found.lastindex]
    options: dict[str, Any] = {}
    for i in range(0, len(words), 2):
        name = words[i].lower()
        if name.removeprefix(RESTORATION) not in IPOPT_NAMES:
            raise ValueError(
                f"expected an option of Ipopt in {path!r}, got {words[i]!r:.80}; write a name and "
                "a value on each line"
            )
        if i + 1 == len(words):
            raise ValueError(f"expected a value after {name!r} in {path!r}, got the file's end")
        options.setdefault(name, _value_of(words[i + 1]))
    options.pop(_OPTION, None)
    return options


def _value_of(word: str) -> str | float:
    try:
        return float(word.lower().replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return word
