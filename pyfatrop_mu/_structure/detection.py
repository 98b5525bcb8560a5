"""Finds the stages of an NLP whose variables and rows come in any order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._structure.direction import amplifies, evidence_for_forwards, fixed_edge
from pyfatrop_mu._structure.graph import Graph
from pyfatrop_mu._structure.hubs import graph_without_hubs
from pyfatrop_mu._structure.leaves import beside_their_rows, fold_leaves, rows_of_leaves
from pyfatrop_mu._structure.refusal import no_stages, refuse_dense_hessian
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, Incidence
from pyfatrop_mu._structure.staging import SPREAD, Stages, Staging
from pyfatrop_mu._structure.sweep import Sweep

_FEWEST_STAGES = 3
_SHARED_STAGE_SIZE = 64  # independent parts share stages up to this size
_SMALL_PART = 6
_SMALL_STAGE = 24
_CUT_BAND = 16  # levels
_REQUIRED_GAIN = 0.75  # for a later starting point to replace an earlier one
_ALLOWED_LOSS = 1.2  # if it completes that one
_AGAINST_TIME = 50  # times the work: a sweep that way is a last resort


def find_stages(
    incidence: Incidence, kinds: Ints, variables: int, max_stage_size: int, *, folds_leaves: bool
) -> Stages:
    """`kinds` covers the rows and then the variables, and `incidence` has no free rows."""
    refuse_dense_hessian(incidence.pairs, max_stage_size)
    rows, row_of = len(kinds) - variables, rows_of_leaves(incidence, kinds, variables)

    def complete(staging: Staging) -> Stages:
        stages = Stages.of(incidence, kinds, staging)
        return fold_leaves(stages) if folds_leaves else stages

    def without(leaves: Mask) -> Stages:
        rest = incidence.select(~leaves[incidence.col]) if leaves.any() else incidence
        return complete(beside_their_rows(_assign(rest, kinds, variables, leaves), row_of, leaves))

    # Slacks only blur the graph. A leaf of an equality may be one too, or else a state or control.
    is_leaf = row_of >= 0
    is_slack = is_leaf & (kinds[row_of] != EQUALITY)
    stages = without(is_slack)
    if 4 * (is_leaf & ~is_slack).sum() > variables and stages.sizes().max() > _SMALL_STAGE:
        stages = min(stages, without(is_leaf), key=lambda own: _work(own.sizes()))

    sizes = stages.sizes()
    inside = variables - stages.is_leaf.sum()
    is_staged = len(sizes) >= _FEWEST_STAGES and _work(sizes) < _work(np.array([inside]))
    if (
        not is_staged
        and (whole := complete(Staging.as_one(rows, variables))).sizes()[0] <= max_stage_size
    ):
        return whole
    if sizes.max() > max_stage_size:
        raise no_stages(max_stage_size, incidence.pairs, _row_spans(incidence))
    return stages


def _assign(incidence: Incidence, kinds: Ints, variables: int, left_out: Mask) -> Staging:
    row_kinds = kinds[: len(kinds) - variables]
    graph = graph_without_hubs(incidence, row_kinds, variables)
    fixed = kinds[len(row_kinds) :] == EQUALITY
    fixed[_held_by_one_row(incidence, row_kinds)] = True
    row_stage, home = _place_components(graph, fixed)
    return _place_the_rest(incidence, graph, row_stage, home, fixed, left_out)


def _work(sizes: Ints) -> float:
    return float(np.sum(sizes.astype(float) ** 3))


def _held_by_one_row(incidence: Incidence, row_kinds: Ints) -> Ints:
    """Variables that an equality holds alone."""
    alone = np.bincount(incidence.row, minlength=len(row_kinds)) == 1
    return np.asarray(incidence.col[(alone & (row_kinds == EQUALITY))[incidence.row]])


def _place_components(graph: Graph, fixed: Mask) -> tuple[Ints, Ints]:
    """Stages for the links and their variables, and -1 for everything else."""
    link_stage, home = np.full(graph.matrix.shape[0], -1), np.full(graph.variables, -1)
    offset = end = shared_size = 0
    for part in sorted(graph.components, key=len, reverse=True):
        if len(part) < _SMALL_PART:
            homes = dict.fromkeys(part, 0)
            stages = {link: 0 for variable in part for link in graph.links[variable]}
        else:
            sweep = _best_sweep(graph, part, fixed)
            homes, stages = sweep.home, sweep.link_stage
        size = max(Counter(homes.values()).values())
        if shared_size + size > _SHARED_STAGE_SIZE:
            offset, shared_size = end, 0
        shared_size += size
        home[list(homes)] = offset + np.fromiter(homes.values(), np.int64)
        link_stage[list(stages)] = offset + np.fromiter(stages.values(), np.int64)
        end = max(end, offset + max(homes.values()) + 1)
    return link_stage[: graph.rows], home


def _best_sweep(graph: Graph, part: list[int], fixed: Mask) -> Sweep:
    levels = graph.lengthwise_levels(part)
    evidence = evidence_for_forwards(levels, fixed)
    if evidence < 0:
        levels = graph.levels(levels[-1][:1])
    middle = len(levels) // 2
    reach = min(_CUT_BAND // 2, len(levels) // 4)
    cut, before = graph.narrowest_cut(levels[middle - reach : middle + reach + 1])
    early = {variable for level in levels[:middle] for variable in level}
    tried: list[set[int]] = []
    best, best_work, best_start = None, np.inf, set[int]()
    for start, far_end in _starting_points(graph, levels, cut, before, fixed):
        if not start or set(start) in tried:
            continue
        tried.append(set(start))
        sweep = Sweep(graph, start, set(far_end))
        sizes, states, copied = _measure(graph, sweep)
        is_backwards = 2 * len(early.intersection(start)) < len(start)
        is_sure = abs(evidence) >= 1
        is_against_time = is_backwards if is_sure else amplifies(graph, sweep)
        work = _work(sizes) * (_AGAINST_TIME if is_against_time else 1)
        # From a part of the initial state, a sweep slants through space, which is unstable.
        is_completion = best_start < set(start) and fixed[start].all()
        if work < (_ALLOWED_LOSS if is_completion else _REQUIRED_GAIN) * best_work:
            best, best_work, best_start = sweep, work, set(start)
            is_ideal = states <= len(cut) and not copied and sizes.max() <= 2 * np.median(sizes)
            if is_ideal and not is_against_time:
                break  # explicit dynamics through the narrowest cut cannot be bettered
    assert best is not None
    if (edge := fixed_edge(levels, fixed)) and set(edge) != best_start:
        # Across such a mesh the stages are smaller, but a PDE is unstable along space.
        sweep = Sweep(graph, edge, set())
        sizes, states, _ = _measure(graph, sweep)
        is_time = len(sizes) >= _FEWEST_STAGES and abs(states - len(edge)) <= len(edge) / 10
        if is_time and _work(sizes) < _AGAINST_TIME * best_work:
            return sweep
    return best


def _starting_points(
    graph: Graph, levels: list[list[int]], cut: list[int], before: list[int], fixed: Mask
) -> Iterator[tuple[list[int], list[int]]]:
    """Likely initial states, each with the variables at the other end.

    Levels that grow from one variable lie slantwise across a chain of subsystems. The narrowest cut
    is a slice in time, so the levels that grow from it are upright.
    """
    third = max(1, len(levels) // 3)
    for near, far in ((levels[:third], levels[-1]), (levels[: -third - 1 : -1], levels[0])):
        yield [v for level in near for v in level if fixed[v]][: 2 * len(cut)], far
    # On a mesh that is wider than it is long, or a tree, the initial state is at neither end.
    if len(all_fixed := [v for level in levels for v in level if fixed[v]]) <= 2 * len(cut):
        yield all_fixed, []
    after = {link for v in cut for link in graph.links[v]}.difference(before)
    sides = graph.levels(cut, after), graph.levels(cut, before)
    for side, other in (sides, sides[::-1]):
        for depth in (1, 2):
            yield [v for level in side[-depth:] for v in level], other[-1]


def _measure(graph: Graph, sweep: Sweep) -> tuple[Ints, float, float]:
    """Stage sizes, and the usual number of states and of states that are copies."""
    stages = max(sweep.home.values()) + 1
    sizes, states, copied = (np.zeros(stages + 1, np.int64) for _ in range(3))
    spans = Counter(
        (home, min(used := [sweep.link_stage[link] for link in graph.links[v]]), max(used))
        for v, home in sweep.home.items()
    )
    for (home, first, last), count in spans.items():
        sizes[home : max(home, last) + 1] += count
        states[first + 1 : max(home, last) + 1] += count
        copied[home + 1 : last + 1] += count
    return sizes, float(np.median(states[1:])), float(np.median(copied[1:]))


def _place_the_rest(
    incidence: Incidence, graph: Graph, row_stage: Ints, home: Ints, fixed: Mask, left_out: Mask
) -> Staging:
    """Places variables without links, hubs, and the rows that were no links."""
    loose = np.flatnonzero((home < 0) & ~graph.hub_variables & ~left_out)
    placed = np.flatnonzero(home >= 0)
    if len(placed):
        home[loose] = home[placed[np.maximum(np.searchsorted(placed, loose) - 1, 0)]]
    if len(loose) and (not len(placed) or np.bincount(home[loose]).max() > _SHARED_STAGE_SIZE):
        first_free = home[placed].max(initial=-1) + 1
        home[loose] = first_free + np.arange(len(loose)) // (_SHARED_STAGE_SIZE // 4)
    home[graph.hub_variables | left_out] = 0

    latest = np.zeros(graph.rows, np.int64)
    np.maximum.at(latest, incidence.row, home[incidence.col])
    row_stage = np.where(graph.hub_rows, SPREAD, np.where(row_stage < 0, latest, row_stage))
    return Staging(row_stage, home, fixed & (home == 0))


def _row_spans(incidence: Incidence) -> Ints:
    rows, starts = np.unique(incidence.row, return_index=True)
    return np.stack(
        [rows, incidence.col[starts], np.maximum.reduceat(incidence.col, starts)], axis=1
    )
