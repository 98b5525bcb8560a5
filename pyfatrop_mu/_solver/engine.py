"""Runs solves on flat vectors. Keeps a native solver for each pattern of equalities it meets."""

from __future__ import annotations

import copy
import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, join
from pyfatrop_mu._binding.library import ITERATION, POLL, Solve
from pyfatrop_mu._binding.solver import NativeSolver
from pyfatrop_mu._solver.feedback import feedback_gain
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Problem
from pyfatrop_mu._solver.reporting import TABLE_HEADER, explain, table_row
from pyfatrop_mu._solver.result import STATUSES, Result, Timing
from pyfatrop_mu._solver.series import Series, describe
from pyfatrop_mu._structure.detection import find_stages
from pyfatrop_mu._structure.layout import Layout
from pyfatrop_mu._structure.sparse_nlp import kinds_of, linear_map

_KEPT_PATTERNS = 8

# CasADi's symbolic work is not thread-safe, so one thread at a time sets a solver up.
SET_UP_LOCK = threading.RLock()
# A child that was forked while another thread held the lock could never take it.
os.register_at_fork(
    before=SET_UP_LOCK.acquire,
    after_in_parent=SET_UP_LOCK.release,
    after_in_child=SET_UP_LOCK.release,
)

# Takes the log row and the point, and returns whether to stop.
IterationHook = Callable[[np.void, Reals], bool]


