"""Hides the variables that stand for the states along a chain of calls, and their rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.description import Method
from pyfatrop_mu._binding.driver import Driver, EventHandler
from pyfatrop_mu._binding.library import ITERATION, Solve
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._structure.stages import own_places


class LiftedDriver(Driver):
    """Takes and gives only the user's own places."""

    def __init__(
        self,
        arrangement: NativeObject,
        variables: int,
        method: Method,
        memory: Reals,
        bounds: Reals,
        options: Mapping[str, float],
        rows: int,
        lifted: int,
    ) -> None:
        self._own_variables, self._rows, self._lifted = variables, rows, lifted
        self._places = own_places(variables, rows, lifted)
        self._bounds = np.zeros((2, rows + variables + 2 * lifted))
        self._bounds[:, -lifted:] = [[-np.inf], [np.inf]]
        self._bounds[:, self._places] = bounds
        super().__init__(arrangement, variables + lifted, method, memory, self._bounds, options)

    def solve(self, bounds: Reals, point: Reals, handle: EventHandler, **settings: Any) -> Solve:
        whole = np.zeros(self._bounds.shape)
        self._bounds[:, self._places], whole[:, self._places] = bounds, point

        def show_point(event: int, solve: Solve) -> bool:
            if event == ITERATION:
                point[:] = whole[:, self._places]
            return handle(event, solve)

        solve = super().solve(self._bounds, whole, show_point, **settings)
        point[:] = whole[:, self._places]
        if solve.culprit_row >= self._rows:
            solve.culprit_row = self._rows if solve.culprit_row == self._rows + self._lifted else -1
        if solve.culprit_variable >= self._own_variables:
            solve.culprit_variable = -1
        return solve

    def sensitivity(self, places: Ints, handle: EventHandler) -> Reals:
        return super().sensitivity(self._places[places], handle)[:, : self._own_variables]
