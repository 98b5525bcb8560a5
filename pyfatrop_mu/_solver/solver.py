"""The solver that users hold: built once, solved many times."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._solver.arguments import bounds_for, parameters_for, starting_point
from pyfatrop_mu._solver.base import SolverBase
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.listener import IterationHook
from pyfatrop_mu._solver.options import as_flag, as_seconds, parse_options
from pyfatrop_mu._solver.problem import Description, Problem, casadi_patterns_of
from pyfatrop_mu._solver.real_time import BUDGET
from pyfatrop_mu._solver.result import Iterate, Result, iterate_of
from pyfatrop_mu._solver.sensitivity import Names, names_of


class Solver(SolverBase):
    """Solves one problem, as often as needed.

    Args:
        problem: an Ocp, an Nlp, or the result of `Model.transcribe`.
        **options: see docs/options.md.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(
                "expected an Ocp, an Nlp or the result of Model.transcribe, "
                f"got {type(problem).__name__}"
            )
        self._problem, self._given_options = problem, options
        self._engine = Engine(problem, parse_options(options))
        self._engine.set_up(self._engine.description.bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._problem, self._given_options)

    def solve(
        self,
        *,
        initial_state: Any = None,
        previous_control: Any = None,
        parameters: Any = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        guess: Result | Mapping[str, Any] | None = None,
        warm_start: bool | None = None,
        max_wall_time: float | None = None,
        callback: Callable[[np.void, Iterate], object] | None = None,
    ) -> Result:
        """Each argument holds for this call only; what is left out is as in the problem.

        Args:
            initial_state: the state at the first stage.
            previous_control: the controls that were applied last. A Model's der() of a control
                then counts from them in the first step too.
            parameters: values by name, or the values alone if there is one name.
            bounds: (lower, upper) by the name of a variable or constraint. None keeps a side.
            guess: an earlier result, or values by name.
            warm_start: whether to use that result's multipliers too.
            max_wall_time: the seconds after which the solve ends with "time_limit".
            callback: a function of (log_row, iterate) that runs at each iteration, and stops the
                solve by returning True.
        """
        description, options = self._engine.description, self._engine.options
        warm = options.warm_start if warm_start is None else as_flag("warm_start", warm_start)
        if warm_start and not isinstance(guess, Result):
            raise ValueError("warm_start=True needs multipliers; pass an earlier result as guess")
        seconds = options.max_wall_time if max_wall_time is None else as_seconds(max_wall_time)
        return self._engine.solve(
            starting_point(description, guess),
            bounds_for(description, bounds, initial_state),
            parameters_for(description, parameters, None, previous_control),
            warm_start=warm and isinstance(guess, Result),
            max_wall_time=seconds,
            hook=as_hook(callback, description),
        ).result

    def prepare(
        self,
        *,
        parameters: Any = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        previous_control: Any = None,
        iterations: int = BUDGET,
        shift: bool | None = None,
    ) -> None:
        """The first half of a real-time iteration: all that can be done before the measurement.

        It goes on from the last solve or feedback, and linearises once. Without either, it solves
        first.

        Args:
            parameters, bounds: as for `solve`. They stay as they last were unless they are given.
            previous_control: as for `solve`. By default it is what the last `feedback` returned.
            iterations: the most factorisations, unless the Hessian needs regularising.
            shift: whether to move the plan on by one stage. By default, if a feedback has used it.
        """
        description, previous = self._engine.description, previous_control

        def solve() -> None:
            self.solve(parameters=parameters, bounds=bounds, previous_control=previous)

        def changes(in_force: Callable[[str], Reals]) -> tuple[Reals | None, Reals | None]:
            limits = (
                None
                if bounds is None
                else bounds_for(description, bounds, None, in_force("bounds"))
            )
            if parameters is None and previous is None:
                return limits, None
            replaces_all = type(parameters) is np.ndarray and description.rates is None
            before = None if replaces_all else in_force("parameters")
            return limits, parameters_for(description, parameters, before, previous)

        self._real_time.prepare(solve, changes, iterations, shift)

    def export(self, folder: str | os.PathLike[str], *, name: str = "solver") -> Path:
        """Writes source that CMake and a C++17 compiler build into a shared and a static library.

        It starts with the parameters and bounds of the last solve, or else with the problem's.
        docs/export.md has the rest.

        Args:
            folder: where to write it. Files that are not an export's own are left alone.
            name: of the library, and the prefix of its C functions.
        """
        from pyfatrop_mu._export.export import export

        engine = self._engine
        return export(engine, engine.description, folder, name, casadi_patterns_of(self._problem))

    @cached_property
    def _names(self) -> Names:
        return names_of(self._engine.description)


def as_hook(
    callback: Callable[[np.void, Iterate], object] | None, description: Description
) -> IterationHook | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function of (log_row, iterate), got {callback!r}")
    return lambda row, point: bool(callback(row, iterate_of(point.copy(), description)))


def _rebuild(problem: Problem, options: dict[str, Any]) -> Solver:
    return Solver(problem, **options)
