"""How an NLP is solved, given which of its rows and variables are equalities, or have no bounds."""

from __future__ import annotations

import time
from functools import cached_property

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, join
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.driver import Driver
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._solver.lifted import LiftedDriver
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, FREE, INEQUALITY, SparseNlp, kinds_of
from pyfatrop_mu._structure.stages import Stages
from pyfatrop_mu._structure.staging import StructureError

_LARGEST_INT = 2**31 - 1


class Arrangement:
    """Solves only read it, so threads share it.

    Raises a StructureError only if the options insist on a Riccati recursion.
    """

    def __init__(
        self, nlp: SparseNlp, description: Description, kinds: Ints, options: Options
    ) -> None:
        started, keep, method = time.perf_counter(), native.Borrowed(), options.method
        self._description, self._lifted = description, nlp.evaluation.lifted
        variables, rows, _ = description.sizes
        if lifted := self._lifted:
            kinds = np.r_[kinds[:rows], [EQUALITY] * lifted, kinds[rows:], [FREE] * lifted]
        request = native.Request(keep.ints(kinds))
        if given := description.staging:
            request.row_stage, request.home = keep.ints(given.row_stage), keep.ints(given.home)
            request.initial_state = keep.ints(given.initial_state)
        request.max_stage_size = min(options.max_stage_size, _LARGEST_INT)
        request.folds_leaves, request.wants_layout = not method.uses_fatrop, method.kkt != "sparse"
        self._native = NativeObject(native.library.pfm_arrange(nlp.functions.handle, request))
        refusal = native.library.pfm_refusal(self._native.handle).decode()
        self.why_no_layout, _, advice = refusal.partition("\n")
        if refusal and options.needs_stages:
            raise StructureError(self.why_no_layout, advice)
        self.stages = Stages(self._native, variables, rows, lifted)
        self.seconds = time.perf_counter() - started

    @cached_property
    def shift_moves(self) -> tuple[Ints, Ints]:
        if self._description.staging is None:
            return self.stages.shift_moves()
        moves = [own.shift_moves for own in self._description.names.values()]
        return join([to for to, _ in moves]), join([source for _, source in moves])

    def make_driver(self, options: Options, memory: Reals, bounds: Reals) -> Driver:
        variables, rows, _ = self._description.sizes
        given = self._native, variables, options.method, memory, bounds, options.native
        driver = LiftedDriver(*given, rows, self._lifted) if self._lifted else Driver(*given)
        if driver.sparse_megabytes > options.max_factor_memory:
            raise ValueError(
                f"the sparse factors would take {driver.sparse_megabytes:,.0f} MB, and "
                f"max_factor_memory allows {options.max_factor_memory:,.0f}. Raise it, or give the "
                "sums that tie many variables together variables of their own."
            )
        return driver


def kinds_for(bounds: Reals, rows: int, options: Options) -> Ints:
    """To Fatrop a simple bound is a row. Our loop keeps it out of the stages."""
    kinds = kinds_of(*bounds)
    if not options.method.uses_fatrop:
        kinds[rows:][kinds[rows:] == INEQUALITY] = FREE
    return kinds
