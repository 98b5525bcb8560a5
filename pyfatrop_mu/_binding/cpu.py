"""Chooses the native build for this CPU, once."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

CPU_VARIABLE = "PYFATROP_MU_CPU"
_FOLDER_VARIABLE = "PYFATROP_MU_LIBRARY_DIR"


@dataclass(frozen=True)
class Build:
    name: str
    description: str
    features: tuple[str, ...]

    @property
    def library(self) -> Path:
        folder = os.environ.get(_FOLDER_VARIABLE) or Path(__file__).parent.parent / "_lib"
        return Path(folder) / self.name / "libpyfatrop_mu.so"


_AVX512 = ("avx512f", "avx512dq", "avx512vl", "avx512bw")
BUILDS = (  # best first
    Build("avx512", "avx2 (AVX2+FMA) with avx512 kernels", ("avx2", "fma", *_AVX512)),
    Build("avx2", "avx2 (AVX2+FMA)", ("avx2", "fma")),
    Build("portable", "portable (any x86-64)", ()),
)


def supported_builds() -> list[Build]:
    try:
        with open("/proc/cpuinfo") as stream:
            features = next((line for line in stream if line.startswith("flags")), "").split()
    except OSError:
        features = []
    return [build for build in BUILDS if set(build.features) <= set(features)]


def choose_build() -> Build:
    usable = supported_builds()
    if wanted := os.environ.get(CPU_VARIABLE):
        names = ", ".join(build.name for build in usable)
        usable = [build for build in usable if build.name == wanted.lower()]
        if not usable:
            raise ImportError(f"{CPU_VARIABLE} is {wanted!r}, but this CPU can run only: {names}")
    for build in usable:
        if build.library.exists():
            return build
    raise ImportError(
        f"The native library {usable[0].library} is missing. "
        "In a checkout, run build_scripts/run info; otherwise reinstall the package."
    )
