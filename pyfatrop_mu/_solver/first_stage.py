"""Finds the initial state, what fixes it, and the first controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, SparseNlp
from pyfatrop_mu._structure.stages import Stages


class FirstStage(NamedTuple):
    """Each is a list of places. A holder is the bound or the row that fixes that state."""

    states: Ints
    holders: Ints
    controls: Ints
    coefficients: Reals  # of each state in its holder


def first_stage(description: Description, nlp: SparseNlp, stages: Stages) -> FirstStage | None:
    """None unless the initial state is fixed."""
    rows, states, controls = description.rows, description.initial_state, description.first_controls
    if states is None or controls is None:
        at_start = stages.stage_of[rows:] == 0
        states = rows + np.flatnonzero(at_start & stages.enters_as_state)
        controls = rows + np.flatnonzero(at_start & ~stages.enters_as_state)
    holder, coefficient = _holders(nlp, stages.kinds, rows)
    if not len(states) or (holder[states] < 0).any():
        return None
    return FirstStage(states, holder[states], controls, coefficient[states])


def no_fixed_state(purpose: str) -> ValueError:
    return ValueError(
        f"{purpose} an initial state that is fixed, by bounds or by one linear row for each state"
    )


def _holders(nlp: SparseNlp, kinds: Ints, rows: int) -> tuple[Ints, Reals]:
    """For each variable, the bound or row that fixes it, or -1, and its coefficient there."""
    row, col, number = nlp.constraint_entries()
    is_alone = (np.bincount(row, minlength=rows)[:rows] == 1) & (kinds[:rows] == EQUALITY)
    entries = np.flatnonzero((row < rows) & (rows + col < len(kinds)) & (number != 0))
    entries = entries[is_alone[row[entries]]]
    holder, coefficient = np.full(len(kinds), -1), np.ones(len(kinds))
    holder[rows + col[entries]] = row[entries]
    coefficient[rows + col[entries]] = number[entries]
    by_bounds = np.flatnonzero(kinds == EQUALITY)
    holder[by_bounds], coefficient[by_bounds] = by_bounds, 1.0
    return holder, coefficient
