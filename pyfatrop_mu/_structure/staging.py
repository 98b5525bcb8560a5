"""An assignment of rows and variables to stages, and what it makes the stages carry.

Every assignment is valid. A variable that is needed in several stages enters the first of them as a
control and is carried on as a state; a row that is spread over stages is carried as a running sum.
The assignment only decides how large the stages are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, Incidence

SPREAD = -1  # the stage of a row that is summed along the horizon


class StructureError(ValueError):
    """The problem has no stages small enough for a Riccati recursion."""

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason, advice)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason}. {self.args[1]}, or leave kkt, lu and riccati at their defaults."


@dataclass(frozen=True)
class Staging:
    row_stage: Ints
    home: Ints  # for each variable, a stage in which it must be present
    initial_state: Mask  # variables that are states of stage 0, and not its controls

    @property
    def stages(self) -> int:
        return int(max(self.home.max(initial=0), self.row_stage.max(initial=0))) + 1

    @staticmethod
    def as_one(rows: int, variables: int) -> Staging:
        return Staging(np.zeros(rows, int), np.zeros(variables, int), np.zeros(variables, bool))


class Lifetimes:
    """The stages, `first` to `last`, in which each variable and each running sum is present."""

    def __init__(self, incidence: Incidence, staging: Staging, row_kinds: Ints) -> None:
        row, col, coefficient, home = (
            incidence.row,
            incidence.col,
            incidence.coefficient,
            staging.home,
        )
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


@dataclass(frozen=True)
class Stages:
    """A staging with all that follows from it, for one set of kinds."""

    incidence: Incidence  # without the free rows
    kinds: Ints  # of each place, as the recursion sees it
    staging: Staging
    is_leaf: Mask  # variables that are in no stage
    count: int
    lives: Lifetimes
    stage_of: Ints  # each place
    enters_as_state: Mask

    @staticmethod
    def of(
        incidence: Incidence, kinds: Ints, staging: Staging, is_leaf: Mask | None = None
    ) -> Stages:
        inner = incidence if is_leaf is None else incidence.select(~is_leaf[incidence.col])
        is_leaf = np.zeros(len(staging.home), bool) if is_leaf is None else is_leaf
        lives = Lifetimes(inner, staging, kinds[: len(staging.row_stage)])
        stage_of = np.r_[np.maximum(staging.row_stage, 0), staging.home]
        stage_of[lives.spread_rows] = lives.sum_last
        enters_as_state = staging.initial_state & (lives.first == 0)
        enters_as_state[lives.next_states] = True
        return Stages(
            incidence, kinds, staging, is_leaf, staging.stages, lives, stage_of, enters_as_state
        )

    def sizes(self) -> Ints:
        """The number of variables in each stage."""
        lives, inside, bins = self.lives, ~self.is_leaf, self.count + 1
        enters = np.bincount(np.r_[lives.first[inside], lives.sum_first], minlength=bins)
        leaves = np.bincount(np.r_[lives.last[inside], lives.sum_last] + 1, minlength=bins)
        return np.cumsum(enters - leaves)[:-1]

    def controls(self) -> Ints:
        """The number of controls in each stage."""
        is_control = ~self.enters_as_state & ~self.is_leaf
        return np.bincount(self.lives.first[is_control], minlength=self.count)
