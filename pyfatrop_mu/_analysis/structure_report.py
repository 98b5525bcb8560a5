"""What the solver made of a problem: its stages, their zero blocks, and the LU for each."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyfatrop_mu._analysis.sources import as_problem
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._solver.base import engine_of
from pyfatrop_mu._solver.reporting import explain_kkt
from pyfatrop_mu._solver.solver import Solver
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, FREE, INEQUALITY, Evaluation, kinds_of
from pyfatrop_mu._structure.stages import Stages

_MOST_ROWS = 12  # of the table
_PICTURE = 48, 48  # characters


@dataclass(frozen=True)
class StageReport:
    """G_u has a row an equality and a column a control. Its top-right `zero_block` is zero.

    Rows that are carried back from later stages come on top of these, during a solve.
    """

    nx: int
    nu: int
    equalities: int
    inequalities: int
    zero_block: tuple[int, int]
    lu: str
    slacks: int = 0  # variables that enter one row, and cost the recursion nothing

    @property
    def s_rel(self) -> float:
        return self.zero_block[0] * self.zero_block[1] / max(self.equalities * self.nu, 1)


@dataclass(frozen=True)
class StructureReport:
    """`before` and `after` are a typical stage's sparsity of G_u, as written and rearranged."""

    stages: list[StageReport]
    typical_stage: int
    before: Mask = field(repr=False)
    after: Mask = field(repr=False)
    kkt: str = "riccati"  # the KKT solver that a solve starts with
    kkt_reason: str = ""
    evaluation: dict[str, str] = field(default_factory=dict)  # what evaluates each part
    set_up: dict[str, float] = field(default_factory=dict, compare=False)  # seconds for each step

    @property
    def s_rel(self) -> float:
        """The zero block's share of G_u in the typical stage."""
        return self.stages[self.typical_stage].s_rel

    def to_dict(self) -> dict[str, Any]:
        stages = [dataclasses.asdict(stage) | {"S_rel": stage.s_rel} for stage in self.stages]
        typical = {"typical_stage": self.typical_stage, "S_rel": self.s_rel}
        return {
            "N": len(stages) - 1,
            **typical,
            "kkt": self.kkt,
            "kkt_reason": self.kkt_reason,
            "evaluation": self.evaluation,
            "set_up": self.set_up,
            "stages": stages,
        }

    def plot(self, path: str | os.PathLike[str]) -> None:
        from pyfatrop_mu._analysis.plots import plot_sparsity

        plot_sparsity(self.before, self.after, self.stages[self.typical_stage].zero_block, path)

    def __str__(self) -> str:
        rows: list[list[object]] = []
        for stage, run in itertools.groupby(enumerate(self.stages), key=lambda pair: pair[1]):
            first, *rest = (k for k, _ in run)
            top, right = stage.zero_block
            blocks = (top, stage.nu - right), (stage.equalities - top, right), stage.zero_block
            rows.append(
                [f"{first}-{rest[-1]}" if rest else first, stage.nx, stage.nu, stage.equalities]
                + [
                    stage.inequalities,
                    *(f"{m}x{n}" for m, n in blocks),
                    f"{stage.s_rel:.3f}",
                    stage.lu,
                ]
            )
        if len(rows) > _MOST_ROWS:
            rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [["..."] * len(rows[0])]
        header = ["stages", "nx", "nu", "equalities", "inequalities", "M1", "M3", "zero block"]
        text = format_table([[*header, "S_rel", "LU"], *rows])
        if slacks := sum(stage.slacks for stage in self.stages):
            text += f"\n\n{slacks} slack variables are folded into their rows."
        text += f"\n\nKKT solver: {self.kkt}, as {self.kkt_reason}."
        if self.evaluation:
            text += "\n\nEvaluation:" + "".join(
                f"\n  {part}: {how}" for part, how in self.evaluation.items()
            )
        if self.set_up:
            steps = ", ".join(
                f"{step} {1e3 * seconds:.1f}" for step, seconds in self.set_up.items()
            )
            text += f"\n\nSet-up took {1e3 * sum(self.set_up.values()):.1f} ms: {steps}."
        text += f"\n\nS_rel {self.s_rel:.3f} in a typical stage ({self.typical_stage})."
        if not self.before.size:
            return text + " It has no equalities on its controls."
        before, after = _draw(self.before), _draw(self.after)
        lines = zip(["before", *before], ["after", *after], strict=True)
        picture = "\n".join(f"{left:{max(len(before[0]), 6)}}    {right}" for left, right in lines)
        return f"{text} The sparsity of its G_u:\n\n{picture}"


