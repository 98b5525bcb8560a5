"""The solver that users hold: built once, solved many times."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals, as_vector, require_finite, require_no_nan
from pyfatrop_mu._solver.base import SolverBase
from pyfatrop_mu._solver.engine import Engine, IterationHook
from pyfatrop_mu._solver.options import as_flag, as_seconds, parse_options
from pyfatrop_mu._solver.problem import Description, Problem
from pyfatrop_mu._solver.result import Iterate, Result, point_of
from pyfatrop_mu._solver.sensitivity import Names, names_of
from pyfatrop_mu._solver.series import look_up


class Solver(SolverBase):
    """Solves one problem, as often as needed. docs/options.md lists the options."""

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

        `guess` is an earlier result, or values by name. With `warm_start`, a result's multipliers
        are used too. `callback(log_row, iterate)` runs at each iteration, and stops the solve by
        returning True.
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
    names = description.names.items()
    variables = {name: own for name, own in names if (own.index >= description.rows).all()}
    return lambda row, point: bool(callback(row, Iterate(point.copy(), variables)))


def _rebuild(problem: Problem, options: dict[str, Any]) -> Solver:
    return Solver(problem, **options)


def _by_name(value: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dict by name, got {type(value).__name__}")
    return value


def starting_point(description: Description, guess: Result | Mapping[str, Any] | None) -> Reals:
    """(values, multipliers)."""
    point = np.zeros(description.bounds.shape)
    variables = point[0][description.rows :]
    if isinstance(guess, Result):
        values, multipliers = point_of(guess)
        if values.shape != point[0].shape or guess.names != tuple(description.names):
            raise ValueError(
                f"the guess is a result of another problem: it has {values.size} rows and "
                f"variables named {guess.names}, and this problem has {point[0].size} named "
                f"{tuple(description.names)}; pass values by name instead"
            )
        variables[:], point[1] = values[description.rows :], multipliers
        return require_finite(point, "the guess")
    variables[:] = description.guess
    for name, value in _by_name({} if guess is None else guess, "guess").items():
        series, what = look_up(description.names, name, "variable"), f"the guess of {name}"
        if (series.index < description.rows).any():
            raise ValueError(f"{name} is a constraint, and only variables take a guess")
        point[0, series.index] = require_finite(series.flatten(value, what), what)
    return point


def bounds_for(
    description: Description, changes: Mapping[str, tuple[Any, Any]] | None, initial_state: Any
) -> Reals:
    if changes is None and initial_state is None:
        return description.bounds
    bounds, fixed = description.bounds.copy(), description.initial_state
    for name, pair in _by_name({} if changes is None else changes, "bounds").items():
        series = look_up(description.names, name, "variable or constraint")
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"the bounds of {name} must be a pair (lower, upper), got {pair!r:.80}")
        for side, value, what in zip(bounds, pair, ("lower", "upper"), strict=True):
            if value is not None:
                side[series.index] = series.flatten(value, f"the {what} bound of {name}")
    if fixed is not None:
        # New bounds on the states do not free an initial state that was fixed.
        held = fixed[description.bounds[0, fixed] == description.bounds[1, fixed]]
        bounds[:, held] = description.bounds[:, held]
    if initial_state is not None:
        if fixed is None:
            raise ValueError("a plain NLP has no initial_state; use parameters or bounds")
        values = as_vector(initial_state, len(fixed), "initial_state")
        bounds[:, fixed] = require_finite(values, "initial_state")
    return bounds


def parameters_for(description: Description, given: Any) -> Reals:
    parameters, names = description.parameters.copy(), description.parameter_names
    if given is not None and not isinstance(given, Mapping):
        if len(names) != 1:
            raise TypeError(f"parameters must be a dict with keys from {list(names)}")
        given = dict.fromkeys(names, given)
    for name, value in (given or {}).items():
        series, what = look_up(names, name, "parameter"), f"parameter {name}"
        parameters[series.index] = require_no_nan(series.flatten(value, what), what)
    if np.isnan(parameters).any():
        missing = [name for name, s in names.items() if np.isnan(parameters[s.index]).any()]
        raise ValueError(f"no value was given for the parameters {missing}; pass parameters=...")
    return parameters