class Engine:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.description, self.options = problem._description, options
        with SET_UP_LOCK:
            self.nlp = problem._formulate(options)
        self._layouts: weakref.WeakValueDictionary[bytes, Layout] = weakref.WeakValueDictionary()
        self._start_own_state()

    def sibling(self) -> Engine:
        """An engine for another thread. It shares what solves only read: the NLP and layouts."""
        other = copy.copy(self)
        vars(other).pop("_evaluate", None)  # it is bound to this engine's memory
        other._start_own_state()
        return other

    def _start_own_state(self) -> None:
        self._memory = self.nlp.plan.allocate()
        self._patterns: OrderedDict[bytes, _Pattern] = OrderedDict()
        self._last: tuple[bytes, _Pattern] | None = None
        self._solved: _Pattern | None = None
        self._lock = threading.RLock()
        self._is_busy = False
        self.cancelled = threading.Event()

    @cached_property
    def _evaluate(self) -> Callable[[int], None] | None:
        return self.nlp.evaluator and self.nlp.evaluator(self._memory)

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        with self._lock:
            if self._is_busy:
                raise RuntimeError(
                    "this solver is already solving, so its own callback cannot use it; "
                    "make a second solver"
                )
            self._is_busy = True
            try:
                yield
            finally:
                self._is_busy = False

    def layout_for(self, bounds: Reals) -> Layout:
        with self._lock:
            return self._pattern_for(bounds).layout

    def structure_for(self, bounds: Reals) -> tuple[Layout, list[str]]:
        """The layout, and the LU that each stage uses while no rows are carried back to it."""
        with self._lock:
            pattern = self._pattern_for(bounds)
            return pattern.layout, pattern.solver.lu_modes(pattern.layout.stages)

    def _pattern_for(self, bounds: Reals) -> _Pattern:
        content = bounds.tobytes()
        if self._last is None or self._last[0] != content:
            self._check_bounds(bounds)
            kinds = kinds_of(*bounds)
            key = kinds.astype(np.int8).tobytes()
            if key not in self._patterns:
                with SET_UP_LOCK:
                    self._patterns[key] = self._new_pattern(key, kinds)
            self._patterns.move_to_end(key)
            if len(self._patterns) > _KEPT_PATTERNS:
                self._patterns.popitem(last=False)
            self._last = (content, self._patterns[key])
        return self._last[1]

    def _check_bounds(self, bounds: Reals) -> None:
        lower, upper = bounds
        is_valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if not is_valid.all():
            place = int(is_valid.argmin())
            raise ValueError(
                f"the bounds of {self._name_place(place, None)} must be numbers with lower <= "
                f"upper, got lower {lower[place]} and upper {upper[place]}"
            )

    def _new_pattern(self, key: bytes, kinds: Ints) -> _Pattern:
        nlp, options = self.nlp, self.options
        if (layout := self._layouts.get(key)) is None:
            staging = self.description.staging or find_stages(
                nlp.incidence, kinds, nlp.plan.variables, options.max_stage_size
            )
            layout = self._layouts[key] = Layout(nlp, staging, kinds)
        values = nlp.values
        solver = NativeSolver(
            layout.placement,
            memory=self._memory,
            values=linear_map(nlp.plan.rows + 1, values.row, values.source, values.weight),
            kernels=nlp.kernels if self._evaluate is None else None,
            lu=options.lu,
            own_recursion=options.own_recursion,
            options=options.native,
        )
        if self.description.staging is None:
            return _Pattern(layout, solver, _series_by_stage(layout, nlp.plan.rows))
        return _Pattern(layout, solver, list(self.description.names.values()))

    def _name_place(self, place: int, layout: Layout | None) -> str:
        name, stage = describe(self.description.names, place)
        if layout is not None and self.description.staging is None:
            stage = int(layout.stage_of[place])
        return name if stage is None else f"{name} at stage {stage}"

    def solve(
        self,
        point: Reals,
        bounds: Reals,
        parameters: Reals,
        *,
        warm_start: bool,
        max_wall_time: float,
        hook: IterationHook | None = None,
    ) -> Result:
        """`point` is (values, multipliers); it must be finite, and the result takes it over."""
        plan, verbose = self.nlp.plan, self.options.verbose

        def handle(event: int, solve: Solve) -> bool:
            if event == POLL:
                return self.cancelled.is_set()
            if event != ITERATION:
                return self._evaluate_for(event)
            row = solve.log_rows(solve.log_size - 1)[0]
            if verbose:
                print(table_row(row), flush=True)
            return hook is not None and hook(row, point[0])

        with self._exclusive():
            pattern, self._solved = self._pattern_for(bounds), None
            self._memory[plan.parameters_at : plan.parameters_at + plan.parameters] = parameters
            if verbose:
                print(TABLE_HEADER)
            solve = pattern.solver.solve(
                bounds,
                point,
                handle,
                max_wall_time=max_wall_time,
                warm_start=warm_start,
                report_iterations=verbose or hook is not None,
            )
            result = Result(
                STATUSES[solve.status],
                explain(solve, plan.rows, lambda place: self._name_place(place, pattern.layout)),
                solve.objective,
                solve.log_rows(),
                {name: Timing(*timer) for name, timer in solve.counters.timers().items()},
                solve.counters.counts(),
                point[0],
                point[1],
                self.description.names,
                pattern.shift_moves,
            )
            self._solved = pattern if result.success else None
        if verbose:
            print(f"{result.status}: {result.message}")
        return result

    def _evaluate_for(self, event: int) -> bool:
        assert self._evaluate is not None
        self._evaluate(event)
        return False

    @property
    def last_layout(self) -> Layout | None:
        return self._last and self._last[1].layout

    def feedback_gain(self) -> Reals:
        """du0/dx0 at the last solution."""
        with self._exclusive():
            if self._solved is None:
                raise RuntimeError("the feedback gain needs a solution; solve successfully first")
            solver = self._solved.solver

            def respond(lines: Ints) -> Reals:
                return solver.sensitivity(
                    lines, lambda event, _: event != POLL and self._evaluate_for(event)
                )

            return feedback_gain(self.description, self.nlp.incidence, self._solved.layout, respond)


class _Pattern:
    def __init__(self, layout: Layout, solver: NativeSolver, series: list[Series]) -> None:
        self.layout, self.solver = layout, solver
        moves = [own.shift_moves() for own in series]
        self.shift_moves = join([to for to, _ in moves]), join([source for _, source in moves])


def _series_by_stage(layout: Layout, rows: int) -> list[Series]:
    """For an NLP without names: its states, controls and kinds of row, each in the user's order."""
    role = np.r_[layout.kinds[:rows], 4 + layout.enters_as_state]
    role[layout.lives.dynamics_rows] = 3
    role[rows:][layout.lives.last > layout.lives.first + 1] = -1  # global variables stay
    found = []
    for value in range(1, 6):
        places = np.flatnonzero(role == value)
        stage = layout.stage_of[places]
        order = np.argsort(stage, kind="stable")
        found.append(Series(places[order], np.bincount(stage, minlength=layout.stages)))
    return found
