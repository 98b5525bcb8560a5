"""Named parts of a flat vector, such as all states or all inequalities, stage by stage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, as_reals, as_vector, join, starts_of
from pyfatrop_mu._solver.options import unknown_name


@dataclass(frozen=True)
class Series:
    """Places in a flat vector. `sizes` has an entry a stage, or is None without a time axis."""

    index: Ints
    sizes: Ints | None = None

    @staticmethod
    def of_stages(places: Sequence[Any]) -> Series:
        return Series(join(list(places)), np.array([len(own) for own in places], np.int64))

    @cached_property
    def shape(self) -> tuple[int, ...] | None:
        """None if the stages differ in size."""
        if self.sizes is None:
            return (len(self.index),)
        if len(self.sizes) and (self.sizes != self.sizes[0]).any():
            return None
        return len(self.sizes), int(self.sizes.max(initial=0))

    @cached_property
    def selector(self) -> slice | Ints:
        """Picks the same entries as `index`, and may give a view."""
        is_run = len(self.index) and (np.diff(self.index) == 1).all()
        return slice(self.index[0], self.index[-1] + 1) if is_run else self.index

    def read(self, flat: Reals) -> Any:
        """An array with a row a stage, or a list of arrays if the stages differ in size."""
        return self.arrange(flat[self.index])

    def arrange(self, entries: Reals) -> Any:
        if self.shape is not None:
            return entries.reshape(self.shape)
        assert self.sizes is not None
        return np.split(entries, starts_of(self.sizes)[1:-1])

    def takes_one_stage(self, value: Reals) -> bool:
        """Whether it can be written straight into a view of all stages, as a control loop needs."""
        is_view = type(self.selector) is slice and self.shape is not None
        return is_view and value.dtype.kind == "f" and value.shape == (self.shape or ())[1:2] != ()

    def flatten(self, value: Any, name: str) -> Reals:
        """Takes what read() gives, or one stage's values for all stages, or one number."""
        if self.sizes is None:
            return as_vector(value, len(self.index), name)
        if self.shape is None:
            return self._flatten_uneven(value, self.sizes, name)
        array = as_reals(value, name)
        stages, size = self.shape
        if array.shape == self.shape or (size == 1 and array.shape == (stages,)):
            return array.reshape(-1)
        if array.size == 1 or (array.size == size and size in array.shape):
            return (
                array.reshape(-1).repeat(stages * size)
                if array.size == 1
                else array.reshape(1, size).repeat(stages, 0).reshape(-1)
            )
        raise ValueError(
            f"{name} must have shape {self.shape}, or {size} entries for every stage, or be one "
            f"number; got shape {array.shape}"
        )

    def _flatten_uneven(self, value: Any, sizes: Ints, name: str) -> Reals:
        if np.isscalar(value):
            return as_vector(value, len(self.index), name)
        if len(value) != len(sizes):
            raise ValueError(
                f"{name} must be one number or a list with an entry for each of the {len(sizes)} "
                f"stages, which differ in size; got {len(value)} entries"
            )
        stages = enumerate(zip(value, sizes, strict=True))
        return join([as_vector(v, size, f"{name} at stage {k}") for k, (v, size) in stages], float)

    @cached_property
    def shift_moves(self) -> tuple[Ints, Ints]:
        """(to, from): each stage takes the values of the next, where the two have the same size."""
        if self.sizes is None:
            return self.index[:0], self.index[:0]
        has_twin = np.r_[self.sizes[:-1] == self.sizes[1:], False][: len(self.sizes)]
        moved = np.flatnonzero(np.repeat(has_twin, self.sizes))
        return self.index[moved], self.index[moved + np.repeat(self.sizes, self.sizes)[moved]]

    def locate(self, place: int) -> tuple[int | None, int] | None:
        """The stage of a place in the flat vector, and its position in that stage."""
        found = np.flatnonzero(self.index == place)
        if not len(found):
            return None
        if self.sizes is None:
            return None, int(found[0])
        starts = starts_of(self.sizes)
        stage = int(np.searchsorted(starts, found[0], side="right")) - 1
        return stage, int(found[0] - starts[stage])


def look_up(names: Mapping[str, Series], name: str, what: str) -> Series:
    if name not in names:
        raise unknown_name(what, name, names)
    return names[name]


def describe(names: Mapping[str, Series], place: int) -> tuple[str, int | None]:
    """A place as the user wrote it, such as "equality[2]", and its stage if it has one."""
    for name, series in names.items():
        if found := series.locate(place):
            return f"{name}[{found[1]}]", found[0]
    return f"entry {place}", None
