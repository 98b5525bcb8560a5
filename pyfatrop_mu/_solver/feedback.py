"""The first stage's feedback gain, from the solution's response to its initial state."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.library import NO_MINIMUM
from pyfatrop_mu._solver.differentiator import Differentiator
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, SparseNlp


def feedback_gain(engine: Engine, differentiator: Differentiator) -> Reals:
    """du0/dx0 at the last solution."""
    run = engine.last_solution("the feedback gain needs")
    description, stages = engine.description, run.arrangement.stages
    rows, states, controls = description.rows, description.initial_state, description.first_controls
    if states is None or controls is None:
        at_start = stages.stage_of[rows:] == 0
        states = rows + np.flatnonzero(at_start & stages.enters_as_state)
        controls = rows + np.flatnonzero(at_start & ~stages.enters_as_state)
    holder, coefficient = _holders(engine.nlp, stages.kinds, rows)
    if not len(states) or (holder[states] < 0).any():
        raise ValueError(
            "the feedback gain needs an initial state that is fixed, by bounds or by one linear "
            "row for each state"
        )
    if differentiator.exact is not engine:  # a Hessian that is learnt stays with its own engine
        differentiator.require_exact()
    seeds = np.zeros((len(controls), differentiator.outputs))
    seeds[np.arange(len(controls)), controls] = 1
    found = differentiator.apply(
        run, engine.options.mu_target, seeds, is_adjoint=True, uses_parameters=False
    )
    if found.flaw >= NO_MINIMUM:
        raise RuntimeError(f"there is no feedback gain: {differentiator.explain(*found[1:])}")
    lower = differentiator.parameters + holder[states]
    gain = found.rows[:, lower] + found.rows[:, lower + differentiator.places]
    return np.asarray(gain * coefficient[states])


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
