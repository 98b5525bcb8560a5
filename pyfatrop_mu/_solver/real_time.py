"""Real-time iterations on an engine; see native/ipm/real_time.hpp."""

from __future__ import annotations

import ctypes as c
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, as_vector, require_count, require_finite
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.engine import Engine, Run
from pyfatrop_mu._solver.first_stage import FirstStage, require_first_stage
from pyfatrop_mu._solver.options import as_flag
from pyfatrop_mu._solver.outcome import name_place
from pyfatrop_mu._solver.reporting import explain
from pyfatrop_mu._solver.result import STATUSES, Iterate, iterate_of, point_of
from pyfatrop_mu._solver.verification import INVALID_NUMBER
from pyfatrop_mu._structure.sparse_nlp import kinds_of
from pyfatrop_mu._structure.stages import own_places

BUDGET = 8
_MOST_STEPS = 1000


def whole_places(engine: Engine) -> Ints:
    """Where the user's places are among those that count the lifted ones too."""
    return own_places(*engine.description.sizes[:2], engine.nlp.evaluation.lifted)


def native_horizon(
    engine: Engine, arrangement: Arrangement, first: FirstStage | None, keep: native.Borrowed
) -> native.Horizon:
    whole, none = whole_places(engine), np.zeros(0, np.int64)
    to, source = arrangement.shift_moves
    to, once = np.unique(to, return_index=True)  # a place may have several names
    lists = (*(first[:3] if first else [none] * 3), to, source[once])
    return native.Horizon(*(keep.ints(whole[own]) for own in lists))


class RealTime:
    """`bounds` and `parameters` are those of the last solve or preparation."""

    def __init__(self, engine: Engine) -> None:
        if engine.options.method.uses_fatrop:
            raise ValueError(
                "real-time iterations need our own loop; leave lu='standard' and riccati out"
            )
        if engine.nlp.hessian_model == "quasi_newton":
            raise ValueError(
                "real-time iterations cannot learn a quasi-Newton Hessian as they go; use "
                "hessian='gauss_newton', or give the model second derivatives"
            )
        self._engine, self._step = engine, native.Step()
        self._request, self._address = self._step.solve, c.addressof(self._step)
        self._seed: Run | None = None
        self._native = engine.native  # which a check replaces, if it hands a part to CasADi
        self._has_plan = self._is_used = False
        self._state = self._control = np.zeros(0)
        self._kinds = np.zeros(0, np.int64)

    def follow(self, run: Run) -> None:
        """Starts again from this solve, unless the plan already comes from it."""
        if run is self._seed:
            return
        self._seed, self._has_plan, self._is_used = run, False, False
        self.bounds, self.parameters = run.bounds, run.parameters
        self._fixed = np.zeros(0)  # the bounds that the engine has
        if self._native is not self._engine.native:
            self._native, self._kinds = self._engine.native, self._kinds[:0]

    def _take_bounds(self, bounds: Reals) -> None:
        engine, fixed = self._engine, bounds
        if (states := engine.description.initial_state) is not None:
            fixed = bounds.copy()
            fixed[:, states] = 0  # the plan has the value
        kinds = kinds_of(*fixed)
        if not np.array_equal(kinds, self._kinds):
            self._arrange(engine.prepare(fixed))
            self._kinds = kinds
        self.bounds, self._fixed = bounds, fixed
        self._request.lower = address(fixed)
        self._request.upper = self._request.lower + fixed.strides[0]

    def _arrange(self, arrangement: Arrangement) -> None:
        engine, step, keep = self._engine, self._step, native.Borrowed()
        first = require_first_stage(engine, arrangement.stages, "real-time iterations need")
        step.horizon = native_horizon(engine, arrangement, first, keep)
        self._keep = keep
        self._state, self._control = np.zeros(len(first.states)), np.zeros(len(first.controls))
        self._arguments = engine.native.handle, address(self._state), address(self._control)

    def prepare(self, bounds: Reals, parameters: Reals, iterations: Any, shift: Any) -> None:
        engine, step, request = self._engine, self._step, self._request
        if require_count(iterations, "iterations", 1) > _MOST_STEPS:
            raise ValueError(f"iterations must be at most {_MOST_STEPS}, got {iterations}")
        step.most_steps = iterations
        step.shifts = self._is_used if shift is None else as_flag("shift", shift)
        with engine:
            if bounds is not self.bounds or not len(self._fixed):
                self._take_bounds(bounds)
            request.parameters, request.warm_start = address(parameters), not self._has_plan
            if not self._has_plan:
                assert self._seed is not None
                point = require_finite(self._seed.point, "the last solve's result")
                request.values, request.multipliers = map(address, point)
            listener = engine.listener
            request.callback = listener.callback
            while listener.check(
                library.pfm_engine_prepare_step(engine.native.handle, self._address)
            ):
                engine.prepare(self._fixed)
            self.parameters, self._has_plan, self._is_used = parameters, True, False
        if request.status:
            if request.cause == native.INTERRUPTED:
                raise KeyboardInterrupt
            if request.status == INVALID_NUMBER and engine.verifier.is_on and self._is_mended():
                return self.prepare(bounds, parameters, iterations, False)
            why = explain(request, engine.description.rows, self._name_place, None)
            raise RuntimeError(
                f"the preparation ended with {STATUSES[request.status]}: {why} "
                "Call solve to start from a new plan."
            )

    def _is_mended(self) -> bool:
        """Asks CasADi about the invalid number. If it takes over, the plan is the new seed."""
        engine, point = self._engine, np.array(point_of(self.plan()))
        with engine:
            engine.verifier.check(engine.nlp, self._request, point[0], self.bounds, self.parameters)
            if not engine.follow_verifier():
                return False
            assert self._seed is not None
            engine.last_run = self._seed._replace(point=np.nan_to_num(point))
            self.follow(engine.last_run)
        return True

    def _name_place(self, place: int) -> str:
        return name_place(self._engine.description, place)

    def feedback(self, state: Any) -> Reals:
        own, outcome = self._state, native.NEEDS_SET_UP
        with self._engine:
            if self._has_plan and self._native is self._engine.native:
                # as_vector alone would add a twentieth to the latency.
                is_plain = type(state) is np.ndarray and state.dtype is own.dtype
                own[:] = state if is_plain and state.shape == own.shape else self._read(state)
                outcome = library.pfm_engine_feedback(*self._arguments)
            if outcome == native.READY:
                self._is_used = True
                return self._control.copy()
        if outcome < 0:
            raise native.native_error()
        if outcome == native.NEEDS_SET_UP:
            raise RuntimeError("feedback needs a prepared step; call prepare first")
        require_finite(own, "state")
        raise RuntimeError("this state gives no finite step; call solve to start from a new plan")

    def _read(self, state: Any) -> Reals:
        return as_vector(state, len(self._state), "state")

    def plan(self) -> Iterate:
        engine = self._engine
        with engine:
            if not self._has_plan or self._native is not engine.native:
                raise RuntimeError("there is no plan yet; call prepare first")
            point = np.zeros(engine.description.bounds.shape)
            engine.listener.check(
                library.pfm_engine_read_plan(engine.native.handle, *map(address, point))
            )
        return iterate_of(point, engine.description)
