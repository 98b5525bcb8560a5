"""What the native library is told about a problem. See pyfatrop_mu.h for the meanings."""

from __future__ import annotations

from dataclasses import dataclass

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native


@dataclass(frozen=True)
class Method:
    lu: str = "auto"
    uses_fatrop: bool = False  # its loop and recursion, in place of ours
    kkt: str = "auto"

    def to_native(self) -> native.Method:
        return native.Method(
            lu_mode=native.LU_MODES.index(self.lu),
            uses_fatrop=self.uses_fatrop,
            kkt=native.KKT_SOLVERS.index(self.kkt),
        )


@dataclass(frozen=True)
class StageSparsity:
    """Entries sorted by stage, row and column; `start` has one more element than the stages."""

    start: Ints
    row: Ints
    col: Ints


@dataclass(frozen=True)
class StageStructure:
    sizes: Ints  # a row a stage: nu, nx, equalities, inequalities, zero block rows and columns
    jacobian: StageSparsity
    hessian: StageSparsity

    def to_native(self, keep: native.Borrowed) -> native.Stages:
        arrays = {
            f"{matrix}_{part}": keep.ints(index)
            for matrix, sparsity in (("jacobian", self.jacobian), ("hessian", self.hessian))
            for part, index in vars(sparsity).items()
        }
        return native.Stages(sizes=keep.ints(self.sizes), **arrays)


@dataclass(frozen=True)
class QuasiNewtonBlocks:
    """Its places in memory may count from the end."""

    block_factor: Ints
    member_start: Ints
    member_variable: Ints
    term_member: Ints
    term_factor: Ints
    term_source: Ints
    term_weight: Reals
    offset: int

    def to_native(self, keep: native.Borrowed, memory_size: int) -> native.QuasiNewton:
        return native.QuasiNewton(
            block_factor=keep.ints(self.block_factor % memory_size),
            member_start=keep.ints(self.member_start),
            member_variable=keep.ints(self.member_variable),
            term_member=keep.ints(self.term_member),
            term_factor=keep.ints(self.term_factor % memory_size),
            term_source=keep.ints(self.term_source),
            term_weight=keep.reals(self.term_weight),
            offset=self.offset,
        )
