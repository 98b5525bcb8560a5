"""Chooses the native build for this CPU, once."""

from __future__ import annotations

import ctypes as c
import os
from dataclasses import dataclass
from pathlib import Path

from pyfatrop_mu._binding.platform import LIBRARY_SUFFIX

CPU_VARIABLE = "PYFATROP_MU_CPU"
FOLDER = Path(os.environ.get("PYFATROP_MU_LIBRARY_DIR") or Path(__file__).parent.parent / "_lib")
_ADVICE = "In a checkout, run build_scripts/run info; otherwise reinstall the package."


@dataclass(frozen=True)
class Build:
    name: str
    description: str
    features: tuple[str, ...]

    @property
    def library(self) -> Path:
        return FOLDER / self.name / f"libpyfatrop_mu{LIBRARY_SUFFIX}"


_AVX512 = ("avx512f", "avx512dq", "avx512vl", "avx512bw")
BUILDS = (  # best first
    Build("avx512", "avx2 (AVX2+FMA) with avx512 kernels", ("avx2", "fma", *_AVX512)),
    Build("avx2", "avx2 (AVX2+FMA)", ("avx2", "fma")),
    Build("portable", "portable (any CPU of its kind)", ()),
)


def supported_builds() -> list[Build]:
    if not (probe := FOLDER / f"libpyfatrop_mu_cpu{LIBRARY_SUFFIX}").exists():
        raise ImportError(f"The native library {probe} is missing. {_ADVICE}")
    return list(BUILDS[-1 - c.CDLL(str(probe)).pfm_cpu_level() :])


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
    raise ImportError(f"The native library {usable[0].library} is missing. {_ADVICE}")
