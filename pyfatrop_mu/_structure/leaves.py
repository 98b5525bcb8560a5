"""Finds the leaves: variables, such as slacks, that enter one row and are coupled with no other.

Our KKT solver folds them into the damping of their rows, so they need not be in any stage.
"""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, INEQUALITY, Incidence
from pyfatrop_mu._structure.staging import SPREAD, Stages, Staging

_WORTH_FOLDING = 8  # leaves in a stage
_CROWDED_DYNAMICS = 4  # leaves in a row, from which it is worth giving up as explicit dynamics


def rows_of_leaves(incidence: Incidence, kinds: Ints, variables: int) -> Ints:
    """For each variable, its one row if it is a leaf, and otherwise -1."""
    is_leaf = np.bincount(incidence.col, minlength=variables) == 1
    is_leaf[incidence.pairs.ravel()] = False
    is_leaf &= kinds[len(kinds) - variables :] != EQUALITY
    row = np.full(variables, -1)
    row[incidence.col] = incidence.row
    return np.where(is_leaf, row, -1)


def beside_their_rows(staging: Staging, row_of: Ints, chosen: Mask) -> Staging:
    """Moves the chosen leaves into the stages of their rows."""
    stage = staging.row_stage[row_of[chosen]]
    home = staging.home.copy()
    home[chosen] = np.where(stage == SPREAD, home[chosen], stage)
    return Staging(staging.row_stage, home, staging.initial_state & ~chosen)


def fold_leaves(stages: Stages) -> Stages:
    """The same stages without their leaves, where they have many."""
    incidence, kinds, staging, lives = stages.incidence, stages.kinds, stages.staging, stages.lives
    row_of = rows_of_leaves(incidence, kinds, len(staging.home))
    chosen = (row_of >= 0) & ~staging.initial_state
    if chosen.sum() < _WORTH_FOLDING:
        return stages
    # A row that defines a leaf is true dynamics only if that leaf is a final state.
    is_dynamics = ~chosen[lives.next_states] | (staging.home[lives.next_states] == stages.count - 1)
    chosen[lives.next_states[is_dynamics]] = False
    is_kept = np.zeros(len(kinds) + 1, bool)  # the last entry answers for row -1
    is_kept[lives.dynamics_rows[is_dynamics]] = True
    is_kept &= np.bincount(row_of[chosen], minlength=len(is_kept)) < _CROWDED_DYNAMICS
    chosen &= ~is_kept[row_of]
    stage = beside_their_rows(staging, row_of, chosen).home
    chosen &= np.bincount(stage[chosen], minlength=stages.count)[stage] >= _WORTH_FOLDING
    if not chosen.any():
        return stages
    kinds = kinds.copy()
    kinds[row_of[chosen]] = INEQUALITY  # to the recursion, that is any damped row
    return Stages.of(incidence, kinds, beside_their_rows(staging, row_of, chosen), chosen)
