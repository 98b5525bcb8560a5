"""From a model and a method to blocks of functions, with a stage for each row and variable."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals, join, require_finite, require_no_nan
from pyfatrop_mu._modelling.continuous.declarations import (
    ENDS,
    ROLES,
    SIGNALS,
    Constraint,
    Declarations,
    Quantity,
    entries,
)
from pyfatrop_mu._modelling.continuous.dynamics import Dynamics
from pyfatrop_mu._modelling.continuous.grid import Grid, series_of
from pyfatrop_mu._modelling.continuous.methods import Method
from pyfatrop_mu._modelling.continuous.slacks import Slacks
from pyfatrop_mu._modelling.soft import is_soft
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description, Problem, Rates
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._structure.staging import SPREAD, Staging
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block
from pyfatrop_mu._symbolic.formulate import formulate

_ZERO, _OPEN = np.zeros((2, 1)), np.array([[-np.inf], [np.inf]])
_ONCE = np.zeros(1, np.int64)


class TranscribedModel(Problem):
    """What Model.transcribe returns. Later changes to the model do not reach it."""

    # Without the first step's rate, which batch format 1 leaves out of a model's hash.
    _without_first_rate: TranscribedModel | None = None

    def __init__(
        self, description: Description, blocks: list[Block], plain: TranscribedModel | None = None
    ) -> None:
        self._description, self._parts, self._without_first_rate = description, blocks, plain

    @property
    def _hashed(self) -> TranscribedModel:
        return self._without_first_rate or self

    def _blocks(self) -> list[Block]:
        return self._parts

    def _formulate(self, options: Options) -> SparseNlp:
        return formulate(self._parts, *self._description.sizes, options)


def transcribe(
    model: Declarations, dynamics: Dynamics, method: Method, steps: int, final_time: Any
) -> TranscribedModel:
    plain = _Transcription(model, dynamics, method, steps, final_time, None).finish()
    residuals = [equation.residual for equation in model.equations]
    used = [*residuals, *model.integrands, *(row.expression for row in model.constraints)]
    if steps < 2 or "rate" not in model.used_by(model.stack(used)):
        return plain
    return _Transcription(model, dynamics, method, steps, final_time, plain).finish()


class _Transcription:
    """Given the plain transcription, it makes the one that has a rate in the first step too."""

    def __init__(
        self,
        model: Declarations,
        dynamics: Dynamics,
        method: Method,
        steps: int,
        final_time: Any,
        plain: TranscribedModel | None,
    ) -> None:
        self._model, self._steps, self._final_time, self._plain = model, steps, final_time, plain
        self._rate_limits: list[str] = []
        self._is_held = _integrals_to_hold(model)
        held = np.flatnonzero(self._is_held)
        self._grid = Grid(model, dynamics, method, steps, final_time, held, plain is not None)
        self._slacks = Slacks(self._grid.variables)
        self._blocks: list[Block] = []
        self._row_names: dict[str, Series] = {}
        self._row_stages: list[Ints] = []
        self._row_bounds: list[Reals] = []
        self._initial = np.full(model.size("state"), np.nan)
        for quantity in model.quantities:
            if quantity.initial is not None:
                self._initial[self._grid.places_of(quantity)[0]] = quantity.initial
        # Written in one function, the dynamics and the integrands share their common parts.
        self._on_intervals: list[tuple[Any, Ints]] = []
        interval = self._grid.interval
        self._integrals = interval.length * sum(
            weight * model.at(point, model.stack(model.integrands))
            for weight, point in zip(interval.weights, interval.points, strict=True)
        )

    def finish(self) -> TranscribedModel:
        model, intervals = self._model, np.arange(self._steps)
        dynamics = model.stack(self._grid.interval.rows)
        rows = self._new_rows("dynamics", intervals[:, None], dynamics.numel(), _ZERO)
        self._on_intervals.append((dynamics, rows))
        for i, constraint in enumerate(model.constraints):
            name = constraint.name or f"constraint_{i}"
            if model.used_by(constraint.expression).keys() & SIGNALS:
                self._add_path_constraint(name, constraint)
            else:
                self._add_single_constraint(name, constraint)
        self._add_once(sum(model.costs, model.kind(0)), np.array([OBJECTIVE]))
        self._define_held_integrals()
        self._add_times()
        outputs, targets = zip(*self._on_intervals, strict=True)
        self._blocks += self._grid.block(ca.vertcat(*outputs), intervals, np.hstack(targets))
        return TranscribedModel(self._describe(), self._blocks, self._plain)

    def _new_rows(
        self, name: str, stages: Ints, size: int, bounds: Reals, *, has_time_axis: bool = True
    ) -> Ints:
        """`size` rows for each row of `stages`."""
        shape = len(stages), size
        rows = sum(earlier.size for earlier in self._row_stages) + np.arange(
            np.prod(shape)
        ).reshape(shape)
        self._row_stages.append(np.broadcast_to(stages, shape))
        self._row_bounds.append(np.tile(np.broadcast_to(bounds, (2, size)), len(stages)))
        self._row_names[name] = series_of(rows, has_time_axis=has_time_axis)
        return rows

    def _add_path_constraint(self, name: str, constraint: Constraint) -> None:
        """Imposes it wherever all the signals that it uses have a value."""
        model, grid = self._model, self._grid
        signals = model.used_by(constraint.expression).keys() & SIGNALS
        points = grid.interval.points if signals & {"algebraic", "der"} else [grid.start]
        first = int("rate" in signals and not self._plain)
        steps = np.arange(first, self._steps + (signals <= {"state", "time"}))
        self._rate_limits += [name] * ("rate" in signals and not first)
        if not len(steps):
            return
        values = model.stack([model.at(point, constraint.expression) for point in points])
        stages = steps + (signals - {"time", "schedule"} == {"next"})
        bounds = np.tile(constraint.bounds, len(points))
        rows = self._new_rows(name, stages[:, None], values.numel(), bounds)
        self._blocks += grid.block(values, steps, rows)
        if constraint.weights is not None:
            weights, homes = np.tile(constraint.weights, len(points)), stages[:, None]
            self._blocks.append(self._slacks.add(name, weights, rows, homes, has_time_axis=True))

    def _add_single_constraint(self, name: str, constraint: Constraint) -> None:
        model, expression, bounds = self._model, constraint.expression, constraint.bounds
        kept = np.arange(expression.numel())
        if constraint.name is None:
            kept = np.flatnonzero(~self._take_initial_values(constraint))
            if not len(kept):
                return
            expression, bounds = entries(expression, kept), bounds[:, kept]
        stages = np.select(
            [
                self._has_summed_integral(expression),
                model.rows_with_slope(expression, "last_state"),
                model.rows_with_slope(expression, "last_control"),
            ],
            [SPREAD, self._steps, self._steps - 1],
        )
        rows = self._new_rows(name, stages[None], len(stages), bounds, has_time_axis=False)
        self._add_once(expression, rows[0])
        if constraint.weights is not None:
            weights = constraint.weights[:, kept]
            homes = np.where(stages == SPREAD, self._steps - 1, stages)
            self._blocks.append(self._slacks.add(name, weights, rows, homes, has_time_axis=False))

    def _take_initial_values(self, constraint: Constraint) -> Mask:
        """Turns rows at_start(x) == number into bounds, which solve(initial_state=) replaces."""
        model, expression = self._model, constraint.expression
        lower, upper = constraint.bounds
        uses_more = model.rows_using(expression, *(r for r in ROLES if r != "first_state"))
        if constraint.weights is not None:
            uses_more |= is_soft(constraint.weights)  # their slacks
        is_taken = np.zeros(len(lower), bool)
        for row, state, factor in zip(*model.lone_terms(expression, "first_state"), strict=True):
            if lower[row] == upper[row] and not uses_more[row] and np.isnan(self._initial[state]):
                self._initial[state] = (lower[row] - model.at_zero(expression[row])[0]) / factor
                is_taken[row] = True
        return is_taken

    def _summed_factors(self, expression: Any) -> Any:
        jacobian = ca.jacobian(expression, self._model.of("integral"))
        return jacobian[:, np.flatnonzero(~self._is_held).tolist()]

    def _has_summed_integral(self, expression: Any) -> Mask:
        rows = [] if self._is_held.all() else self._summed_factors(expression).sparsity().row()
        return np.isin(np.arange(expression.numel()), rows)

    def _add_once(self, expression: Any, rows: Ints) -> None:
        """Adds an expression without signals to these rows; each interval adds its integrals."""
        model, start = self._model, self._grid.start
        self._blocks += self._grid.block(model.at(start, expression), _ONCE, rows[None])
        summed = np.flatnonzero(self._has_summed_integral(expression))
        if len(summed):
            factors = model.at(start, self._summed_factors(entries(expression, summed)))
            shares = ca.mtimes(factors, entries(self._integrals, np.flatnonzero(~self._is_held)))
            self._on_intervals.append((shares, np.tile(rows[summed], (self._steps, 1))))

    def _define_held_integrals(self) -> None:
        held, grid = np.flatnonzero(self._is_held), self._grid
        if len(held):
            stages = np.array([[SPREAD]])
            rows = self._new_rows("integrals", stages, len(held), _ZERO, has_time_axis=False)
            self._blocks += grid.block(-grid.held_integrals, _ONCE, rows)
            shares = entries(self._integrals, held)
            self._on_intervals.append((shares, np.tile(rows, (self._steps, 1))))

    def _add_times(self) -> None:
        """As rows without bounds, which the solver evaluates and otherwise ignores."""
        grid = self._grid
        for name, points, steps in (
            ("t", [grid.start], np.arange(self._steps + 1)),
            ("t_points", grid.interval.points, np.arange(self._steps)),
        ):
            rows = self._new_rows(name, steps[:, None], len(points), _OPEN, has_time_axis=False)
            self._blocks += grid.block(ca.vertcat(*(p["time"] for p in points)), steps, rows)

    def _describe(self) -> Description:
        grid, places, slacks = self._grid, self._grid.places, self._slacks
        row_stage = join(self._row_stages)
        rows = len(row_stage)
        homes = np.r_[grid.homes(), slacks.homes]
        guess, bounds = np.zeros(len(homes)), np.c_[np.tile(_OPEN, grid.variables), slacks.bounds]
        guess[places["state"]] = np.nan_to_num(self._initial)
        guess[places["integral"]] = 1.0  # unlike 0, in the domain of sqrt, log and division
        parameters = np.full(grid.parameters, np.nan)
        parameters[places["step"][:, 0]] = np.arange(self._steps + 1)
        names: dict[str, Series] = {}
        parameter_names: dict[str, Series] = {}
        for quantity in self._model.quantities:
            its_places = grid.places_of(quantity)
            has_time_axis = quantity.role not in ("variable", "parameter")
            series = series_of(its_places, has_time_axis=has_time_axis)
            if quantity.role in ("parameter", "schedule"):
                parameter_names[quantity.name] = series
                _fill(parameters, series, quantity, "value")
            else:
                names[quantity.name] = series_of(rows + its_places, has_time_axis=has_time_axis)
                bounds[:, series.index] = np.tile(quantity.bounds, its_places.size // quantity.size)
                _fill(guess, series, quantity, "guess")
        for name, role in (("x", "state"), ("u", "control"), ("inner", "inner")):
            names[name] = series_of(rows + places[role])
        is_fixed = ~np.isnan(self._initial)
        bounds[:, places["state"][0, is_fixed]] = self._initial[is_fixed]
        self._keep_final_time_positive(guess, bounds, parameters)
        names |= self._row_names
        of_slacks = slacks.names(rows, taken={*names, *parameter_names})
        names |= dict(of_slacks.values())
        bounds, rates = np.hstack([*self._row_bounds, bounds]), None
        if self._plain:
            parameters[places["previous"]] = 0
            limits = self._rate_limits + [
                of_slacks[n][0] for n in self._rate_limits if n in of_slacks
            ]
            rates = Rates(
                int(places["previous"][0, 0]), *_split_first(names, limits, parameter_names)
            )
            bounds[:, rates.first] = np.where(rates.first < rows, _OPEN, 0)
        return Description(
            rows,
            guess,
            bounds,
            parameters,
            names,
            parameter_names,
            Staging(row_stage, homes, np.isin(np.arange(len(guess)), places["state"][0])),
            rows + places["state"][0],
            rows + places["control"][0],
            np.arange(grid.variables, len(guess)),
            rates,
        )

    def _keep_final_time_positive(self, guess: Reals, bounds: Reals, parameters: Reals) -> None:
        model, final_time = self._model, self._final_time
        variables, given = self._grid.places["variable"][0], self._grid.places["parameter"][0]
        function = ca.Function("end", [model.of("variable"), model.of("parameter")], [final_time])
        value = float(function(guess[variables], parameters[given]))
        is_unknown = np.isnan(parameters[given]).any() and "parameter" in model.used_by(final_time)
        if not (0 < value < np.inf or is_unknown):
            is_free = "variable" in model.used_by(final_time)
            hint = f"; give {final_time!s:.80} a guess that is positive" if is_free else ""
            raise ValueError(f"final_time must be positive and finite, got {value}{hint}")
        if final_time.is_symbolic():
            time_places = variables[model.lone_terms(final_time, "variable")[1]]
            bounds[0, time_places] = np.maximum(bounds[0, time_places], 0)


def _split_first(
    names: dict[str, Series], limits: list[str], taken: Collection[str]
) -> tuple[Ints, Ints]:
    """Gives the first step of each a name of its own. Returns its places, and the second step's."""
    first, second = [], []
    for name in limits:
        places, of_first = names[name].index.reshape(names[name].shape or -1), f"{name}_first"
        while of_first in names or of_first in taken:
            of_first += "_"
        names[name], names[of_first] = series_of(places[1:]), Series(places[0])
        first.append(places[0])
        second.append(places[1])
    return join(first), join(second)


def _fill(flat: Reals, series: Series, quantity: Quantity, what: str) -> None:
    if (value := quantity.value) is None:
        return
    require = require_finite if what == "guess" else require_no_nan
    what = f"the {what} of {quantity.name}"
    if quantity.role == "algebraic" and value.size == quantity.size:
        flat[series.index] = np.resize(require(value, what), len(series.index))
    else:
        flat[series.index] = require(series.flatten(value, what), what)


def _integrals_to_hold(model: Declarations) -> Mask:
    """An integral needs a variable unless it is only ever added up, times a global factor."""
    is_held = np.zeros(model.size("integral"), bool)
    if not len(is_held):
        return is_held
    along = [*model.integrands, *(equation.residual for equation in model.equations)]
    for expression in (*model.costs, *(constraint.expression for constraint in model.constraints)):
        is_path = model.used_by(expression).keys() & SIGNALS
        if is_path or model.rows_with_jumps(expression, "integral").any():
            along.append(expression)
        else:
            is_held |= model.slopes_using(expression, "integral", "integral", *ENDS).any(axis=0)
    is_held |= model.entries_used(model.stack(along), "integral")
    return is_held
