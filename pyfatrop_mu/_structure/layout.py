"""Writes a staged NLP in the solver's form: x+ = F(u, x), stage equalities and inequalities."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals, starts_of
from pyfatrop_mu._binding.description import Placement, StagePattern, Structure
from pyfatrop_mu._structure.sparse_nlp import (
    CONSTANT,
    EQUALITY,
    FREE,
    SparseNlp,
    TermList,
    linear_map,
)
from pyfatrop_mu._structure.staging import SPREAD, Lifetimes, Staging, StructureError
from pyfatrop_mu._structure.zero_block import largest_zero_block

MAX_STAGE_SIZE = 2048
MAX_STAGE_INEQUALITIES = 65535
_EQUALITIES, _DYNAMICS, _INEQUALITIES = range(3)


def _ranks(*keys: Ints | Mask) -> Ints:
    """Each element's place when sorted by the keys, the first key deciding first."""
    order = np.lexsort(keys[::-1])
    ranks = np.empty(len(order), np.int64)
    ranks[order] = np.arange(len(order))
    return ranks


class Layout:
    """A copy is a variable, or a running sum, in one stage. A line is a row of one stage.

    `kinds` covers the user's rows and then the variables, as do a line's source and `stage_of`.
    """

    def __init__(self, nlp: SparseNlp, staging: Staging, kinds: Ints) -> None:
        self._nlp, self._staging, self.kinds = nlp, staging, kinds
        self.stages = staging.stages
        self.lives = Lifetimes(nlp.incidence, staging, kinds[: nlp.plan.rows])
        self._make_copies()
        self._make_lines()
        self._pad_stages()
        self._check_sizes()
        self._collect_jacobian()
        self._find_zero_blocks()
        self.placement = self._place()

    def _copy(self, variable: Ints, stage: Ints) -> Ints:
        return np.asarray(self._first_copy[variable] + stage - self._first[variable])

    def _per_stage(self, stage: Ints) -> Ints:
        return np.bincount(stage, minlength=self.stages)

    def _make_copies(self) -> None:
        lives, count = self.lives, self._nlp.plan.variables
        self._first = np.r_[lives.first, lives.sum_first]
        spans = np.r_[lives.last, lives.sum_last] - self._first + 1
        self._first_copy = starts_of(spans)
        self._copy_of = np.repeat(np.arange(len(spans)), spans)
        age = np.arange(len(self._copy_of)) - self._first_copy[self._copy_of]
        self._copy_stage = self._first[self._copy_of] + age
        self._is_carried = age > 0
        self.enters_as_state = self._staging.initial_state & (lives.first == 0)
        self.enters_as_state[lives.next_states] = True
        born_a_state = np.r_[self.enters_as_state, np.ones(len(spans) - count, bool)]
        self._is_state = self._is_carried | born_a_state[self._copy_of]

    def _make_lines(self) -> None:
        """One line for each constraint, and then the dynamics of each state after stage 0."""
        lives, rows = self.lives, self._nlp.plan.rows
        self.stage_of = np.r_[np.maximum(self._staging.row_stage, 0), self._staging.home]
        self.stage_of[lives.spread_rows] = lives.sum_last
        is_constraint = self.kinds != FREE
        is_constraint[lives.dynamics_rows] = False
        constraints = np.flatnonzero(is_constraint)
        self._arrivals = np.flatnonzero(self._is_state & (self._copy_stage > 0))
        self._line_into = np.full(len(self._copy_of), -1)
        self._line_into[self._arrivals] = len(constraints) + np.arange(len(self._arrivals))

        self._line_stage = np.r_[self.stage_of[constraints], self._copy_stage[self._arrivals] - 1]
        self._line_block = np.r_[
            np.where(self.kinds[constraints] == EQUALITY, _EQUALITIES, _INEQUALITIES),
            np.full(len(self._arrivals), _DYNAMICS),
        ]
        self._line_source = np.r_[constraints, np.full(len(self._arrivals), -1)]
        self._line_scale = np.ones(len(self._line_source))
        explicit = self._line_into[self._first_copy[lives.next_states]]
        self._line_source[explicit] = lives.dynamics_rows
        self._line_scale[explicit] = -1 / lives.next_state_coefficients
        self._line_of = np.full(rows + self._nlp.plan.variables, -1)
        sourced = np.flatnonzero(self._line_source >= 0)
        self._line_of[self._line_source[sourced]] = sourced

    def _pad_stages(self) -> None:
        """Adds idle controls, as Fatrop allows no empty stage or more equalities than variables."""
        equalities = self._per_stage(self._line_stage[self._line_block == _EQUALITIES])
        missing = np.maximum(np.maximum(equalities, 1) - self._per_stage(self._copy_stage), 0)
        self._idle = len(self._copy_of) + np.arange(missing.sum())
        self._copy_stage = np.r_[self._copy_stage, np.repeat(np.arange(self.stages), missing)]
        self._is_state = np.r_[self._is_state, np.zeros(len(self._idle), bool)]

    def _check_sizes(self) -> None:
        inequalities = self._line_stage[self._line_block == _INEQUALITIES]
        for what, stage, limit in (
            ("variables or equalities", self._copy_stage, MAX_STAGE_SIZE),
            ("inequalities", inequalities, MAX_STAGE_INEQUALITIES),
        ):
            counts = self._per_stage(stage)
            if counts.max() > limit:
                raise StructureError(
                    f"a stage may have at most {limit} {what}, but stage {counts.argmax()} has "
                    f"{counts.max()}; split it into several stages"
                )

    def _collect_jacobian(self) -> None:
        """The Jacobian's terms, by line and copy."""
        lives, plan = self.lives, self._nlp.plan
        terms = self._nlp.jacobian.select(self._nlp.jacobian.row < plan.rows)
        defined = np.full(plan.rows, -1)
        defined[lives.dynamics_rows] = lives.next_states
        terms = terms.select((self.kinds[terms.row] != FREE) & (defined[terms.row] != terms.col))
        spread = self._staging.row_stage[terms.row] == SPREAD
        stage = np.where(spread, self._staging.home[terms.col], self.stage_of[terms.row])
        line = self._line_of[terms.row]
        summed = np.flatnonzero(stage < self.stage_of[terms.row])
        running_sum = plan.variables + np.searchsorted(lives.spread_rows, terms.row[summed])
        line[summed] = self._line_into[self._copy(running_sum, stage[summed] + 1)]

        entries = TermList()
        weight = terms.weight * self._line_scale[line]
        entries.add(line, self._copy(terms.col, stage), terms.source, weight)
        bounded = np.flatnonzero(self.kinds[plan.rows :] != FREE)
        at_home = self._copy(bounded, self._staging.home[bounded])
        entries.add(self._line_of[plan.rows + bounded], at_home, CONSTANT)
        carried = np.flatnonzero(self._is_carried)
        entries.add(self._line_into[carried], carried - 1, CONSTANT)
        sums = np.flatnonzero(lives.sum_last >= lives.sum_first)
        totals = self._copy(plan.variables + sums, lives.sum_last[sums])
        entries.add(self._line_of[lives.spread_rows[sums]], totals, CONSTANT)
        self._entries = entries.finish()

    def _find_zero_blocks(self) -> None:
        """Marks the lines and the controls of each stage's zero block."""
        self._in_zero_rows = np.zeros(len(self._line_stage), bool)
        self._in_zero_cols = np.zeros(len(self._copy_stage), bool)
        lines, line_starts, line_place = self._by_stage(
            self._line_stage, self._line_block == _EQUALITIES
        )
        controls, control_starts, control_place = self._by_stage(self._copy_stage, ~self._is_state)
        entries = self._entries
        inside = (line_place[entries.row] >= 0) & (control_place[entries.col] >= 0)
        chosen, entry_starts, _ = self._by_stage(self._line_stage[entries.row], inside)
        rows, cols = line_place[entries.row[chosen]], control_place[entries.col[chosen]]
        self.control_patterns: list[tuple[Mask, Mask, Mask]] = []
        known: dict[tuple[int, bytes], tuple[Mask, Mask, Mask]] = {}
        for k in range(self.stages):
            own_lines = lines[line_starts[k] : line_starts[k + 1]]
            own_controls = controls[control_starts[k] : control_starts[k + 1]]
            pattern = np.zeros((len(own_lines), len(own_controls)), bool)
            own = slice(entry_starts[k], entry_starts[k + 1])
            pattern[rows[own], cols[own]] = True
            key = (len(own_lines) * MAX_STAGE_SIZE + len(own_controls), pattern.tobytes())
            if key not in known:
                known[key] = (pattern, *largest_zero_block(pattern))
            self.control_patterns.append(known[key])
            _, self._in_zero_rows[own_lines], self._in_zero_cols[own_controls] = known[key]

    def _by_stage(self, stage: Ints, wanted: Mask) -> tuple[Ints, Ints, Ints]:
        """The wanted elements by stage, each stage's start, and each element's place in it."""
        members = np.flatnonzero(wanted)
        members = members[np.argsort(stage[members], kind="stable")]
        starts = starts_of(self._per_stage(stage[members]))
        place = np.full(len(stage), -1)
        place[members] = np.arange(len(members)) - starts[stage[members]]
        return members, starts, place

    def _place(self) -> Placement:
        plan, copy_stage, line_stage = self._nlp.plan, self._copy_stage, self._line_stage
        column = _ranks(copy_stage, self._is_state, self._in_zero_cols)
        within = (~self._in_zero_rows).astype(np.int64)
        within[self._line_block == _DYNAMICS] = column[self._arrivals]
        row_by_stage = _ranks(line_stage, self._line_block, within)
        row_by_block = _ranks(self._line_block, line_stage, within)
        column_starts = starts_of(self._per_stage(copy_stage))
        row_starts = starts_of(self._per_stage(line_stage))

        entries = self._entries
        jacobian, entry = _pattern(
            row_by_stage[entries.row], column[entries.col], row_starts, column_starts
        )
        owner = column[self._first_copy[: plan.variables]]
        gradient = self._nlp.jacobian.select(self._nlp.jacobian.row == plan.rows)
        jacobian_map = linear_map(
            len(jacobian.row) + len(column),
            np.r_[entry, len(jacobian.row) + owner[gradient.col]],
            np.r_[entries.source, gradient.source],
            np.r_[entries.weight, gradient.weight],
        )
        left, right, source, weight = self._hessian_terms()
        hessian, entry = _pattern(column[left], column[right], column_starts, column_starts)

        sizes = [
            self._per_stage(copy_stage[~self._is_state]),
            self._per_stage(copy_stage[self._is_state]),
            self._per_stage(line_stage[self._line_block == _EQUALITIES]),
            self._per_stage(line_stage[self._line_block == _INEQUALITIES]),
            self._per_stage(line_stage[self._in_zero_rows]),
            self._per_stage(copy_stage[self._in_zero_cols]),
        ]
        variable_source = np.full(len(column), -1)
        real = np.flatnonzero(self._copy_of < plan.variables)
        variable_source[column[real]] = self._copy_of[real]
        row_order = np.argsort(row_by_block)
        return Placement(
            Structure(np.stack(sizes, axis=1), jacobian, hessian),
            jacobian_map,
            linear_map(len(hessian.row), entry, source, weight),
            variable_source,
            owner,
            self._line_source[row_order],
            self._line_scale[row_order],
        )

    def _hessian_terms(self) -> tuple[Ints, Ints, Ints, Reals]:
        """Both triangles, each pair in the first stage that holds both of its variables."""
        terms = self._nlp.hessian
        stage = np.maximum(self._first[terms.row], self._first[terms.col])
        left, right = self._copy(terms.row, stage), self._copy(terms.col, stage)
        off = left != right
        entries = TermList()
        entries.add(left, right, terms.source, terms.weight)
        entries.add(right[off], left[off], terms.source[off], terms.weight[off])
        entries.add(self._idle, self._idle, CONSTANT)
        placed = entries.finish()
        return placed.row, placed.col, placed.source, placed.weight


def _pattern(row: Ints, col: Ints, row_starts: Ints, col_starts: Ints) -> tuple[StagePattern, Ints]:
    """The distinct entries in stage-local numbers, and the entry of each term."""
    keys, entry = np.unique(row * col_starts[-1] + col, return_inverse=True)
    row, col = np.divmod(keys, col_starts[-1])
    start = np.searchsorted(row, row_starts)
    stage = np.repeat(np.arange(len(start) - 1), np.diff(start))
    return StagePattern(start, row - row_starts[stage], col - col_starts[stage]), entry
