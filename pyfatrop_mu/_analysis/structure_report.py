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
from pyfatrop_mu._arrays import Mask
from pyfatrop_mu._solver.solver import Solver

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

    @property
    def s_rel(self) -> float:
        """The zero block's share of G_u in the typical stage."""
        return self.stages[self.typical_stage].s_rel

    def to_dict(self) -> dict[str, Any]:
        stages = [dataclasses.asdict(stage) | {"S_rel": stage.s_rel} for stage in self.stages]
        typical = {"typical_stage": self.typical_stage, "S_rel": self.s_rel}
        return {"N": len(stages) - 1, **typical, "stages": stages}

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
    engine = solver._engine
    layout, lu_modes = engine.structure_for(engine.description.bounds)
    stages = [
        StageReport(nx, nu, equalities, inequalities, (top, right), lu)
        for (nu, nx, equalities, inequalities, top, right), lu in zip(
            layout.placement.structure.sizes.tolist(), lu_modes, strict=True
        )
    ]
    # The sizes that take the most work, and among those stages the median zero block.
    work: Counter[tuple[int, int]] = Counter()
    for stage in stages:
        work[stage.equalities, stage.nu] += 1 + stage.nu
    sizes = work.most_common(1)[0][0]
    alike = [k for k, stage in enumerate(stages) if (stage.equalities, stage.nu) == sizes]
    typical = sorted(alike, key=lambda k: stages[k].s_rel)[len(alike) // 2]
    before, zero_rows, zero_cols = layout.control_patterns[typical]
    after = before[np.argsort(~zero_rows, kind="stable")][:, np.argsort(zero_cols, kind="stable")]
    return StructureReport(stages, typical, before, after)


def inspect(problem: Any, /, **options: Any) -> StructureReport:
    """The structure that a solver with these options finds. Takes what `compare` takes."""
    return report_structure(Solver(as_problem(problem), **{"compile": False, **options}))
