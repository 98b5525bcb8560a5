"""The derivatives of a solution, in the user's names."""

from __future__ import annotations

import dataclasses
import math
import numbers
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, require_finite
from pyfatrop_mu._binding.library import NO_MINIMUM
from pyfatrop_mu._solver.differentiator import Differentiator
from pyfatrop_mu._solver.engine import Engine, Run
from pyfatrop_mu._solver.options import unknown_name
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.series import Series

_MOST_ENTRIES = 250_000_000  # of a Jacobian: 2 GB
_SEEDS_AT_ONCE = 1_000_000


class Quantity(NamedTuple):
    """Places among a direction's inputs or outputs; see pfm_derivative."""

    series: Series
    twins: Ints | None = None  # places that move with those: both bounds of an equality
    is_held: Ints | None = None  # entries that nothing moves
    is_scalar: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.is_scalar else self.series.shape or self.series.index.shape

    def entries(self, rows: Reals) -> Reals:
        found = rows[..., self.series.selector].copy()
        if self.twins is not None:
            found += rows[..., self.twins]
        if self.is_held is not None:
            found[..., self.is_held] = 0
        return found

    def add(self, rows: Reals, values: Reals) -> None:
        if self.is_held is not None:
            values = values.copy()
            values[..., self.is_held] = 0
        rows[..., self.series.selector] += values
        if self.twins is not None:
            rows[..., self.twins] += values


class Names(NamedTuple):
    inputs: Mapping[str, Quantity]
    outputs: Mapping[str, Quantity]


def moved(series: Series, offset: int) -> Quantity:
    return Quantity(dataclasses.replace(series, index=series.index + offset))


def names_of(description: Description) -> Names:
    """As a Solver has them."""
    variables, rows, parameters = description.sizes
    places, fixed = variables + rows, description.initial_state
    inputs, outputs = (
        {},
        {"objective": Quantity(Series(np.array([2 * places + parameters])), is_scalar=True)},
    )
    if fixed is not None:
        inputs["initial_state"] = Quantity(Series(parameters + fixed), parameters + places + fixed)
        fixed = fixed[description.bounds[0, fixed] == description.bounds[1, fixed]]
    for name, series in description.names.items():
        outputs |= {name: Quantity(series), f"multipliers:{name}": moved(series, places)}
        is_held = None if fixed is None else np.flatnonzero(np.isin(series.index, fixed))
        for side, offset in (("lower", parameters), ("upper", parameters + places)):
            inputs[f"{side}:{name}"] = moved(series, offset)._replace(is_held=is_held)
    inputs |= {name: Quantity(series) for name, series in description.parameter_names.items()}
    return Names(inputs, outputs)


class _ByName(Mapping[str, Any]):
    """Reads each quantity only when it is asked for."""

    def __init__(self, quantities: Mapping[str, Quantity], row: Reals, what: str) -> None:
        self._quantities, self._row, self._what = quantities, row, what

    def __getitem__(self, name: str) -> Any:
        if name not in self._quantities:
            raise KeyError(str(unknown_name(self._what, name, self._quantities)))
        own = self._quantities[name]
        entries = own.entries(self._row)
        return float(entries[0]) if own.is_scalar else own.series.arrange(entries)

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __len__(self) -> int:
        return len(self._quantities)

    def __repr__(self) -> str:
        return repr(dict(self))


