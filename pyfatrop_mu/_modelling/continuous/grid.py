"""Numbers a model's variables and parameters on a time grid, and ties symbols to the numbers."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, starts_of
from pyfatrop_mu._modelling.continuous.declarations import Declarations, Quantity
from pyfatrop_mu._modelling.continuous.dynamics import Dynamics
from pyfatrop_mu._modelling.continuous.methods import Interval, Method
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._symbolic.block import Block, make_function


class Grid:
    """`places[role]` has a row for each grid point or interval, or one row for the horizon.

    `held` lists the entries of the integrals that need a variable of their own. With
    `has_previous`, the last parameters say whether a control precedes the first step, and which.
    """

    def __init__(
        self,
        model: Declarations,
        dynamics: Dynamics,
        method: Method,
        steps: int,
        final_time: Any,
        held: Ints,
        has_previous: bool,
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
            previous=(1, has_previous * (1 + model.size("control"))),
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
        alike = [other for other in self._model.quantities if other.role == quantity.role]
        start = starts_of(np.array([other.size for other in alike]))
        first = start[[other.name for other in alike].index(quantity.name)]
        places = self.places[quantity.role]
        by_point = places.reshape(len(places), -1, start[-1])
        return by_point[:, :, first : first + quantity.size].reshape(len(places), -1)

    def block(self, outputs: Any, steps: Ints, rows: Ints) -> list[Block]:
        """Applies expressions in the symbols of `start` and `interval` at each of these steps."""
        of, first, last = self._model.of, 0 * steps, 0 * steps + self.steps
        variables = (
            (of("state"), "state", steps),
            (of("next"), "state", steps + 1),
            (of("control"), "control", steps),
            (self._previous, "control", steps - 1),  # on the first interval, the control itself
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
            symbols.append(self._model.stack([part for part, _, _ in inputs if part.numel()]))
            places.append(
                np.hstack([self.places[role].take(at, 0, mode="clip") for _, role, at in inputs])
            )
        function = make_function("the model", symbols[0], symbols[1], outputs)
        given = self.places["previous"]
        if not (given.size and steps[0] == 0 and ca.depends_on(outputs, self._previous)):
            return [Block(function, places[0], places[1], rows)]
        previous = self._model.kind.sym("given", given.size)
        in_first = previous[0] * previous[1:] + (1 - previous[0]) * of("control")
        stack = self._model.stack
        arguments = stack(
            [in_first if part is self._previous else part for part, _, _ in variables]
        )
        (outputs,) = function.call([arguments, symbols[1]], True, False)
        of_first = make_function("the model", symbols[0], stack([symbols[1], previous]), outputs)
        return [
            Block(of_first, places[0][:1], np.c_[places[1][:1], given], rows[:1]),
            *[Block(function, places[0][1:], places[1][1:], rows[1:])] * (len(steps) > 1),
        ]


def series_of(places: Ints, *, has_time_axis: bool = True) -> Series:
    return Series(places.ravel(), np.full(len(places), places.shape[1]) if has_time_axis else None)
