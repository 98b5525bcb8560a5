"""An assignment of rows and variables to stages, and what it makes the stages carry.

Every assignment is valid. A variable that is needed in several stages enters the first of them as a
control and is carried on as a state; a row that is spread over stages is carried as a running sum.
The assignment only decides how large the stages are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, FREE, Incidence

SPREAD = -1  # the stage of a row that is summed along the horizon


class StructureError(ValueError):
    """The problem has no stages small enough to solve."""


@dataclass(frozen=True)
class Staging:
    row_stage: Ints
    home: Ints  # for each variable, a stage in which it must be present
    initial_state: Mask  # variables that are states of stage 0, and not its controls

    @property
    def stages(self) -> int:
        return int(max(self.home.max(initial=0), self.row_stage.max(initial=0))) + 1


class Lifetimes:
    """The stages, `first` to `last`, in which each variable and each running sum is present."""

    def __init__(self, incidence: Incidence, staging: Staging, row_kinds: Ints) -> None:
        active = row_kinds[incidence.row] != FREE
        row, col = incidence.row[active], incidence.col[active]
        coefficient, home = incidence.coefficient[active], staging.home
        stage = staging.row_stage[row]
        spread = stage == SPREAD
        stage = np.where(spread, home[col], stage)

        # An equality a * y + r = 0 is the dynamics of y, if nothing else needs y that early.
        early_uses = np.bincount(col[stage < home[col]], minlength=len(home))
        candidates = np.flatnonzero(
            (row_kinds[row] == EQUALITY)
            & (coefficient != 0)
            & (home[col] == stage + 1)
            & (early_uses[col] == 1)
        )
        candidates = candidates[np.argsort(-np.abs(coefficient[candidates]), kind="stable")]
        chosen = candidates[np.unique(row[candidates], return_index=True)[1]]
        self.dynamics_rows, self.next_states = row[chosen], col[chosen]
        self.next_state_coefficients = coefficient[chosen]

        uses = np.ones(len(row), bool)
        uses[chosen] = False
        self.first, self.last = home.copy(), home.copy()
        np.minimum.at(self.first, col[uses], stage[uses])
        np.maximum.at(self.last, col[uses], stage[uses])
        meeting = self.first[incidence.pairs].max(axis=1, initial=0)
        np.maximum.at(self.last, incidence.pairs.ravel(), np.repeat(meeting, 2))

        self.spread_rows, which = np.unique(row[spread], return_inverse=True)
        self.sum_first = np.full(len(self.spread_rows), staging.stages)
        self.sum_last = np.zeros(len(self.spread_rows), np.int64)
        np.minimum.at(self.sum_first, which, stage[spread] + 1)
        np.maximum.at(self.sum_last, which, stage[spread])
        self._stages = staging.stages

    def stage_sizes(self) -> Ints:
        """The number of variables in each stage."""
        enters = np.bincount(np.r_[self.first, self.sum_first], minlength=self._stages + 1)
        leaves = np.bincount(np.r_[self.last, self.sum_last] + 1, minlength=self._stages + 1)
        return np.cumsum(enters - leaves)[:-1]
