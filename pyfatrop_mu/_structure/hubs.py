"""Finds the few variables and rows that touch the whole horizon, such as a free final time.

They would make every stage a neighbour of every other, so they are set aside while the stages are
found, and carried through them afterwards.
"""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._structure.graph import Graph
from pyfatrop_mu._structure.sparse_nlp import Incidence

_MOST_HUBS = 100
_ROUNDS = 5
_GAP = 1.3  # a hub has this many times the neighbours of the next vertex
_FEWEST_NEIGHBOURS = 6
_REQUIRED_GAIN = 0.7
_MOST_PATHS = 5e7  # of length two, when counting second neighbours


def graph_without_hubs(incidence: Incidence, row_kinds: Ints, variables: int) -> Graph:
    """Peels off outliers for a few rounds, and keeps the graph with the cheapest levels."""
    best = graph = Graph(
        incidence, row_kinds, np.zeros(len(row_kinds), bool), np.zeros(variables, bool)
    )
    best_cost = None
    for _ in range(_ROUNDS):
        rows, columns = _outliers(graph)
        if not rows.any() and not columns.any():
            break
        best_cost = best_cost or _cost(best)
        graph = Graph(incidence, row_kinds, graph.hub_rows | rows, graph.hub_variables | columns)
        if (cost := _cost(graph)) < _REQUIRED_GAIN * best_cost:
            best, best_cost = graph, cost
    return best


def _cost(graph: Graph) -> float:
    hubs = int(graph.hub_rows.sum() + graph.hub_variables.sum())
    widths = [len(level) for part in graph.components for level in graph.lengthwise_levels(part)]
    loose = graph.variables - sum(widths)
    return float(sum((2 * width + hubs) ** 3 for width in widths) + loose * (1 + hubs) ** 2)


def _outliers(graph: Graph) -> tuple[Mask, Mask]:
    matrix = graph.matrix
    per_link, per_variable = matrix.getnnz(axis=1), matrix.getnnz(axis=0)
    rows, columns = _above_gap(per_link[: graph.rows]), _above_gap(per_variable)
    paths = np.square(per_link, dtype=float).sum() + np.square(per_variable, dtype=float).sum()
    if rows.any() or columns.any() or paths > _MOST_PATHS:
        return rows, columns
    # A sum over a short horizon has few entries, but they have no neighbours in common.
    near_rows = (matrix[: graph.rows] @ matrix.T).getnnz(axis=1)
    return _above_gap(near_rows), _above_gap((matrix.T @ matrix).getnnz(axis=0))


def _above_gap(neighbours: Ints) -> Mask:
    """The few vertices above the widest gap in the sorted counts."""
    top = np.sort(neighbours)[::-1][: min(_MOST_HUBS, 1 + len(neighbours) // 10) + 1]
    ratio = np.where(top[:-1] >= _FEWEST_NEIGHBOURS, top[:-1] / np.maximum(top[1:], 1), 0)
    if ratio.max(initial=0) < _GAP:
        return np.zeros(len(neighbours), bool)
    return np.asarray(neighbours >= top[ratio.argmax()])
