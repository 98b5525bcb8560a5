"""Real-time iterations. What lasts between them is in native/core/control/controller.hpp."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals, as_vector, require_count, require_finite
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.options import as_flag
from pyfatrop_mu._solver.outcome import name_place
from pyfatrop_mu._solver.reporting import explain
from pyfatrop_mu._solver.result import STATUSES, Iterate, iterate_of

BUDGET = 8
_MOST_STEPS = 1000
_PURPOSE = "real-time iterations need"
_NOT_PREPARED = "feedback needs a prepared step; call prepare first"

# Takes Engine.in_force, and returns the new bounds and parameters. None leaves those as they are.
Changes = Callable[[Callable[[str], Reals]], tuple[Reals | None, Reals | None]]


class RealTime:
    def __init__(self, engine: Engine) -> None:
        if engine.options.method.uses_fatrop:
            raise ValueError(f"{_PURPOSE} our own loop; leave lu='standard' and riccati out")
        if engine.nlp.hessian_model == "quasi_newton":
            raise ValueError(
                "real-time iterations cannot learn a quasi-Newton Hessian as they go; use "
                "hessian='gauss_newton', or give the model second derivatives"
            )
        self._engine, self._step = engine, native.Step()
        self._request, self._state, self._control = self._step.solve, np.zeros(0), np.zeros(0)
        self._buffers: tuple[int, ...] = ()

    def prepare(
        self, solve: Callable[[], object], changes: Changes, iterations: Any, shift: Any
    ) -> None:
        """`solve` makes the first plan, if there is none."""
        engine, step = self._engine, self._step
        if require_count(iterations, "iterations", 1) > _MOST_STEPS:
            raise ValueError(f"iterations must be at most {_MOST_STEPS}, got {iterations}")
        shifts = -1 if shift is None else as_flag("shift", shift)
        if is_first := engine.last_run is None:
            solve()
        with engine:
            step.most_steps, step.shifts = iterations, shifts
            try:
                self._prepare(*changes(engine.in_force))
            except BaseException:
                if is_first:
                    engine.last_run = None
                raise

    def _prepare(self, bounds: Reals | None, parameters: Reals | None) -> None:
        engine, request = self._engine, self._request
        request.lower, request.upper = (None, None) if bounds is None else map(address, bounds)
        request.parameters = None if parameters is None else address(parameters)
        request.callback = engine.listener.callback
        engine.request(library.pfm_engine_prepare, self._step, _PURPOSE)
        if not request.status:
            sizes = self._step.states, self._step.controls
            if self._step.most_steps and sizes != (len(self._state), len(self._control)):
                self._state, self._control = map(np.zeros, sizes)
                self._buffers = address(self._state), address(self._control)
            return
        if request.cause == native.INTERRUPTED:
            raise KeyboardInterrupt
        if request.status == native.INVALID_NUMBER and engine.verifier.is_on:
            point, *data = map(engine.last_request, ("point", "bounds", "parameters"))
            engine.verifier.check(engine.nlp, request, point[0], *data)
            if engine.follow_verifier():
                return self._prepare(bounds, parameters)
        description = engine.description
        why = explain(request, description.rows, lambda place: name_place(description, place), None)
        raise RuntimeError(
            f"the preparation ended with {STATUSES[request.status]}: {why} "
            "Call solve to start from a new plan."
        )

    def feedback(self, state: Any) -> Reals:
        engine = self._engine
        with engine:
            if not self._buffers:
                raise RuntimeError(_NOT_PREPARED)
            # as_vector alone would add a twentieth to the latency.
            measured = self._state
            is_plain = type(state) is np.ndarray and state.dtype is measured.dtype
            is_plain = is_plain and state.shape == measured.shape
            measured[:] = state if is_plain else as_vector(state, len(measured), "state")
            outcome = library.pfm_engine_feedback(engine.native.handle, *self._buffers)
            if outcome == native.PREPARATION_OVERWRITTEN:
                self._step.most_steps = 0
                self._prepare(None, None)
                outcome = library.pfm_engine_feedback(engine.native.handle, *self._buffers)
            if outcome == native.READY:
                return self._control.copy()
        if outcome < 0:
            raise native.native_error()
        if outcome == native.NOT_PREPARED:
            raise RuntimeError(_NOT_PREPARED)
        require_finite(measured, "state")
        raise RuntimeError("this state gives no finite step; call solve to start from a new plan")

    def plan(self) -> Iterate:
        with self._engine:
            if self._engine.last_run is None:
                raise RuntimeError("there is no plan yet; call prepare first")
            return iterate_of(self._engine.in_force("point"), self._engine.description)
