"""Runs solves on flat vectors."""

from __future__ import annotations

import ctypes as c
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.library import ITERATION, Solve, address, library, log_rows
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.clock import Clock
from pyfatrop_mu._solver.first_stage import FirstStage, first_stage, native_horizon, require_sure
from pyfatrop_mu._solver.listener import Answers, IterationHook, Listener
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.outcome import check_bounds, result_of
from pyfatrop_mu._solver.problem import Description, Problem, description_of, sparse_nlp_of
from pyfatrop_mu._solver.progress import report_step, showing_progress
from pyfatrop_mu._solver.reporting import print_ending, print_iteration
from pyfatrop_mu._solver.result import NOT_CHECKED, Result
from pyfatrop_mu._solver.verification import Verifier, joined
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._structure.staging import StructureError

_LARGEST_INT = 2**31 - 1
_ENGINES: weakref.WeakSet[Engine] = weakref.WeakSet()
_ABANDONED: list[object] = []  # by threads that a fork left behind, in states unfit to destroy


class Run(NamedTuple):
    result: Result
    arrangement: Arrangement
    clock: Clock
    point: Reals  # (values, multipliers)
    bounds: Reals
    parameters: Reals
    parameter_multipliers: Reals | None
    sweep: native.Timer  # what those took


def _create(nlp: SparseNlp, description: Description, options: Options) -> NativeObject:
    keep, settings = native.Borrowed(), native.Settings(options.method.to_native())
    if given := description.staging:
        settings.row_stage, settings.home = keep.ints(given.row_stage), keep.ints(given.home)
        settings.initial_state = keep.ints(given.initial_state)
    if description.slacks is not None:
        settings.slacks = keep.ints(description.slacks)
    settings.previous_control = -1
    if rates := description.rates:
        settings.previous_control = rates.previous_control
        settings.first_rates, settings.later_rates = keep.ints(rates.first), keep.ints(rates.later)
    settings.max_stage_size = min(options.max_stage_size, _LARGEST_INT)
    settings.maximises = options.maximises
    numbers = options.native_for(has_given_stages=description.staging is not None)
    settings.option_names = " ".join(numbers).encode()
    settings.option_values = keep.reals(list(numbers.values()))
    if not options.method.uses_fatrop:
        native.lend_blas()
    return NativeObject(library.pfm_engine_create(nlp.functions.handle, settings))


def _check_controls(description: Description, controls: tuple[int, ...] | None) -> None:
    if controls and description.staging is not None:
        raise ValueError("an Ocp or a Model names its controls itself; leave controls= out")
    if controls and max(controls) >= (size := len(description.guess)):
        raise ValueError(
            f"option 'controls' must be indices in x, below {size}, got {max(controls)}"
        )