class Sensitivity:
    """The derivatives of one solution, `result`. They stay valid after further solves.

    docs/sensitivities.md lists the names of the inputs and outputs. Where the solution is not
    differentiable, each method gives a RuntimeWarning, or a RuntimeError if there is no answer.
    """

    def __init__(
        self, engine: Engine, differentiator: Differentiator, names: Names, smoothing: float | None
    ) -> None:
        if smoothing is not None:
            is_number = isinstance(smoothing, numbers.Real) and not isinstance(smoothing, bool)
            if not (is_number and 0 <= smoothing < math.inf):
                raise ValueError(
                    f"smoothing must be a barrier parameter, at least 0, got {smoothing!r}"
                )
        run = engine.last_solution("sensitivities need")
        differentiator.require_exact()
        self._differentiator, self._names = differentiator, names
        self._mu = smoothing or engine.options.mu_target
        self._run = _smoothed(differentiator.exact, run, smoothing) if smoothing else run
        self.result = self._run.result

    def forward(
        self, changes: Mapping[str, Any] | None = None, /, **more: Any
    ) -> Mapping[str, Any]:
        """How each output changes, to first order, with these changes of the inputs.

        Args:
            changes: by the name of an input, and in its shape. What is left out is zero.
            **more: further changes, as keywords.
        """
        seeds = _seeds(self._names.inputs, changes, more, self._differentiator.inputs, "input")
        uses_parameters = bool(seeds[0, : self._differentiator.parameters].any())
        if uses_parameters:
            self._differentiator.require_products()
        outputs = self._names.outputs
        wants_lam_p = "lam_p" in outputs and self._differentiator.with_parameters[1] is not None
        return _ByName(
            outputs,
            self._apply(seeds, False, uses_parameters or wants_lam_p, wants_lam_p)[0],
            "output",
        )

    def adjoint(
        self, weights: Mapping[str, Any] | None = None, /, **more: Any
    ) -> Mapping[str, Any]:
        """The gradient, by each input, of the sum of the outputs times these weights.

        Args:
            weights: by the name of an output, and in its shape. What is left out is zero.
            **more: further weights, as keywords.
        """
        own, inputs = self._differentiator, self._names.inputs
        seeds = _seeds(self._names.outputs, weights, more, own.outputs, "output")
        if own.parameters and own.with_parameters[1] is None:
            inputs = {name: each for name, each in inputs.items() if not self._is_parameter(each)}
        return _ByName(inputs, self._apply(seeds, True, True)[0], "input")

    def jacobian(self, of: str, by: str) -> Reals:
        """Its shape is the output's and then the input's. Stages that differ in size are flat.

        Args:
            of: the name of an output.
            by: the name of an input.
        """
        own = self._differentiator
        output, given = (
            _find(self._names.outputs, of, "output"),
            _find(self._names.inputs, by, "input"),
        )
        height, width = len(output.series.index), len(given.series.index)
        if height * width > _MOST_ENTRIES:
            raise ValueError(
                f"a Jacobian has at most {_MOST_ENTRIES:,} entries, and this one would have "
                f"{height:,} by {width:,}; use forward or adjoint"
            )
        if uses_parameters := self._is_parameter(given) or of == "lam_p":
            own.require_products()
        is_adjoint = height < width
        source, target = (output, given) if is_adjoint else (given, output)
        count, step = min(height, width), max(_SEEDS_AT_ONCE // own.outputs, 1)
        parts = [np.zeros((0, max(height, width)))]
        for first in range(0, count, step):
            units = np.eye(min(step, count - first), count, first)
            seeds = np.zeros((len(units), own.outputs if is_adjoint else own.inputs))
            source.add(seeds, units)
            parts.append(
                target.entries(self._apply(seeds, is_adjoint, uses_parameters, of == "lam_p"))
            )
        found = np.concatenate(parts)
        return (found if is_adjoint else found.T).reshape(output.shape + given.shape)

    def _is_parameter(self, given: Quantity) -> bool:
        return bool((given.series.index < self._differentiator.parameters).any())

    def _apply(
        self, seeds: Reals, is_adjoint: bool, uses_parameters: bool, wants_lam_p: bool = False
    ) -> Reals:
        rows, flaw, culprit = self._differentiator.apply(
            self._run,
            self._mu,
            seeds,
            is_adjoint=is_adjoint,
            uses_parameters=uses_parameters,
            wants_lam_p=wants_lam_p,
        )
        if flaw >= NO_MINIMUM:
            raise RuntimeError(self._differentiator.explain(flaw, culprit))
        if flaw:
            warnings.warn(self._differentiator.explain(flaw, culprit), RuntimeWarning, stacklevel=3)
        return rows


def _smoothed(engine: Engine, run: Run, mu: float) -> Run:
    found = engine.solve(
        run.point.copy(),
        run.bounds,
        run.parameters,
        warm_start=True,
        max_wall_time=math.inf,
        mu_target=mu,
    )
    if not found.result.success:
        raise RuntimeError(
            f"the solve for smoothing={mu:g} ended with {found.result.status}; try less. "
            + found.result.message
        )
    return found


def _find(quantities: Mapping[str, Quantity], name: str, what: str) -> Quantity:
    if name not in quantities:
        raise unknown_name(what, name, quantities)
    return quantities[name]


def _seeds(
    quantities: Mapping[str, Quantity], given: Any, more: dict[str, Any], size: int, what: str
) -> Reals:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"expected a dict by the name of each {what}, got {type(given).__name__}")
    seeds = np.zeros((1, size))
    for name, value in {**(given or {}), **more}.items():
        own = _find(quantities, name, what)
        own.add(seeds[0], require_finite(own.series.flatten(value, name), name))
    return seeds
