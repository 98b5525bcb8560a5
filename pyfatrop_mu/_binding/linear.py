"""The native LU, and the native solver for one linear-quadratic system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.description import Method, StageStructure
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._binding.objects import NativeObject

_VERDICTS = ("solved", "indefinite", "rank_deficient")
_REUSE = ("nothing", "jacobian", "factorisation")


def factor_in_place(
    matrix: Reals, zero_block: tuple[int, int], mode: str, tolerance: float
) -> tuple[Ints, Ints, int]:
    """Leaves the packed factors in the matrix. Returns the row and column orders, and the rank."""
    swaps, rank = np.zeros((2, min(matrix.shape)), np.int32), np.zeros(1, np.int32)
    if library.pfm_lu(
        *(address(matrix), *matrix.shape, *zero_block, native.LU_MODES.index(mode), tolerance),
        *(address(swaps[0]), address(swaps[1]), address(rank)),
    ):
        raise native.native_error()
    rows, cols = (np.arange(size) for size in matrix.shape)
    for order, partners in zip((rows, cols), swaps, strict=True):
        for i, j in enumerate(partners[: rank[0]]):
            order[i], order[j] = order[j], order[i]
    return rows, cols, int(rank[0])


@dataclass(frozen=True)
class LqData:
    """The numbers of the system in native/core/riccati/problem.hpp."""

    jacobian: Reals
    hessian: Reals
    primal_damping: Reals
    equality_damping: Reals | None
    inequality_damping: Reals
    gradient: Reals
    residuals: Reals
    dynamics_damping: Reals | None = None


@dataclass(frozen=True)
class LqOutcome:
    verdict: str
    step: Reals
    multipliers: Reals  # equalities, dynamics, inequalities
    timers: dict[str, tuple[float, int]]
    counts: dict[str, float]


class NativeLq:
    def __init__(self, structure: StageStructure, *, lu: str, own_recursion: bool) -> None:
        keep = native.Borrowed()
        method = Method(lu, not own_recursion).to_native()
        self._native = NativeObject(library.pfm_lq_create(structure.to_native(keep), method))
        controls, states, equalities, inequalities = structure.sizes[:, :4].sum(axis=0)
        variables = controls + states
        dynamics = states - structure.sizes[0, 1]
        rows = equalities + dynamics + inequalities
        self._sizes = (
            *(len(structure.jacobian.row), len(structure.hessian.row)),
            *(variables, equalities, inequalities, variables, rows, dynamics),
        )

    def solve(
        self, data: LqData, reuse: Literal["nothing", "jacobian", "factorisation"] = "nothing"
    ) -> LqOutcome:
        keep, pointers = native.Borrowed(), {}
        for (name, values), size in zip(vars(data).items(), self._sizes, strict=True):
            if values is not None and values.size != size:
                raise ValueError(f"{name} must have {size} entries, got {values.size}")
            pointers[name] = None if values is None else keep.reals(values).data
        step, multipliers = np.zeros(data.gradient.size), np.zeros(data.residuals.size)
        system = native.LqSystem(
            **pointers,
            step=address(step),
            multipliers=address(multipliers),
            reuse=_REUSE.index(reuse),
        )
        if library.pfm_lq_solve(self._native.handle, system):
            raise native.native_error()
        counters = native.read_counters(system.counters)
        return LqOutcome(_VERDICTS[system.verdict], step, multipliers, *counters)
