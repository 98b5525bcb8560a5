"""Numbers a model's variables and parameters on a time grid, and ties symbols to the numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, starts_of
from pyfatrop_mu._modelling.continuous.declarations import Declarations, Quantity
from pyfatrop_mu._modelling.continuous.dynamics import Dynamics
from pyfatrop_mu._modelling.continuous.methods import Interval, Method
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._symbolic.block import Block, make_function


class Grid:
    """`places[role]` has a row for each grid point or interval, or one row for the horizon.

    `held` lists the entries of the integrals that need a variable of their own.
    """

    def __init__(
        self,
        model: Declarations,
        dynamics: Dynamics,
        method: Method,
        steps: int,
        final_time: Any,
        held: Ints,
    ) -> None:
        self._model, self.steps = model, steps
        symbol, length = model.kind.sym, final_time / steps
        self._step, self._previous = symbol("step"), symbol("previous", model.size("control"))
        self.held_integrals = symbol("integral", len(held))
        integrals = model.kind.zeros(model.size("integral"))
        if len(held):
            integrals[held.tolist()] = self.held_integrals
        self.start = {
            "state": model.of("state"),
            "next": model.of("next"),
            "rate": (model.of("control") - self._previous) / length,
            "time": self._step * length,
            "final_time": final_time,
            "integral": integrals,
        }
        self.interval = Interval(model, dynamics, self.start, length)
        method(self.interval)
        self._algebraic = model.stack([point["algebraic"] for point in self.interval.points])
        self._inner = model.stack(self.interval.inner)

        self.places: dict[str, Ints] = {}
        self.variables = self._number(
            state=(steps + 1, model.size("state")),
            control=(steps, model.size("control")),
            algebraic=(steps, self._algebraic.numel()),
            inner=(steps, self._inner.numel()),
            variable=(1, model.size("variable")),
            integral=(1, len(held)),
        )
        self.parameters = self._number(
            parameter=(1, model.size("parameter")),
            schedule=(steps, model.size("schedule")),
            step=(steps + 1, 1),
        )

    def _number(self, **shapes: tuple[int, int]) -> int:
        starts = starts_of(np.prod(list(shapes.values()), axis=1))
        for start, end, (role, shape) in zip(starts, starts[1:], shapes.items(), strict=False):
            self.places[role] = np.arange(start, end).reshape(shape)
        return int(starts[-1])

    def homes(self) -> Ints:
        home = np.zeros(self.variables, np.int64)
        for role in ("state", "control", "algebraic", "inner"):
            home[self.places[role]] = np.arange(len(self.places[role]))[:, None]
        return home

    def places_of(self, quantity: Quantity) -> Ints:
        """Shaped like `places`. An algebraic variable's row has its entries at each point."""
        alike = [own for own in self._model.quantities if own.role == quantity.role]
        start = starts_of(np.array([own.size for own in alike]))
        first = start[[own.name for own in alike].index(quantity.name)]
        places = self.places[quantity.role]
        by_point = places.reshape(len(places), -1, start[-1])
        return by_point[:, :, first : first + quantity.size].reshape(len(places), -1)

    def block(self, outputs: Any, steps: Ints, rows: Ints) -> Block:
        """Applies expressions in the symbols of `start` and `interval` at each of these steps."""
        of, first, last = self._model.of, 0 * steps, 0 * steps + self.steps
        variables = (
            (of("state"), "state", steps),
            (of("next"), "state", steps + 1),
            (of("control"), "control", steps),
            (self._previous, "control", steps - 1),  # so the rate is zero on the first interval
            (self._algebraic, "algebraic", steps),
            (self._inner, "inner", steps),
            (of("first_state"), "state", first),
            (of("last_state"), "state", last),
            (of("first_control"), "control", first),
            (of("last_control"), "control", last),
            (of("variable"), "variable", first),
            (self.held_integrals, "integral", first),
        )
        parameters = (
            (of("parameter"), "parameter", first),
            (of("schedule"), "schedule", steps),
            (of("first_schedule"), "schedule", first),
            (of("last_schedule"), "schedule", last),
            (self._step, "step", steps),
        )
        symbols, places = [], []
        for inputs in (variables, parameters):
            symbols.append(self._model.stack([own for own, _, _ in inputs if own.numel()]))
            places.append(
                np.hstack([self.places[role].take(at, 0, mode="clip") for _, role, at in inputs])
            )
        function = make_function("the model", symbols[0], symbols[1], outputs)
        return Block(function, places[0], places[1], rows)


def series_of(places: Ints, *, has_time_axis: bool = True) -> Series:
    return Series(places.ravel(), np.full(len(places), places.shape[1]) if has_time_axis else None)
