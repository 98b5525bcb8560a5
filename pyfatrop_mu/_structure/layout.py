"""Writes a staged NLP in the recursion's form: x+ = F(u, x), stage equalities and inequalities.

A stage variable is a variable, or a running sum, in one stage. A stage row is a constraint, or the
dynamics of one stage variable. docs/building.md shows these index spaces on an example.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, join, starts_of
from pyfatrop_mu._binding.description import Placement, StageSparsity, StageStructure
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, FREE, Incidence
from pyfatrop_mu._structure.staging import SPREAD, Stages, StructureError
from pyfatrop_mu._structure.zero_block import ControlJacobian, control_jacobian

MAX_STAGE_SIZE = 2048
MAX_STAGE_INEQUALITIES = 65535
_EQUALITIES, _DYNAMICS, _INEQUALITIES = range(3)
_NONE = -1


@dataclass(frozen=True)
class Layout:
    placement: Placement
    control_jacobians: list[ControlJacobian]


@dataclass(frozen=True)
class _Variables:
    """The stage variables. Each source's are consecutive, and the idle controls come last."""

    source: Ints  # a variable, a running sum counted after them, or _NONE if idle
    stage: Ints
    is_state: Mask
    is_carried: Mask  # from the stage before
    offset: Ints  # of each source: its stage variable in stage k is offset + k

    def of(self, source: Ints, stage: Ints) -> Ints:
        return np.asarray(self.offset[source] + stage)


@dataclass(frozen=True)
class _Rows:
    """The stage rows: one for each constraint, and then one for each state after stage 0."""

    source: Ints  # a place, or _NONE if it only carries
    stage: Ints
    block: Ints
    leads_to: Ints  # for dynamics, the stage variable
    of_place: Ints
    into: Ints  # for each stage variable, its dynamics


class _Entries(NamedTuple):
    row: Ints
    col: Ints
    source: Ints  # the NLP's entry, or _NONE for a 1


def lay_out(stages: Stages, hessian_diagonal: Mask) -> Layout:
    """`hessian_diagonal` says which variables have an entry there."""
    variables = _list_variables(stages)
    rows = _list_rows(stages, variables)
    variables = _with_idle_controls(variables, rows, stages.count)
    _check_sizes(variables, rows)
    jacobian, pivots = _jacobian_entries(stages, variables, rows)
    control_jacobians, zero_rows, zero_cols = _zero_blocks(variables, rows, jacobian, stages.count)

    def per_stage(stage: Ints) -> Ints:
        return np.bincount(stage, minlength=stages.count)

    column = _ranks(variables.stage, variables.is_state, zero_cols)
    within = np.where(rows.block == _DYNAMICS, column[rows.leads_to], ~zero_rows)
    col_starts, row_starts = starts_of(per_stage(variables.stage)), starts_of(per_stage(rows.stage))
    row = _ranks(rows.stage, rows.block, within)[jacobian.row]
    jacobian_sparsity, jacobian_order = _sparsity(row, column[jacobian.col], row_starts, col_starts)
    hessian = _hessian_entries(stages, variables, hessian_diagonal)
    hessian_sparsity, hessian_order = _sparsity(
        column[hessian.row], column[hessian.col], col_starts, col_starts
    )
    counted = (
        *(variables.stage[~variables.is_state], variables.stage[variables.is_state]),
        *(rows.stage[rows.block == _EQUALITIES], rows.stage[rows.block == _INEQUALITIES]),
        *(rows.stage[zero_rows], variables.stage[zero_cols]),
    )
    count, placed = len(stages.is_leaf), np.flatnonzero(~stages.is_leaf)
    owner = np.full(count, _NONE)
    owner[placed] = column[variables.of(placed, stages.lives.first[placed])]
    row_order = np.lexsort((within, rows.stage, rows.block))
    placement = Placement(
        stages=StageStructure(
            np.stack(list(map(per_stage, counted)), axis=1), jacobian_sparsity, hessian_sparsity
        ),
        jacobian_source=jacobian.source[jacobian_order],
        hessian_source=hessian.source[hessian_order],
        variable_source=np.where(variables.source < count, variables.source, _NONE)[
            np.argsort(column)
        ],
        variable_owner=owner,
        row_source=rows.source[row_order],
        row_pivot=pivots[row_order],
    )
    return Layout(placement, control_jacobians)


