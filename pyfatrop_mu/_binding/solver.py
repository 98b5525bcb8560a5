"""A native interior-point solver."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Generator, Mapping, Sequence

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.description import Kernel, LinearMap, Placement
from pyfatrop_mu._binding.library import address, library

_FAILED, _CONTINUE, _STOP = range(3)

# Takes an event and the solve in progress, and returns whether to stop.
EventHandler = Callable[[int, native.Solve], bool]


def _serve(
    handle: EventHandler, solve: native.Solve, errors: list[BaseException]
) -> Generator[int, int, None]:
    """Answers native callbacks.

    ctypes swallows an exception that leaves a callback, and Ctrl-C can strike before a function
    reaches its first `try`. A generator is already inside its `try` when it is resumed.
    """
    try:
        event = yield _CONTINUE
        while True:
            event = yield _STOP if handle(event, solve) else _CONTINUE
    except GeneratorExit:
        raise
    except BaseException as error:
        errors.append(error)
    while True:
        yield _FAILED


def _call_with_events(handle: EventHandler, solve: native.Solve, call: Callable[[], int]) -> None:
    errors: list[BaseException] = []
    server = _serve(handle, solve, errors)
    next(server)
    solve.callback = native.Callback(server.send)
    try:
        failed = call()
    finally:
        server.close()
    if errors:
        raise errors.pop()
    if failed:
        raise native.native_error()


class NativeSolver:
    def __init__(
        self,
        placement: Placement,
        *,
        memory: Reals,
        values: LinearMap,
        kernels: Sequence[Kernel] | None,
        lu: str,
        own_recursion: bool,
        options: Mapping[str, float],
    ) -> None:
        """Without kernels, the event handler evaluates the model."""
        keep = native.Borrowed()
        self._memory = memory
        self._variables = len(placement.variable_owner)
        programs = [kernel.to_native(keep) for kernel in kernels or ()]
        model = native.Model(
            *(address(memory), memory.size, self._variables, len(values.base) - 1),
            *((native.Kernel * len(programs))(*programs), len(programs), kernels is None),
            *(part.to_native(keep) for part in (values, placement.jacobian, placement.hessian)),
            *map(keep.ints, (placement.variable_source, placement.variable_owner)),
            *(keep.ints(placement.row_source), keep.reals(placement.row_scale)),
        )
        structure = placement.structure.to_native(keep, lu, own_recursion)
        self._handle = library.pfm_solver_create(structure, model)
        if not self._handle:
            raise native.native_error()
        # At exit a daemon thread may still be solving.
        weakref.finalize(self, library.pfm_solver_destroy, self._handle).atexit = False
        for name, value in options.items():
            if library.pfm_solver_set_option(self._handle, name.encode(), value):
                raise native.native_error()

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

    def sensitivity(self, rows: Ints, handle: EventHandler) -> Reals:
        """A row of derivatives of all variables for each given stage row."""
        keep, solve = native.Borrowed(), native.Solve()
        out = np.zeros((len(rows), self._variables))
        _call_with_events(
            handle,
            solve,
            lambda: library.pfm_solver_sensitivity(
                self._handle, keep.ints(rows), solve.callback, address(out)
            ),
        )
        return out