class Engine:
    def __init__(self, problem: Problem, options: Options, nlp: SparseNlp | None = None) -> None:
        """`nlp` is the problem's, if it is already formulated."""
        self.problem, self.description, self.options = problem, description_of(problem), options
        _check_controls(self.description, options.controls)
        with SET_UP_LOCK, showing_progress():
            self.nlp = nlp or sparse_nlp_of(problem, options)
        self.verifier = Verifier(self.nlp, options)
        self.last_run: Run | None = None
        self._attach(_create(self.nlp, self.description, options))

    def sibling(self) -> Engine:
        """An engine for another thread. It shares what solves only read: the NLP, arranged."""
        other = object.__new__(Engine)
        vars(other).update(vars(self))
        other.last_run = None
        other._attach(NativeObject(library.pfm_engine_sibling(self.native.handle)))
        return other

    def _attach(self, engine: NativeObject) -> None:
        self.native, evaluate = engine, None
        if self.nlp.evaluator:
            view = engine.real_view("memory")
            memory = np.frombuffer((c.c_double * view.size).from_address(view.data))
            evaluate = self.nlp.evaluator(memory)
        self.seconds_preparing = 0.0
        self._arrangements: dict[int, Arrangement] = {}
        self._lock = threading.RLock()
        self._is_busy = False
        self.listener = Listener(evaluate)
        self.cancelled = self.listener.answers.cancelled
        _ENGINES.add(self)

    def recover_after_fork(self) -> None:
        """If another thread was using it, it goes on from before that thread's call."""
        if self._lock.acquire(blocking=False):
            return self._lock.release()
        _ABANDONED.append(used := self.native)
        self._attach(NativeObject(library.pfm_engine_sibling(used.handle)))
        self.listener.check(library.pfm_engine_adopt(self.native.handle, used.handle))

    def follow_verifier(self) -> bool:
        """Takes the NLP that a check has put in place of this engine's. Returns whether one has."""
        with SET_UP_LOCK:
            if (nlp := self.verifier.nlp) is self.nlp:
                return False
            options = self.options.distrusting(self.verifier.distrusted)
            before, self.native = self.native, _create(nlp, self.description, options)
            self.listener.check(library.pfm_engine_adopt(self.native.handle, before.handle))
            self.nlp, self.options, self._arrangements = nlp, options, {}
            return True

    def __enter__(self) -> None:
        """One thread at a time uses the native engine."""
        self._lock.acquire()
        if self._is_busy:
            self._lock.release()
            raise RuntimeError(
                "this solver is already solving, so its own callback cannot use it; "
                "make a second solver"
            )
        self._is_busy = True

    def __exit__(self, *_: object) -> None:
        self._is_busy = False
        self._lock.release()

    def request(self, function: Callable[..., int], argument: Any, purpose: str) -> None:
        """Sets up what the native engine lacks for it. `purpose` is what needs a first stage."""
        while readiness := self.listener.check(function(self.native.handle, argument)):
            arrangement = self.set_up(None)
            if readiness == native.NEEDS_HORIZON:
                first = require_sure(self.first_stage(arrangement), purpose)
                keep = native.Borrowed()
                horizon = native_horizon(first, arrangement, keep)
                self.listener.check(library.pfm_engine_set_horizon(self.native.handle, horizon))

    def first_stage(self, arrangement: Arrangement) -> FirstStage | None:
        return first_stage(self.description, self.nlp, arrangement.stages, self.options.controls)

    def in_force(self, part: str, is_of_last_request: bool = False) -> Reals:
        """The "point", "bounds" or "parameters" of the last solve, preparation or feedback."""
        like = self.description.parameters if part == "parameters" else self.description.bounds
        found = np.empty(like.shape)
        wanted: list[int | None] = [None] * 3
        wanted[("point", "bounds", "parameters").index(part)] = address(found)
        library.pfm_engine_read(self.native.handle, *wanted, is_of_last_request)
        return found

    def last_request(self, part: str) -> Reals:
        return self.in_force(part, is_of_last_request=True)

    def set_up(
        self, bounds: Reals | None, parameters: Reals | None = None, *, only_arranges: bool = False
    ) -> Arrangement:
        """Gets ready for the equalities and free rows of these bounds, or of the last request's."""
        with self._lock, SET_UP_LOCK, showing_progress():
            report_step("finding the stages")
            started = time.perf_counter()
            given: list[int | None] = [None] * 3
            if bounds is not None:
                parameters = self.description.parameters if parameters is None else parameters
                given = [*map(address, (*bounds, parameters))]
            readiness = library.pfm_engine_set_up(self.native.handle, *given, only_arranges)
            self.seconds_preparing += time.perf_counter() - started
            if readiness < 0:
                raise native.native_error()
            if readiness == native.BAD_BOUNDS:
                check_bounds(self.description, self.last_request("bounds"))
            found = Arrangement(self.native, self.description, self.nlp.evaluation.lifted)
            kept = self.native.ints("serials")
            self._arrangements = {n: old for n, old in self._arrangements.items() if n in kept}
            self._arrangements[found.serial] = found
            if self.options.compile and readiness == native.READY and not only_arranges:
                from pyfatrop_mu._codegen.compiler import compile_stage_kernels

                report_step("compiling")
                compile_stage_kernels(self.native, found.plain_runs())
        if readiness == native.NO_STAGES:
            raise StructureError(found.why_no_layout, found.advice)
        if readiness == native.TOO_MUCH_MEMORY:
            if why := native.why_missing(native.SPARSE_ADDON):
                raise RuntimeError(why)
            raise ValueError(
                f"the sparse factors would take {found.sparse_megabytes:,.0f} MB, and "
                f"max_factor_memory allows {self.options.max_factor_memory:,.0f}. Raise it, or "
                "give the sums that tie many variables together variables of their own."
            )
        return found

    def run_of(
        self,
        solve: Solve,
        point: Reals,
        bounds: Reals,
        parameters: Reals,
        clock: Clock,
        lam_p: Reals | None = None,
        verification: str = NOT_CHECKED,
    ) -> Run:
        """Of a native solve that has ended, which may be a sibling's."""
        known = self._arrangements.get(solve.arrangement)
        arrangement = known or self.set_up(bounds, parameters, only_arranges=True)
        result = result_of(
            solve,
            point,
            bounds,
            self.description,
            arrangement,
            self.options,
            self.nlp.hessian_model,
        )
        if verification is not NOT_CHECKED:
            vars(result)["verification"] = verification
        return Run(result, arrangement, clock, point, bounds, parameters, lam_p, solve.sweep)

    def solve(
        self,
        point: Reals,
        bounds: Reals,
        parameters: Reals,
        *,
        warm_start: bool,
        max_wall_time: float,
        hook: IterationHook | None = None,
        mu_target: float = 0.0,
        is_clocked: bool = False,
        keeps_failure: bool = True,
    ) -> Run:
        """`point` is (values, multipliers), and must be finite. The run takes the arrays over.

        Only a clocked run knows its processor time.
        With `mu_target` it is a side trip, which neither prints nor counts as the last solve.
        """
        verbose = self.options.verbose and not mu_target
        lam_p = np.zeros(len(parameters)) if self.options.finds_lam_p else None
        lam_p_at = address(lam_p) if lam_p is not None and len(lam_p) else None
        lower, values, row = address(bounds), address(point), bounds.strides[0]
        with self:
            listener, answers = self.listener, self.listener.answers
            solve = Solve(
                lower,
                lower + row,
                address(parameters),
                values,
                values + row,
                lam_p_at,
                listener.callback,
                max_wall_time,
                mu_target,
                warm_start,
            )
            if verbose or hook:
                solve.report_iterations = True
                answers.on_iteration = _observer(
                    solve, point, answers, hook, verbose and self.options
                )
            verifier, finding = self.verifier, NOT_CHECKED
            if verifier.nlp is not self.nlp:
                self.follow_verifier()
            guess = point.copy() if verifier.is_due and not mu_target else None
            try:
                while True:
                    clock = answers.clock = Clock() if is_clocked else answers.idle_clock
                    if listener.check(library.pfm_engine_solve(self.native.handle, solve)):
                        self.set_up(None)
                        continue
                    if is_clocked:
                        clock.stop()
                    if solve.cause == native.INTERRUPTED:
                        raise KeyboardInterrupt
                    if guess is None and not (
                        solve.status == native.INVALID_NUMBER and verifier.is_on
                    ):
                        break
                    found = verifier.check(self.nlp, solve, point[0], bounds, parameters)
                    finding = joined(finding, found)
                    if not self.follow_verifier():
                        break
                    guess = _start_again(solve, point, guess)
            finally:
                answers.on_iteration, answers.clock = None, answers.idle_clock
            run = self.run_of(solve, point, bounds, parameters, clock, lam_p, finding)
            if verbose:
                print_ending(run.result)
            if not mu_target and (keeps_failure or run.result.success):
                library.pfm_engine_keep(self.native.handle)
                self.last_run = run
        return run

    def last_solution(self, purpose: str) -> Run:
        with self:
            if self.last_run is None or not self.last_run.result.success:
                raise RuntimeError(f"{purpose} a solution; solve successfully first")
            return self.last_run


def _recover_after_fork() -> None:
    for engine in list(_ENGINES):
        engine.recover_after_fork()


os.register_at_fork(after_in_child=_recover_after_fork)


def _start_again(solve: Solve, point: Reals, guess: Reals | None) -> Reals:
    """From the guess, or from the last point where that was not kept. Returns the start."""
    if guess is None:
        guess, solve.warm_start = np.nan_to_num(point), False
    point[:] = guess
    solve.max_wall_time = max(solve.max_wall_time - solve.counters.total.seconds, 0)
    return guess


def _observer(
    solve: Solve,
    point: Reals,
    answers: Answers,
    hook: IterationHook | None,
    printing: Options | Literal[False],
) -> Callable[[], bool]:
    def observe() -> bool:
        row = log_rows(solve, solve.log_size - 1)[0]
        if printing:
            print_iteration(row, printing)
        if hook is None:
            return False
        with answers.clock.of_event[ITERATION].timing():
            return hook(row, point)

    return observe