def _ranks(*keys: Ints | Mask) -> Ints:
    """Each element's position when sorted by the keys, the first key deciding first."""
    order = np.lexsort(keys[::-1])
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order))
    return ranks


def _list_variables(stages: Stages) -> _Variables:
    lives = stages.lives
    first = np.r_[lives.first, lives.sum_first]
    spans = np.r_[np.where(stages.is_leaf, lives.first - 1, lives.last), lives.sum_last] - first + 1
    offset = starts_of(spans)[:-1] - first
    source = np.repeat(np.arange(len(spans)), spans)
    stage = np.arange(len(source)) - offset[source]
    is_carried = stage > first[source]
    enters_as_state = np.r_[stages.enters_as_state, np.ones(len(lives.sum_first), bool)]
    return _Variables(source, stage, is_carried | enters_as_state[source], is_carried, offset)


def _list_rows(stages: Stages, variables: _Variables) -> _Rows:
    lives, kinds = stages.lives, stages.kinds
    is_constraint = kinds != FREE
    is_constraint[lives.dynamics_rows] = False
    constraints = np.flatnonzero(is_constraint)
    arrivals = np.flatnonzero(variables.is_state & (variables.stage > 0))
    into = np.full(len(variables.source), _NONE)
    into[arrivals] = len(constraints) + np.arange(len(arrivals))
    source = np.r_[constraints, np.full(len(arrivals), _NONE)]
    defined = variables.of(lives.next_states, lives.first[lives.next_states])
    source[into[defined]] = lives.dynamics_rows
    of_place = np.full(len(kinds), _NONE)
    of_place[source[source >= 0]] = np.flatnonzero(source >= 0)
    block = np.where(kinds[constraints] == EQUALITY, _EQUALITIES, _INEQUALITIES)
    return _Rows(
        source,
        np.r_[stages.stage_of[constraints], variables.stage[arrivals] - 1],
        np.r_[block, np.full(len(arrivals), _DYNAMICS)],
        np.r_[np.zeros(len(constraints), np.int64), arrivals],
        of_place,
        into,
    )


def _with_idle_controls(variables: _Variables, rows: _Rows, count: int) -> _Variables:
    """A stage may not be empty, or have more equalities than variables."""
    equalities = np.bincount(rows.stage[rows.block == _EQUALITIES], minlength=count)
    missing = np.maximum(equalities, 1) - np.bincount(variables.stage, minlength=count)
    stage = np.repeat(np.arange(count), np.maximum(missing, 0))
    no = np.zeros(len(stage), bool)
    return _Variables(
        np.r_[variables.source, np.full(len(stage), _NONE)],
        np.r_[variables.stage, stage],
        np.r_[variables.is_state, no],
        np.r_[variables.is_carried, no],
        variables.offset,
    )


def _check_sizes(variables: _Variables, rows: _Rows) -> None:
    for what, stage, limit in (
        ("variables or equalities", variables.stage, MAX_STAGE_SIZE),
        ("inequalities", rows.stage[rows.block == _INEQUALITIES], MAX_STAGE_INEQUALITIES),
    ):
        counts = np.bincount(stage, minlength=1)
        if counts.max() > limit:
            raise StructureError(
                f"a stage may have at most {limit} {what}, but stage {counts.argmax()} has "
                f"{counts.max()}",
                "Split it into several stages",
            )


def _jacobian_entries(stages: Stages, variables: _Variables, rows: _Rows) -> tuple[_Entries, Ints]:
    """Also returns, for each stage row, the NLP's entry of the next state that it defines."""
    lives, incidence, staging = stages.lives, stages.incidence, stages.staging
    count, first_bound = len(stages.is_leaf), len(staging.row_stage)
    defines = np.full(first_bound, _NONE)
    defines[lives.dynamics_rows] = lives.next_states
    is_pivot = defines[incidence.row] == incidence.col
    pivots = np.full(len(rows.source), _NONE)
    pivots[rows.of_place[incidence.row[is_pivot]]] = np.flatnonzero(is_pivot)

    entry = np.flatnonzero(~is_pivot & ~stages.is_leaf[incidence.col])
    row, col = incidence.row[entry], incidence.col[entry]
    stage = np.where(staging.row_stage[row] == SPREAD, staging.home[col], stages.stage_of[row])
    stage_row = rows.of_place[row]
    early = np.flatnonzero(stage < stages.stage_of[row])
    running_sum = count + np.searchsorted(lives.spread_rows, row[early])
    stage_row[early] = rows.into[variables.of(running_sum, stage[early] + 1)]

    bounded = np.flatnonzero(stages.kinds[first_bound:] != FREE)
    carried = np.flatnonzero(variables.is_carried)
    sums = np.flatnonzero(lives.sum_last >= lives.sum_first)
    ones = (
        (rows.of_place[first_bound + bounded], variables.of(bounded, staging.home[bounded])),
        (rows.into[carried], carried - 1),
        (rows.of_place[lives.spread_rows[sums]], variables.of(count + sums, lives.sum_last[sums])),
    )
    one_rows, one_cols = (join(list(part)) for part in zip(*ones, strict=True))
    entries = _Entries(
        np.r_[stage_row, one_rows],
        np.r_[variables.of(col, stage), one_cols],
        np.r_[entry, np.full(len(one_rows), _NONE)],
    )
    return entries, pivots


