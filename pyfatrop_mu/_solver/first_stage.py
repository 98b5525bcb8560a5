"""Finds the initial state, what fixes it, and the first controls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.outcome import name_place
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._structure.first_step import Entries, find_first_step
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, SparseNlp
from pyfatrop_mu._structure.stages import Stages

_MOST_NAMED = 12


class FirstStage(NamedTuple):
    """Each is a list of places. A holder is the bound or the row that fixes that state."""

    states: Ints
    holders: Ints
    controls: Ints
    doubt: str = ""  # why `controls` may have other variables too


def first_stage(
    description: Description, nlp: SparseNlp, stages: Stages, given: tuple[int, ...] | None
) -> FirstStage | None:
    """None unless the initial state is fixed. `given` is the option `controls`."""
    doubt = ""
    states, controls = description.initial_state, description.first_controls
    entries = _entries_of(description, nlp)
    holder = _holders(entries, stages.kinds)
    if states is None or controls is None:
        states, controls, is_sure = find_first_step(entries, stages, holder >= 0)
        if given is not None:
            controls = _given_controls(description.rows, given, stages, states)
        elif not is_sure:
            names = [name_place(description, place) for place in controls[:_MOST_NAMED]]
            doubt = (
                "the equations do not show which variables of the first step are its controls "
                f"({', '.join(names)}{', ...' * (len(controls) > _MOST_NAMED)}); give their "
                "indices in x as the option controls="
            )
    if not len(states) or (holder[states] < 0).any():
        return None
    return FirstStage(states, holder[states], controls, doubt)


def require_sure(first: FirstStage | None, purpose: str) -> FirstStage:
    if first is None:
        raise ValueError(
            f"{purpose} an initial state that is fixed, by bounds or by one linear row for each "
            "state"
        )
    if first.doubt:
        raise ValueError(f"{purpose} the first controls, but {first.doubt}")
    return first


def native_horizon(
    first: FirstStage | None, arrangement: Arrangement, keep: native.Borrowed
) -> native.Horizon:
    to, source = arrangement.shift_moves
    to, once = np.unique(to, return_index=True)  # a place may have several names
    return native.Horizon(*map(keep.ints, (*(first[:3] if first else [()] * 3), to, source[once])))


def _given_controls(rows: int, indices: tuple[int, ...], stages: Stages, states: Ints) -> Ints:
    """Of a list for the whole horizon, those of the first step."""
    given = rows + np.array(indices, np.int64)
    if len(both := np.intersect1d(given, states)):
        raise ValueError(
            f"expected controls, got the initial state's x[{both[0] - rows}]; correct the option "
            "controls="
        )
    later = stages.successor[given]
    return np.asarray(given[~np.isin(given, later[later != given])])


def _entries_of(description: Description, nlp: SparseNlp) -> Entries:
    """Without the objective's, and without those of lifted rows and variables."""
    variables, rows, _ = description.sizes
    row, col, number = nlp.constraint_entries()
    is_whole = np.ones(rows, bool)
    is_whole[row[(row < rows) & (col >= variables)]] = False
    kept = np.flatnonzero(row < rows)
    kept = kept[is_whole[row[kept]]]
    return Entries(row[kept], rows + col[kept], number[kept])


def _holders(entries: Entries, kinds: Ints) -> Ints:
    """For each variable, the bound or row that fixes it, or -1."""
    row, variable, number = entries
    fixes = (np.bincount(row)[row] == 1) & (kinds[row] == EQUALITY) & (number != 0)
    holder, by_bounds = np.full(len(kinds), -1), np.flatnonzero(kinds == EQUALITY)
    holder[variable[fixes]], holder[by_bounds] = row[fixes], by_bounds
    return holder
