"""The stages that the native library found, seen from the user's own rows and variables."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask
from pyfatrop_mu._binding.objects import NativeObject


def own_places(variables: int, rows: int, lifted: int) -> Ints:
    """Where the user's places are among all, as lifted rows and variables each come last."""
    return np.concatenate([np.arange(rows), rows + lifted + np.arange(variables)])


class Stages:
    """See native/host/structure/stages.hpp. The sizes count lifted variables too."""

    def __init__(self, native: NativeObject, variables: int, rows: int, lifted: int) -> None:
        self._native, self._variables, self.rows, self._lifted = native, variables, rows, lifted

    def _of_places(self, name: str) -> Ints:
        return self._native.ints(name)[own_places(self._variables, self.rows, self._lifted)]

    def _of_variables(self, name: str) -> Mask:
        return np.asarray(self._native.ints(name)[: self._variables] != 0)

    @cached_property
    def sizes(self) -> Ints:
        return self._native.ints("sizes")

    @cached_property
    def controls(self) -> Ints:
        return self._native.ints("controls")

    @cached_property
    def stage_of(self) -> Ints:
        return self._of_places("stage_of")

    @cached_property
    def dynamics_rows(self) -> Ints:
        rows = self._native.ints("dynamics_rows")
        return np.asarray(rows[rows < self.rows])

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def kinds(self) -> Ints:
        return self._of_places("kinds")

    @property
    def is_leaf(self) -> Mask:
        return self._of_variables("is_leaf")

    @property
    def enters_as_state(self) -> Mask:
        return self._of_variables("enters_as_state")

    @cached_property
    def _user_place(self) -> Ints:
        """For each place among all, and last for -1. It is -1 for a lifted one."""
        places = own_places(self._variables, self.rows, self._lifted)
        found = np.full(len(places) + 2 * self._lifted + 1, -1)
        found[places] = np.arange(len(places))
        return found

    @cached_property
    def successor(self) -> Ints:
        """See native/host/structure/time_steps.hpp. Only stages that were found have it."""
        return np.asarray(self._user_place[self._of_places("successor")])

    def shift_moves(self) -> tuple[Ints, Ints]:
        to, source = self._native.ints("moves_to"), self._native.ints("moves_from")
        if not self._lifted:
            return to, source
        to, source = self._user_place[to], self._user_place[source]
        kept = (to >= 0) & (source >= 0)
        return to[kept], source[kept]

    @property
    def has_layout(self) -> bool:
        return bool(self._native.int_view("layout_sizes").size >= 0)

    def layout_sizes(self) -> Ints:
        """A row a stage: nu, nx, equalities, inequalities, zero block rows and columns."""
        return self._native.ints("layout_sizes").reshape(self.count, -1)

    def control_jacobian(self, stage: int) -> tuple[Mask, Mask]:
        """The sparsity of its G_u as written, and with the zero block at the top right."""
        ints, sizes = self._native.ints, self.layout_sizes()
        entries = slice(*ints("jacobian_start")[stage : stage + 2])
        row, col = ints("jacobian_row")[entries], ints("jacobian_col")[entries]
        (width, _, height), (left, _, top) = sizes[stage, :3], sizes[:stage, :3].sum(axis=0)
        after, inside = np.zeros((height, width), bool), (row < height) & (col < width)
        after[row[inside], col[inside]] = True
        rows, cols = (
            ints("equality_position")[top:][:height],
            ints("control_position")[left:][:width],
        )
        return after[rows][:, cols], after
