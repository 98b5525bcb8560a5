"""A native interior-point method: ours, or Fatrop's."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.description import Method
from pyfatrop_mu._binding.events import Events
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._binding.objects import NativeObject

# Takes an event and the solve in progress, and returns whether to stop.
EventHandler = Callable[[int, native.Solve], bool]


def _call_with_events(handle: EventHandler, solve: native.Solve, call: Callable[[], int]) -> None:
    with Events(lambda event: handle(event, solve)) as events:
        solve.callback = events.callback
        events.check(call())


class Driver:
    def __init__(
        self,
        arrangement: NativeObject,
        variables: int,
        method: Method,
        memory: Reals,
        bounds: Reals,
        options: Mapping[str, float],
    ) -> None:
        """Every solve must have the equalities and the free rows that `bounds` has."""
        self._memory, self._variables = memory, variables
        if not method.uses_fatrop:
            native.lend_blas()
        self._handle = library.pfm_solver_create(
            arrangement.handle, address(memory), method.to_native()
        )
        if not self._handle:
            raise native.native_error()
        # At exit a daemon thread may still be solving.
        weakref.finalize(self, library.pfm_solver_destroy, self._handle).atexit = False
        for name in options.keys() & self.option_names() if options else ():
            if library.pfm_solver_set_option(self._handle, name.encode(), options[name]):
                raise native.native_error()
        reason, megabytes = np.zeros(1, np.int32), np.zeros(1)
        if library.pfm_solver_prepare(self._handle, *map(address, (*bounds, reason, megabytes))):
            raise native.native_error()
        # Why its solves start with the sparse KKT solver, and what that then needs.
        self.sparse_reason, self.sparse_megabytes = int(reason[0]), float(megabytes[0])

    def option_names(self) -> set[str]:
        return set(library.pfm_solver_options(self._handle).decode().split())

    def lu_modes(self, stages: int) -> list[str]:
        names = (*native.LU_MODES, "sparse", "none")
        return [names[library.pfm_solver_lu_mode(self._handle, k)] for k in range(stages)]

    def solve(
        self,
        bounds: Reals,
        point: Reals,
        handle: EventHandler,
        *,
        max_wall_time: float,
        warm_start: bool,
        report_iterations: bool,
    ) -> native.Solve:
        """`bounds` is (lower, upper). `point` is (values, multipliers), and is overwritten."""
        lower, values, row = address(bounds), address(point), bounds.strides[0]
        solve = native.Solve(lower, lower + row, values, values + row)
        solve.max_wall_time = max_wall_time
        solve.warm_start = warm_start
        solve.report_iterations = report_iterations
        _call_with_events(handle, solve, lambda: library.pfm_solver_solve(self._handle, solve))
        return solve

    def sensitivity(self, places: Ints, handle: EventHandler) -> Reals:
        """A row of derivatives of all variables by the bound of each place, an equality."""
        keep, solve = native.Borrowed(), native.Solve()
        out = np.zeros((len(places), self._variables))
        _call_with_events(
            handle,
            solve,
            lambda: library.pfm_solver_sensitivity(
                self._handle, keep.ints(places), solve.callback, address(out)
            ),
        )
        return out