def _hessian_entries(stages: Stages, variables: _Variables, has_diagonal: Mask) -> _Entries:
    """Both triangles, each pair in the first stage that holds both of its variables."""
    first, incidence = stages.lives.first, stages.incidence
    diagonal = np.flatnonzero(has_diagonal & ~stages.is_leaf)
    own = variables.of(diagonal, first[diagonal])
    idle = np.flatnonzero(variables.source == _NONE)
    left, right = _pair_variables(incidence, first, variables)
    pairs = len(first) + np.arange(len(left))
    return _Entries(
        np.r_[own, idle, left, right],
        np.r_[own, idle, right, left],
        np.r_[diagonal, np.full(len(idle), _NONE), pairs, pairs],
    )


def _pair_variables(incidence: Incidence, first: Ints, variables: _Variables) -> tuple[Ints, Ints]:
    left, right = incidence.pairs.T
    stage = np.maximum(first[left], first[right])
    return variables.of(left, stage), variables.of(right, stage)


def _zero_blocks(
    variables: _Variables, rows: _Rows, jacobian: _Entries, count: int
) -> tuple[list[ControlJacobian], Mask, Mask]:
    """Each stage's G_u, and which stage rows and stage variables are in its zero block."""
    equalities, row_starts, row_position = _by_stage(rows.stage, rows.block == _EQUALITIES, count)
    controls, col_starts, col_position = _by_stage(variables.stage, ~variables.is_state, count)
    inside = (row_position[jacobian.row] >= 0) & (col_position[jacobian.col] >= 0)
    entries, starts, _ = _by_stage(rows.stage[jacobian.row], inside, count)
    where = np.c_[row_position[jacobian.row[entries]], col_position[jacobian.col[entries]]]
    known: dict[tuple[int, int, bytes], ControlJacobian] = {}
    found = []
    heights, widths, bounds = (
        np.diff(row_starts).tolist(),
        np.diff(col_starts).tolist(),
        starts.tolist(),
    )
    for height, width, start, end in zip(heights, widths, bounds, bounds[1:], strict=False):
        key = height, width, where[start:end].tobytes()
        if key not in known:
            known[key] = control_jacobian(height, width, where[start:end])
        found.append(known[key])
    zero_rows, zero_cols = np.zeros(len(rows.stage), bool), np.zeros(len(variables.stage), bool)
    zero_rows[equalities] = np.concatenate([own.zero_rows for own in found])
    zero_cols[controls] = np.concatenate([own.zero_cols for own in found])
    return found, zero_rows, zero_cols


def _by_stage(stage: Ints, wanted: Mask, count: int) -> tuple[Ints, Ints, Ints]:
    """The wanted elements by stage, each stage's start, and each element's position in it."""
    members = np.flatnonzero(wanted)
    members = members[np.argsort(stage[members], kind="stable")]
    starts = starts_of(np.bincount(stage[members], minlength=count))
    position = np.full(len(stage), _NONE)
    position[members] = np.arange(len(members)) - starts[stage[members]]
    return members, starts, position


def _sparsity(
    row: Ints, col: Ints, row_starts: Ints, col_starts: Ints
) -> tuple[StageSparsity, Ints]:
    """The entries in stage-local numbers, and the order into which that sorts them."""
    order = np.argsort(row * col_starts[-1] + col, kind="stable")
    row, col = row[order], col[order]
    start = np.searchsorted(row, row_starts)
    stage = np.repeat(np.arange(len(start) - 1), np.diff(start))
    return StageSparsity(start, row - row_starts[stage], col - col_starts[stage]), order
