"""Numbers and names the slacks of a model's soft constraints."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._modelling.continuous.grid import series_of
from pyfatrop_mu._modelling.soft import slack_block, slack_bounds, slack_rows
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._symbolic.block import Block


class Slacks:
    """They are the variables from `first` on."""

    def __init__(self, first: int) -> None:
        self._first = first
        self._places: dict[str, tuple[Ints, bool]] = {}
        self.bounds: Reals = np.zeros((2, 0))
        self.homes: Ints = np.zeros(0, np.int64)

    def add(
        self, name: str, weights: Reals, rows: Ints, stages: Ints, *, has_time_axis: bool
    ) -> Block:
        """For the rows of a constraint, which are in these stages."""
        homes = np.broadcast_to(stages, rows.shape)[:, slack_rows(weights)]
        places = self._first + len(self.homes) + np.arange(homes.size).reshape(homes.shape)
        self._places[name] = places, has_time_axis
        self.homes = np.r_[self.homes, homes.ravel()]
        self.bounds = np.c_[self.bounds, np.tile(slack_bounds(weights), len(rows))]
        return slack_block(weights, places, rows)

    def names(self, rows: int, taken: Collection[str]) -> dict[str, tuple[str, Series]]:
        """By constraint, a name and the places in a point. They give way to the user's names."""
        names = {}
        for constraint, (places, has_time_axis) in self._places.items():
            name = f"{constraint}_violation"
            while name in taken:
                name += "_"
            names[constraint] = name, series_of(rows + places, has_time_axis=has_time_axis)
        return names
