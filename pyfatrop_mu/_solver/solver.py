"""The solver that users hold: built once, solved many times."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals, as_vector, require_finite, require_no_nan
from pyfatrop_mu._solver.base import SolverBase
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.listener import IterationHook
from pyfatrop_mu._solver.options import as_flag, as_seconds, parse_options
from pyfatrop_mu._solver.problem import Description, Problem, casadi_patterns_of
from pyfatrop_mu._solver.real_time import BUDGET
from pyfatrop_mu._solver.result import Iterate, Result, iterate_of, point_of
from pyfatrop_mu._solver.sensitivity import Names, names_of
from pyfatrop_mu._solver.series import look_up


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
        self._engine.prepare(self._engine.description.bounds)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._problem, self._given_options)

    def solve(
        self,
        *,
        initial_state: Any = None,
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
            parameters_for(description, parameters),
            warm_start=warm and isinstance(guess, Result),
            max_wall_time=seconds,
            hook=as_hook(callback, description),
        ).result

    def prepare(
        self,
        *,
        parameters: Any = None,
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
        iterations: int = BUDGET,
        shift: bool | None = None,
    ) -> None:
        """The first half of a real-time iteration: all that can be done before the measurement.

        It goes on from the last solve or feedback, and linearises once. Without either, it solves
        first.

        Args:
            parameters, bounds: as for `solve`. They stay as they last were unless they are given.
            iterations: the most factorisations, unless the Hessian needs regularising.
            shift: whether to move the plan on by one stage. By default, if a feedback has used it.
        """
        if self._engine.last_run is None:
            self.solve(parameters=parameters, bounds=bounds)
        description, own = self._engine.description, self._following()
        own.prepare(
            bounds_for(description, bounds, None, own.bounds),
            own.parameters
            if parameters is None
            else parameters_for(description, parameters, own.parameters),
            iterations,
            shift,
        )

    def export(self, folder: str | os.PathLike[str], *, name: str = "solver") -> Path:
        """Writes source that CMake and a C++17 compiler alone build into lib<name>.so and .a.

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


def _by_name(value: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dict by name, got {type(value).__name__}")
    return value


def starting_point(description: Description, guess: Result | Mapping[str, Any] | None) -> Reals:
    """(values, multipliers)."""
    if isinstance(guess, Result):
        values, multipliers = point_of(guess)
        if len(values) != description.bounds.shape[1] or guess.names != tuple(description.names):
            raise ValueError(
                f"the guess is a result of another problem: it has {values.size} rows and "
                f"variables named {guess.names}, and this problem has "
                f"{description.bounds.shape[1]} named {tuple(description.names)}; "
                "pass values by name instead"
            )
        point = np.empty(description.bounds.shape)
        point[0], point[1] = values, multipliers
        if guess.status == "success":  # so it is finite
            return point
        point[0, : description.rows] = 0
        return require_finite(point, "the guess")
    point = np.zeros(description.bounds.shape)
    point[0, description.rows :] = description.guess
    for name, value in () if guess is None else _by_name(guess, "guess").items():
        series, what = look_up(description.names, name, "variable"), f"the guess of {name}"
        if (series.index < description.rows).any():
            raise ValueError(f"{name} is a constraint, and only variables take a guess")
        point[0, series.index] = require_finite(series.flatten(value, what), what)
    return point


def bounds_for(
    description: Description,
    changes: Mapping[str, tuple[Any, Any]] | None,
    initial_state: Any,
    before: Reals | None = None,
) -> Reals:
    """`before` stands in for the problem's own."""
    before = description.bounds if before is None else before
    if changes is None and initial_state is None:
        return before
    bounds, fixed = before.copy(), description.initial_state
    for name, pair in () if changes is None else _by_name(changes, "bounds").items():
        series = look_up(description.names, name, "variable or constraint")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"the bounds of {name} must be a pair (lower, upper), got {pair!r:.80}")
        for side, value, what in zip(bounds, pair, ("lower", "upper"), strict=True):
            if value is not None:
                side[series.index] = series.flatten(value, f"the {what} bound of {name}")
    if changes:
        # New bounds on the states do not free an initial state that was fixed.
        bounds[:, description.held_states] = before[:, description.held_states]
    if initial_state is not None:
        if fixed is None:
            raise ValueError("a plain NLP has no initial_state; use parameters or bounds")
        values = as_vector(initial_state, len(fixed), "initial_state")
        bounds[0][fixed] = bounds[1][fixed] = require_finite(values, "initial_state")
    return bounds


def parameters_for(description: Description, given: Any, before: Reals | None = None) -> Reals:
    parameters = (description.parameters if before is None else before).copy()
    names = description.parameter_names
    if given is not None and (type(given) is np.ndarray or not isinstance(given, Mapping)):
        if len(names) != 1:
            raise TypeError(f"parameters must be a dict with keys from {list(names)}")
        given = dict.fromkeys(names, given)
    for name, value in (given or {}).items():
        series, what = look_up(names, name, "parameter"), f"parameter {name}"
        parameters[series.selector] = series.flatten(value, what)
    if np.count_nonzero(parameters != parameters):
        for name, value in (given or {}).items():
            require_no_nan(names[name].flatten(value, name), f"parameter {name}")
        missing = [name for name, s in names.items() if np.isnan(parameters[s.index]).any()]
        raise ValueError(f"no value was given for the parameters {missing}; pass parameters=...")
    return parameters