def _draw(pattern: Mask) -> list[str]:
    """A character covers several entries if the matrix is large."""
    for axis, (size, most) in enumerate(zip(pattern.shape, _PICTURE, strict=True)):
        pattern = np.logical_or.reduceat(pattern, range(0, size, -(-size // most)), axis=axis)
    return ["".join("#" if entry else "." for entry in row) for row in pattern]


def report_structure(solver: Solver) -> StructureReport:
    engine = engine_of(solver)
    bounds = engine.description.bounds
    arrangement = engine.set_up(bounds)
    kkt = explain_kkt(arrangement.sparse_reason, 0, engine.options, arrangement.why_no_layout)
    evaluation = engine.nlp.evaluation
    costs = _describe(evaluation), evaluation.seconds | {"stages": engine.seconds_preparing}
    found = arrangement.stages
    if not found.has_layout:
        nothing, stages = np.zeros((0, 0), bool), _without_layout(found, kinds_of(*bounds))
        return StructureReport(stages, 0, nothing, nothing, *kkt, *costs)
    sizes, home = found.layout_sizes(), found.stage_of[found.rows :]
    is_bounded = (kinds_of(*bounds) != found.kinds)[found.rows :] & ~found.is_leaf
    sizes[:, 3] += np.bincount(home[is_bounded], minlength=found.count)
    leaves = np.bincount(home[found.is_leaf], minlength=found.count).tolist()
    stages = [
        StageReport(nx, nu, equalities, inequalities, (top, right), lu, slacks)
        for (nu, nx, equalities, inequalities, top, right), lu, slacks in zip(
            sizes.tolist(), arrangement.lu_modes(), leaves, strict=True
        )
    ]
    # The sizes that take the most work, and among those stages the median zero block.
    work: Counter[tuple[int, int]] = Counter()
    for stage in stages:
        work[stage.equalities, stage.nu] += 1 + stage.nu
    usual = work.most_common(1)[0][0]
    alike = [k for k, stage in enumerate(stages) if (stage.equalities, stage.nu) == usual]
    typical = sorted(alike, key=lambda k: stages[k].s_rel)[len(alike) // 2]
    return StructureReport(stages, typical, *found.control_jacobian(typical), *kkt, *costs)


def _describe(evaluation: Evaluation) -> dict[str, str]:
    if not evaluation.is_native:
        return evaluation.parts
    kernels = (
        f"native kernels of {evaluation.instructions:,} instructions; {evaluation.elements:,} "
        f"nonlinear elements share {evaluation.shapes:,} sets of them"
    )
    parts = {"the model": kernels, **evaluation.parts}
    if evaluation.lifted:
        parts["chains of calls"] = f"stages, with {evaluation.lifted:,} states between the calls"
    return parts


def _without_layout(found: Stages, kinds: Ints) -> list[StageReport]:
    kinds[found.dynamics_rows] = FREE
    controls = found.controls
    equalities, inequalities = (
        np.bincount(found.stage_of[kinds == kind], minlength=found.count)
        for kind in (EQUALITY, INEQUALITY)
    )
    sizes = np.c_[found.sizes - controls, controls, equalities, inequalities].tolist()
    return [StageReport(nx, nu, equal, unequal, (0, 0), "none") for nx, nu, equal, unequal in sizes]


def inspect(problem: Any, /, **options: Any) -> StructureReport:
    """The structure that a solver finds.

    Args:
        problem: a problem, a built-in one's name, or a file that defines one.
        **options: the solver's.
    """
    return report_structure(Solver(as_problem(problem), **{"compile": False, **options}))
