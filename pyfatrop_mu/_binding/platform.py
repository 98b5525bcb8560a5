"""What the package takes for granted about Linux, apart from POSIX."""

from __future__ import annotations

import ctypes as c
import os
import re
from pathlib import Path

LIBRARY_SUFFIX = ".so"
MATH_LIBRARY = "libm.so.6"  # its look-ups reach libc too


def library_with(address: int) -> str:
    """The path of the loaded library that has this address."""
    info = (c.c_void_p * 4)()  # a Dl_info, which starts with the path
    loader = c.CDLL("libdl.so.2")
    loader.dladdr(c.c_void_p(address), info)
    return os.fsdecode(c.string_at(info[0] or 0))


def usable_cores() -> int:
    return len(os.sched_getaffinity(0))


def megabytes_of(field: str) -> float:
    """Of this process: VmRSS now, or VmHWM at its peak."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3
