"""What the native library is told about a problem. See native/pyfatrop_mu.h for the meanings."""

from __future__ import annotations

from dataclasses import dataclass

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native


@dataclass(frozen=True)
class StagePattern:
    """Entries sorted by stage, row and column; `start` has one more element than the stages."""

    start: Ints
    row: Ints
    col: Ints


@dataclass(frozen=True)
class Structure:
    sizes: Ints  # a row a stage: nu, nx, equalities, inequalities, zero block rows and columns
    jacobian: StagePattern
    hessian: StagePattern

    def to_native(self, keep: native.Borrowed, lu: str, own_recursion: bool) -> native.Structure:
        parts = [part for p in (self.jacobian, self.hessian) for part in (p.start, p.row, p.col)]
        arrays = map(keep.ints, [self.sizes, *parts])
        return native.Structure(*arrays, native.LU_MODES.index(lu), own_recursion)


@dataclass(frozen=True)
class LinearMap:
    """out = base, and then out[target] += weight * memory[source]."""

    base: Reals
    target: Ints
    source: Ints
    weight: Reals

    def to_native(self, keep: native.Borrowed) -> native.Map:
        indices = keep.ints(self.target), keep.ints(self.source)
        return native.Map(keep.reals(self.base), *indices, keep.reals(self.weight))


@dataclass
class Kernel:
    event: int
    code: Ints  # a row an instruction: operation, result, operand, operand
    constants: Reals
    registers: int
    outputs: int
    gather: Ints  # (blocks, inputs, lanes)
    output_offset: int
    compiled: int | None = None

    def to_native(self, keep: native.Borrowed) -> native.Kernel:
        blocks, inputs, _ = self.gather.shape
        return native.Kernel(
            *(self.event, blocks, inputs, self.outputs, self.registers, self.output_offset),
            *(keep.ints(self.code), keep.reals(self.constants), keep.ints(self.gather)),
            self.compiled,
        )


@dataclass(frozen=True)
class Placement:
    """Where the user's NLP sits in the stages."""

    structure: Structure
    jacobian: LinearMap
    hessian: LinearMap
    variable_source: Ints
    variable_owner: Ints
    row_source: Ints
    row_scale: Reals
