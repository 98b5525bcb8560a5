"""Runs solves on flat vectors."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.library import FOREIGN, ITERATION, POLL, Solve
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.clock import Clock
from pyfatrop_mu._solver.drivers import SET_UP_LOCK, Drivers, Prepared
from pyfatrop_mu._solver.feedback import feedback_gain
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Problem, description_of, sparse_nlp_of
from pyfatrop_mu._solver.progress import showing_progress
from pyfatrop_mu._solver.reporting import (
    TABLE_HEADER,
    explain,
    explain_kkt,
    row_behind_dynamics,
    table_row,
)
from pyfatrop_mu._solver.result import STATUSES, Residuals, Result, Timing
from pyfatrop_mu._solver.series import describe

# Takes the log row and (values, multipliers), and returns whether to stop.
IterationHook = Callable[[np.void, Reals], bool]


class Run(NamedTuple):
    result: Result
    arrangement: Arrangement
    clock: Clock


class Engine:
    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.description, self.options = problem, description_of(problem), options
        with SET_UP_LOCK, showing_progress():
            self.nlp = sparse_nlp_of(problem, options)
        self._start_own_state(None)

    def sibling(self) -> Engine:
        """An engine for another thread. It shares what solves only read: the NLP, arranged."""
        other = object.__new__(Engine)
        other.problem, other.description, other.options = (
            self.problem,
            self.description,
            self.options,
        )
        other.nlp = self.nlp
        other._start_own_state(self._drivers)
        return other

    def _start_own_state(self, sibling: Drivers | None) -> None:
        self._drivers = Drivers(self.nlp, self.description, self.options, sibling)
        self._memory = self._drivers.memory
        self._last: tuple[bytes, Prepared] | None = None
        self._solved: Prepared | None = None
        self._lock = threading.RLock()
        self._is_busy = False
        self.cancelled = threading.Event()

    @cached_property
    def _evaluate(self) -> Callable[[int], None] | None:
        with SET_UP_LOCK, showing_progress():  # CasADi builds its functions here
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

    def prepare(self, bounds: Reals) -> Prepared:
        """Gets ready for solves with the equalities and the free rows of these bounds."""
        with self._lock:
            content = bounds.tobytes()
            if self._last is None or self._last[0] != content:
                self._check_bounds(bounds)
                self._last = content, self._drivers.prepare(bounds)
                self._evaluate  # noqa: B018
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

    def _name_place(self, place: int, arrangement: Arrangement | None) -> str:
        name, stage = describe(self.description.names, place)
        if (
            arrangement is not None
            and self.description.staging is None
            and arrangement.stages.count > 1
        ):
            stage = int(arrangement.stages.stage_of[place])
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
    ) -> Run:
        """`point` is (values, multipliers); it must be finite, and the result takes it over."""
        plan, verbose = self.nlp.plan, self.options.verbose

        def handle(event: int, solve: Solve) -> bool:
            if event == POLL:
                return self.cancelled.is_set()
            if event >= FOREIGN:
                return self._evaluate_for(event)
            if event != ITERATION:
                with clock.of_event[event].timing():
                    return self._evaluate_for(event)
            row = solve.log_rows(solve.log_size - 1)[0]
            if verbose:
                print(table_row(row), flush=True)
            if hook is None:
                return False
            with clock.of_event[event].timing():
                return hook(row, point)

        with self._exclusive():
            prepared, self._solved = self.prepare(bounds), None
            self._memory[plan.parameters_at : plan.parameters_at + plan.parameters] = parameters
            if verbose:
                print(TABLE_HEADER)
            clock = Clock()
            solve = prepared.driver.solve(
                bounds,
                point,
                handle,
                max_wall_time=max_wall_time,
                warm_start=warm_start,
                report_iterations=verbose or hook is not None,
            )
            clock.stop()
            result = self._result_of(solve, point, bounds, prepared.arrangement)
            self._solved = prepared if result.success else None
        if verbose:
            print(f"{result.status}: {result.message}")
        return Run(result, prepared.arrangement, clock)

    def _result_of(
        self, solve: Solve, point: Reals, bounds: Reals, arrangement: Arrangement
    ) -> Result:
        residuals, rows, behind = solve.residuals, self.description.rows, None
        if STATUSES[solve.status] == "infeasible" and "dynamics" in self.description.names:
            dynamics = self.description.names["dynamics"].index
            behind = row_behind_dynamics(
                solve.culprit_row, dynamics, point[0, :rows], bounds[:, :rows]
            )
        return Result(
            STATUSES[solve.status],
            explain(solve, rows, lambda place: self._name_place(place, arrangement), behind),
            solve.objective,
            solve.log_rows(),
            {name: Timing(*timer) for name, timer in solve.counters.timers().items()},
            solve.counters.counts(),
            point[0],
            point[1],
            self.description.names,
            arrangement.shift_moves,
            Residuals(residuals.violation, residuals.stationarity, residuals.complementarity),
            *explain_kkt(
                solve.sparse_reason, solve.sparse_iteration, self.options, arrangement.why_no_layout
            ),
            self.nlp.hessian_model,
        )

    def _evaluate_for(self, event: int) -> bool:
        assert self._evaluate is not None
        self._evaluate(event)
        return False

    def feedback_gain(self) -> Reals:
        """du0/dx0 at the last solution."""
        with self._exclusive():
            if self._solved is None:
                raise RuntimeError("the feedback gain needs a solution; solve successfully first")
            arrangement, driver = self._solved
            return feedback_gain(
                self.description,
                self.nlp,
                arrangement.stages,
                lambda places: driver.sensitivity(
                    places, lambda event, _: event != POLL and self._evaluate_for(event)
                ),
            )


class HasEngine(Protocol):
    """Either kind of public solver."""

    _engine: Engine


_Solver = TypeVar("_Solver", bound=HasEngine)


def engine_of(solver: HasEngine) -> Engine:
    return solver._engine  # noqa: SLF001


def sibling_of(solver: _Solver) -> _Solver:
    """A solver for another thread, without the symbolic set-up."""
    sibling = object.__new__(type(solver))  # copy.copy would go through pickling, and rebuild
    vars(sibling).update(vars(solver), _engine=engine_of(solver).sibling())
    return sibling
