"""The first stage's feedback gain, from the solution's response to its initial state."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, SparseNlp
from pyfatrop_mu._structure.stages import Stages


def feedback_gain(
    description: Description, nlp: SparseNlp, stages: Stages, respond: Callable[[Ints], Reals]
) -> Reals:
    """`respond` gives the variables' derivatives by the bound of each of some places."""
    rows, states, controls = description.rows, description.initial_state, description.first_controls
    if states is None or controls is None:
        at_start = stages.stage_of[rows:] == 0
        states = rows + np.flatnonzero(at_start & stages.enters_as_state)
        controls = rows + np.flatnonzero(at_start & ~stages.enters_as_state)
    holder, coefficient = _holders(nlp, stages.kinds, rows)
    if not len(states) or (holder[states] < 0).any():
        raise ValueError(
            "the feedback gain needs an initial state that is fixed, by bounds or by one linear "
            "row for each state"
        )
    try:
        response = respond(holder[states])
    except RuntimeError as error:
        raise RuntimeError(f"there is no feedback gain: {error}") from error
    return np.asarray(response[:, controls - rows].T * coefficient[states])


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
