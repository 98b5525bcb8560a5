"""Which way time runs through a chain of stages.

Implicit Euler is explicit backwards in time, so the cheapest sweep is not always the right one. Run
backwards, a stiff model is violently unstable, and the recursion loses all its digits.
"""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Mask
from pyfatrop_mu._structure.graph import Graph
from pyfatrop_mu._structure.sweep import Sweep

_STEADY_ORDER = 0.5  # how much more often than not the variables' numbers rise along the chain
_STIFF = 2.0


def evidence_for_forwards(levels: list[list[int]], fixed: Mask) -> float:
    """Positive if time seems to run from the first level to the last, and from 1 on clearly so.

    Problems mostly fix their initial state, and users mostly number their variables along time.
    """
    third = max(1, len(levels) // 3)
    first, last = (
        sum(fixed[level].sum() for level in end) for end in (levels[:third], levels[-third:])
    )
    by_fixing = 2.0 * (int(first > 2 * last) - int(last > 2 * first))
    # Levels from one variable fan out at first, so their medians say more than their means.
    rises = np.sign(np.diff([level[len(level) // 2] for level in levels]))
    steadiness = rises.mean() if len(rises) else 0.0
    if abs(steadiness) > _STEADY_ORDER:
        return float(by_fixing + 1.5 * np.sign(steadiness))
    return float(by_fixing + 0.1 * np.sign(np.mean(levels[-1]) - np.mean(levels[0])))


def fixed_edge(levels: list[list[int]], fixed: Mask) -> list[int]:
    """The fixed variables if they lie all along the levels, as a wide mesh's initial state does."""
    held = np.flatnonzero([fixed[level].any() for level in levels])
    if 2 * len(held) < len(levels) or np.diff(held).max(initial=1) > 2:
        return []
    return [v for level in levels for v in level if fixed[v]]


def amplifies(graph: Graph, sweep: Sweep) -> bool:
    """Whether the sweep's explicit dynamics mostly multiply an error, by their constant terms."""
    incidence = graph.incidence
    home, stage = np.full(graph.variables, -1), np.full(graph.matrix.shape[0], -2)
    home[list(sweep.home)] = list(sweep.home.values())
    stage[list(sweep.link_stage)] = list(sweep.link_stage.values())
    is_next = home[incidence.col] == stage[incidence.row] + 1
    size = np.abs(incidence.steady_part)
    of_next = np.bincount(incidence.row, size * is_next, graph.rows)
    of_rest = np.bincount(incidence.row, size * ~is_next, graph.rows)
    is_dynamics = of_next > 0
    return bool(
        is_dynamics.any() and np.median(of_rest[is_dynamics] / of_next[is_dynamics]) > _STIFF
    )
