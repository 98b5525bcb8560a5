"""From the arguments of a solve, which are by name, to flat vectors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals, as_vector, require_finite, require_no_nan
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.result import Result, point_of
from pyfatrop_mu._solver.series import look_up


def _by_name(value: Any, what: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dict by name, got {type(value).__name__}")
    return value


def starting_point(description: Description, guess: Result | Mapping[str, Any] | None) -> Reals:
    """(values, multipliers)."""
    if isinstance(guess, Result):
        values, multipliers = point_of(guess)
        if description.rates and len(values) < description.bounds.shape[1]:
            if (point := _with_first_rates(description, guess)) is not None:
                return point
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


def _with_first_rates(description: Description, guess: Result) -> Reals | None:
    """A result that an earlier release stored has no limits on the first step's rate."""
    assert description.rates is not None
    point = starting_point(description, None)
    is_whole = point.shape[1] == len(point_of(guess)[0]) + len(description.rates.first)
    if not is_whole or guess.names != tuple(description.names)[: len(guess.names)]:
        return None
    point[:, np.delete(np.arange(point.shape[1]), description.rates.first)] = point_of(guess)
    point[0, : description.rows] = 0
    return require_finite(point, "the guess")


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


def parameters_for(
    description: Description, given: Any, before: Reals | None = None, previous_control: Any = None
) -> Reals:
    parameters = (description.parameters if before is None else before).copy()
    if previous_control is not None:
        if description.rates is None:
            raise ValueError(
                "previous_control is for a Model of at least two steps that uses der() of a "
                "control, and this problem is none; leave it out"
            )
        place = parameters[description.rates.previous_control :]
        control = as_vector(previous_control, len(place) - 1, "previous_control")
        place[0], place[1:] = True, require_finite(control, "previous_control")
    names = description.parameter_names
    if given is not None and (type(given) is np.ndarray or not isinstance(given, Mapping)):
        if len(names) != 1:
            raise TypeError(f"parameters must be a dict with keys from {list(names)}")
        given = dict.fromkeys(names, given)
    for name, value in (given or {}).items():
        series, what = look_up(names, name, "parameter"), f"parameter {name}"
        if type(value) is np.ndarray and series.takes_one_stage(value):
            parameters[series.selector].reshape(series.shape or -1)[:] = value
        else:
            parameters[series.selector] = series.flatten(value, what)
    if np.count_nonzero(parameters != parameters):
        for name, value in (given or {}).items():
            require_no_nan(names[name].flatten(value, name), f"parameter {name}")
        missing = [name for name, s in names.items() if np.isnan(parameters[s.index]).any()]
        raise ValueError(f"no value was given for the parameters {missing}; pass parameters=...")
    return parameters
