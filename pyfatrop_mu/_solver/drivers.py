"""Keeps a native driver for each set of equalities and free rows that an engine meets."""

from __future__ import annotations

import os
import threading
import weakref
from collections import OrderedDict
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.driver import Driver
from pyfatrop_mu._solver.arrangement import Arrangement, kinds_for
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.progress import report_step, showing_progress
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, FREE, INEQUALITY, SparseNlp
from pyfatrop_mu._structure.staging import StructureError

# As many are kept as have so many rows and variables in all, within these limits.
_KEPT_PLACES, _FEWEST_KEPT, _MOST_KEPT = 50_000, 8, 128
_SCHEDULE = 3  # separate runs of equalities; an initial and a final state make two

# CasADi's symbolic work is not thread-safe, so one thread at a time sets a solver up.
SET_UP_LOCK = threading.RLock()
# A child that was forked while another thread held the lock could never take it.
os.register_at_fork(
    before=SET_UP_LOCK.acquire,
    after_in_parent=SET_UP_LOCK.release,
    after_in_child=SET_UP_LOCK.release,
)


class Prepared(NamedTuple):
    arrangement: Arrangement
    driver: Driver


class Drivers:
    """Which driver solves depends on the bounds alone, and never on earlier solves.

    Our loop can hold a control at its bounds, or at those of a row that has only that control,
    without an equality for it. So the controls that a schedule switches off need no new driver.
    """

    def __init__(
        self,
        nlp: SparseNlp,
        description: Description,
        options: Options,
        sibling: Drivers | None = None,
    ) -> None:
        self._nlp, self._description, self._options = nlp, description, options
        self.memory = nlp.plan.allocate()
        self._shared: weakref.WeakValueDictionary[bytes, Arrangement] = (
            sibling._shared if sibling else weakref.WeakValueDictionary()  # noqa: SLF001
        )
        self._kept: OrderedDict[bytes, tuple[Arrangement, list[Driver]]] = OrderedDict()
        self._most_kept = min(
            max(_KEPT_PLACES // description.bounds.shape[1], _FEWEST_KEPT), _MOST_KEPT
        )

    def prepare(self, bounds: Reals) -> Prepared:
        kinds = kinds_for(bounds, self._description.rows, self._options)
        held = self._held_places(kinds)
        arrangement, drivers = self._entry(self._loosened(kinds, held))
        if not drivers:
            bounds = bounds.copy()
            bounds[:, held] = [[0], [1]]
            with SET_UP_LOCK, showing_progress():
                drivers.append(arrangement.make_driver(self._options, self.memory, bounds))
        return Prepared(arrangement, drivers[0])

    @cached_property
    def _bounded_variable(self) -> Ints:
        """For each place, the one variable that its bounds limit, or else -1."""
        variables, rows, _ = self._description.sizes
        row, col, number = self._nlp.constraint_entries()
        is_alone = np.bincount(row)[row] == 1
        alone = np.flatnonzero(is_alone & (row < rows) & (col < variables) & (number != 0))
        found = np.concatenate([np.full(rows, -1), np.arange(variables)])
        found[row[alone]] = col[alone]
        return found

    def _held_places(self, kinds: Ints) -> Ints:
        nothing, rows = kinds[:0], self._description.rows
        if self._options.method.uses_fatrop:
            return nothing
        is_fixed = (kinds == EQUALITY) & (self._bounded_variable >= 0)
        for part in (is_fixed[:rows], is_fixed[rows:]):
            part &= part[:1].sum() + np.count_nonzero(part[1:] > part[:-1]) >= _SCHEDULE
        if not len(fixed := np.flatnonzero(is_fixed)):
            return nothing
        try:
            guide = self._entry(self._loosened(kinds, fixed))[0].stages
            held: Ints = fixed[guide.is_usual_control[self._bounded_variable[fixed]]]
            # The other equalities may give other stages.
            stages = self._entry(self._loosened(kinds, held))[0].stages
        except StructureError:
            return nothing
        return held if stages.is_plain_control[self._bounded_variable[held]].all() else nothing

    def _loosened(self, kinds: Ints, places: Ints) -> Ints:
        kinds = kinds.copy()
        kinds[places] = np.where(places < self._description.rows, INEQUALITY, FREE)
        return kinds

    def _entry(self, kinds: Ints) -> tuple[Arrangement, list[Driver]]:
        key = kinds.astype(np.int8).tobytes()
        if key not in self._kept:
            with SET_UP_LOCK, showing_progress():
                report_step("finding the stages")
                if (arrangement := self._shared.get(key)) is None:
                    arrangement = Arrangement(self._nlp, self._description, kinds, self._options)
                    self._shared[key] = arrangement
            self._kept[key] = arrangement, []
            if len(self._kept) > self._most_kept:
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]
