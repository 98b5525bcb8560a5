"""What the native library is told about a problem. See native/pyfatrop_mu.h for the meanings."""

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
class Sparsity:
    start: Ints
    col: Ints

    def to_native(self, keep: native.Borrowed) -> native.Sparsity:
        return native.Sparsity(start=keep.ints(self.start), col=keep.ints(self.col))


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
    may_emit: bool = False

    def to_native(self, keep: native.Borrowed) -> native.Kernel:
        blocks, inputs, _ = self.gather.shape
        return native.Kernel(
            *(self.event, blocks, inputs, self.outputs, self.registers, self.output_offset),
            *(keep.ints(self.code), keep.reals(self.constants), keep.ints(self.gather)),
            self.compiled,
            self.may_emit,
        )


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


@dataclass(frozen=True)
class ModelDescription:
    variables: int
    rows: int
    kernels: list[Kernel] | None  # without them, the event handler evaluates the model
    jacobian_sparsity: Sparsity
    hessian_sparsity: Sparsity
    values: LinearMap
    jacobian: LinearMap
    hessian: LinearMap
    quasi_newton: QuasiNewtonBlocks | None

    def to_native(self, keep: native.Borrowed, memory: Reals) -> native.Model:
        kernels = [kernel.to_native(keep) for kernel in self.kernels or ()]
        parts = "jacobian_sparsity", "hessian_sparsity", "values", "jacobian", "hessian"
        blocks = self.quasi_newton and self.quasi_newton.to_native(keep, memory.size)
        return native.Model(
            memory=native.address(memory),
            memory_size=memory.size,
            variables=self.variables,
            rows=self.rows,
            kernels=(native.Kernel * len(kernels))(*kernels),
            kernel_count=len(kernels),
            uses_callback=self.kernels is None,
            quasi_newton=blocks or native.QuasiNewton(),
            **{name: getattr(self, name).to_native(keep) for name in parts},
        )


@dataclass(frozen=True)
class Placement:
    """Where the user's NLP sits in the stages."""

    stages: StageStructure
    jacobian_source: Ints
    hessian_source: Ints
    variable_source: Ints
    variable_owner: Ints
    row_source: Ints
    row_pivot: Ints

    def to_native(self, keep: native.Borrowed) -> native.Placement:
        indices = {name: keep.ints(own) for name, own in vars(self).items() if name != "stages"}
        return native.Placement(stages=self.stages.to_native(keep), **indices)
