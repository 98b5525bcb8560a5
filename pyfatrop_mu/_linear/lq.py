"""The equality-constrained linear-quadratic problem that each interior-point step solves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Mask, Reals, as_reals, join, require_finite, starts_of
from pyfatrop_mu._binding.description import StageSparsity, StageStructure
from pyfatrop_mu._binding.library import MAX_STAGE_SIZE
from pyfatrop_mu._binding.linear import LqData, NativeLq
from pyfatrop_mu._linear.factorisation import checked_block
from pyfatrop_mu._solver.options import parse_options, unknown_name
from pyfatrop_mu._solver.result import Timing

# Each block's axes: u and x are the controls and states, n the next states and g the equalities.
_AXES = {"R": "uu", "S": "xu", "Q": "xx", "r": "u", "q": "x"}
_AXES |= {"B": "nu", "A": "nx", "b": "n", "Gu": "gu", "Gx": "gx", "g": "g"}
_FAILURES = {
    "indefinite": "the cost is not positive definite on the null space of the constraints; add a "
    "multiple of the identity to R and Q",
    "rank_deficient": "the constraints are linearly dependent; remove the redundant rows",
}


@dataclass(frozen=True)
class LqBlocks:
    """One stage, with columns (u, x). The inequality rows C have the damping D."""

    controls: int
    hessian: Reals
    gradient: Reals
    equality: Reals
    dynamics: Reals
    inequality: Reals
    residuals: tuple[Reals, Reals, Reals]
    damping: Reals
    zero_block: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class LqSolution:
    """Lists with an array a stage. The Lagrangian adds the multipliers times (Gu u + Gx x + g) and
    (B u + A x + b - x_next)."""

    x: list[Reals]
    u: list[Reals]
    equality_multipliers: list[Reals]
    dynamics_multipliers: list[Reals]
    timings: dict[str, Timing]
    counters: dict[str, float]


def pack(stages: Sequence[LqBlocks]) -> tuple[StageStructure, LqData]:
    """Keeps each block's nonzeros."""
    jacobians = [np.vstack([s.equality, s.dynamics, s.inequality]) for s in stages]
    hessians = [s.hessian for s in stages]
    sizes = [
        (
            s.controls,
            len(s.gradient) - s.controls,
            len(s.equality),
            len(s.inequality),
            *s.zero_block,
        )
        for s in stages
    ]
    gradient = join([s.gradient for s in stages], float)
    data = LqData(
        jacobian=join([block[block != 0] for block in jacobians], float),
        hessian=join([block[block != 0] for block in hessians], float),
        primal_damping=np.zeros(len(gradient)),
        equality_damping=None,
        inequality_damping=join([s.damping for s in stages], float),
        gradient=gradient,
        residuals=join([s.residuals[part] for part in range(3) for s in stages], float),
    )
    patterns = (_pattern([block != 0 for block in blocks]) for blocks in (jacobians, hessians))
    return StageStructure(np.array(sizes), *patterns), data


def _pattern(blocks: list[Mask]) -> StageSparsity:
    rows, cols = zip(*map(np.nonzero, blocks), strict=True)
    return StageSparsity(
        starts_of(np.array([len(row) for row in rows])), join(list(rows)), join(list(cols))
    )


def solve_lq(
    stages: Sequence[Mapping[str, Any]], *, lu: str = "auto", riccati: str = "auto"
) -> LqSolution:
    """Minimises the sum over the stages of u'Ru / 2 + x'Su + x'Qx / 2 + r'u + q'x.

    The constraints are x_next = B u + A x + b and Gu u + Gx x + g = 0. The initial state is free
    unless equalities fix it. Raises numpy.linalg.LinAlgError if there is no unique solution.

    Args:
        stages: each is a dict of those blocks. A missing block is zero, and "zero_block" may
            declare a zero top-right corner of Gu.
        lu, riccati: as the solver's options of those names.
    """
    options = parse_options({"lu": lu, "riccati": riccati})
    if not len(stages):
        raise ValueError("there must be at least one stage")
    read = [_read_sizes(k, stage) for k, stage in enumerate(stages)]
    for k, (_, sizes) in enumerate(read):
        following = read[k + 1][1] if k + 1 < len(read) else {"x": 0}
        expected = following.setdefault("x", sizes.get("n", 0))
        if sizes.setdefault("n", expected) != expected:
            raise ValueError(
                f"the dynamics of stage {k} have {sizes['n']} rows, but {expected} states follow"
            )
    blocks = [_assemble(k, *read[k], stage.get("zero_block")) for k, stage in enumerate(stages)]
    structure, data = pack(blocks)
    outcome = NativeLq(structure, lu=lu, own_recursion=not options.method.uses_fatrop).solve(data)
    if outcome.verdict != "solved":
        raise np.linalg.LinAlgError(_FAILURES[outcome.verdict])
    variables = np.split(outcome.step, starts_of(structure.sizes[:, :2].ravel())[1:-1])
    heights = np.r_[structure.sizes[:, 2], structure.sizes[1:, 1]]
    multipliers = np.split(outcome.multipliers, starts_of(heights)[1:-1])
    return LqSolution(
        variables[1::2],
        variables[::2],
        multipliers[: len(blocks)],
        multipliers[len(blocks) :],
        {name: Timing(*outcome.timers[name]) for name in ("total", "lu")},
        outcome.counts,
    )


def _read_sizes(k: int, stage: Mapping[str, Any]) -> tuple[dict[str, Reals], dict[str, int]]:
    if not isinstance(stage, Mapping):
        raise TypeError(f"stage {k} must be a dict of blocks, got {type(stage).__name__}")
    arrays: dict[str, Reals] = {}
    sizes: dict[str, int] = {}
    for name in stage:
        if name == "zero_block":
            continue
        if name not in _AXES:
            raise unknown_name("block", name, [*_AXES, "zero_block"])
        what, axes = f"{name} of stage {k}", _AXES[name]
        array = arrays[name] = require_finite(as_reals(stage[name], what), what)
        if array.ndim != len(axes):
            raise ValueError(f"{what} must have {len(axes)} dimensions, got shape {array.shape}")
        expected = tuple(map(sizes.setdefault, axes, array.shape))
        if array.shape != expected:
            raise ValueError(
                f"{what} must have shape {expected} to fit the others, got {array.shape}"
            )
    return arrays, sizes


def _assemble(k: int, arrays: dict[str, Reals], sizes: dict[str, int], zero_block: Any) -> LqBlocks:
    width = sizes.get("u", 0) + sizes.get("x", 0)
    if width > MAX_STAGE_SIZE:
        raise ValueError(
            f"a stage may have at most {MAX_STAGE_SIZE} variables; stage {k} has {width}"
        )
    if sizes.get("g", 0) > width:
        raise np.linalg.LinAlgError(_FAILURES["rank_deficient"])
    m = {
        name: arrays.get(name, np.zeros([sizes.get(axis, 0) for axis in axes]))
        for name, axes in _AXES.items()
    }
    hessian = np.block([[m["R"], m["S"].T], [m["S"], m["Q"]]])
    return LqBlocks(
        controls=len(m["r"]),
        hessian=(hessian + hessian.T) / 2,
        gradient=np.r_[m["r"], m["q"]],
        equality=np.hstack([m["Gu"], m["Gx"]]),
        dynamics=np.hstack([m["B"], m["A"]]),
        inequality=np.zeros((0, width)),
        residuals=(m["g"], m["b"], np.zeros(0)),
        damping=np.zeros(0),
        zero_block=checked_block(m["Gu"], zero_block),
    )
