"""Tells the states and the controls of an NLP's first time step apart, by its equations.

A state is fixed, and the step's equations give its successor. The step's other variables are
controls, unless further equations determine them, as they do the states at collocation points.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals
from pyfatrop_mu._structure.sparse_nlp import EQUALITY
from pyfatrop_mu._structure.stages import Stages


class Entries(NamedTuple):
    """Of the constraints' Jacobian, by places. A coefficient is 0 unless it is constant."""

    row: Ints
    variable: Ints
    coefficient: Reals

    def where(self, is_wanted: Mask) -> Entries:
        return Entries(self.row[is_wanted], self.variable[is_wanted], self.coefficient[is_wanted])


class FirstStep(NamedTuple):
    states: Ints
    controls: Ints
    is_sure: bool  # or else some of `controls` are none


def find_first_step(entries: Entries, stages: Stages, is_fixed: Mask) -> FirstStep:
    row = entries.row
    links = entries.where((stages.kinds[row] == EQUALITY) & (np.bincount(row)[row] > 1))
    by_stages = _from_first_stage(links, stages)
    successor = stages.successor
    has_predecessor = np.zeros(len(successor), bool)
    has_predecessor[successor[successor >= 0]] = True
    rows = np.unique(links.row)
    first_rows = rows[~has_predecessor[rows] & (stages.stage_of[rows] <= 1)]
    if not len(first_rows) or (successor[first_rows] < 0).any():
        return by_stages

    step = links.where(np.isin(links.row, first_rows))
    variables = np.unique(step.variable[~has_predecessor[step.variable]])
    is_carried = np.isin(successor[variables], step.variable)
    states = variables[is_carried & is_fixed[variables]]
    others = np.setdiff1d(variables, states)
    if np.isin(by_stages.states, others).any() and not is_fixed[by_stages.states].all():
        return by_stages  # some of the initial state is free
    # A state that no equation reads has no successor.
    unread = np.setdiff1d(by_stages.states[is_fixed[by_stages.states]], variables)
    determined = len(first_rows) - len(states) - len(unread)
    for inner in _inner_variables(step, states, successor[states], others):
        if len(inner) == determined:
            return FirstStep(np.union1d(states, unread), np.setdiff1d(others, inner), True)
    return FirstStep(np.union1d(states, unread), others, False)


def _from_first_stage(links: Entries, stages: Stages) -> FirstStep:
    """Right if that stage is one step of explicit dynamics."""
    at_start = stages.stage_of[stages.rows :] == 0
    states = stages.rows + np.flatnonzero(at_start & stages.enters_as_state)
    controls = stages.rows + np.flatnonzero(at_start & ~stages.enters_as_state)
    lasting = links.variable[stages.stage_of[links.row] > 1]  # such as a free final time
    controls = np.setdiff1d(np.intersect1d(controls, links.variable), lasting)
    rows_of_controls = links.row[np.isin(links.variable, controls)]
    is_explicit = np.isin(rows_of_controls, stages.dynamics_rows).all()
    is_whole = not stages.stage_of[links.row[np.isin(links.variable, states)]].any()
    return FirstStep(states, controls, bool(is_explicit and is_whole))


def _inner_variables(
    step: Entries, states: Ints, next_states: Ints, others: Ints
) -> Iterator[Ints]:
    """Sets of variables that the step's equations may determine, the likeliest first."""
    yield others[:0]
    of_others = step.where(np.isin(step.variable, others))
    dynamics = step.row[np.isin(step.variable, next_states)]
    yield (algebraic := _solved_in_turn(of_others.where(~np.isin(of_others.row, dynamics))))
    ends = list(zip(states, next_states, strict=True))
    for find in (_on_polynomial, _between_ends):
        by_state = [find(step, of_others, *pair) for pair in ends]
        if by_state and all(map(len, by_state)):
            yield np.union1d(algebraic, np.concatenate(by_state))


def _on_polynomial(step: Entries, of_others: Entries, state: int, _: int) -> Ints:
    """The rows of a state's polynomial weigh its values differently, and a control alike."""
    rows = step.row[(step.variable == state) & (step.coefficient != 0)]
    weighed = of_others.where(np.isin(of_others.row, rows))
    pairs = np.unique(np.c_[weighed.variable, weighed.coefficient], axis=0)
    found, weights = np.unique(pairs[:, 0].astype(np.int64), return_counts=True)
    return np.asarray(found[weights > 1])


def _between_ends(step: Entries, of_others: Entries, state: int, next_state: int) -> Ints:
    """A value at mid-step stands by itself in a further row that has both ends."""
    rows = np.intersect1d(step.row[step.variable == state], step.row[step.variable == next_state])
    is_unit = np.isin(of_others.row, rows) & (np.abs(of_others.coefficient) == 1)
    return np.asarray(of_others.variable[is_unit & (len(rows) > 1)])


def _solved_in_turn(entries: Entries) -> Ints:
    """The variables that are the last unknown of some row."""
    solved = entries.variable[:0]
    while len(last := entries.variable[np.bincount(entries.row)[entries.row] == 1]):
        solved = np.union1d(solved, last)
        entries = entries.where(~np.isin(entries.variable, last))
    return solved
