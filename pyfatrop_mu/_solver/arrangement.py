"""How an NLP is solved, given which of its rows and variables are equalities, or have no bounds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, join
from pyfatrop_mu._binding.description import ModelDescription
from pyfatrop_mu._binding.driver import Driver
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.detection import find_stages
from pyfatrop_mu._structure.layout import Layout, lay_out
from pyfatrop_mu._structure.leaves import fold_leaves
from pyfatrop_mu._structure.sparse_nlp import FREE, INEQUALITY, SparseNlp, kinds_of
from pyfatrop_mu._structure.staging import Stages, Staging, StructureError


@dataclass(frozen=True)
class Arrangement:
    """Solves only read it, so threads share it."""

    model: ModelDescription
    stages: Stages
    layout: Layout | None  # None if only the sparse KKT solver can run
    why_no_layout: str
    names: list[Series] | None  # that shift together; None to take them from the stages

    @cached_property
    def shift_moves(self) -> tuple[Ints, Ints]:
        series = _series_by_stage(self.stages) if self.names is None else self.names
        moves = [own.shift_moves() for own in series]
        return join([to for to, _ in moves]), join([source for _, source in moves])

    def make_driver(self, options: Options, memory: Reals, bounds: Reals) -> Driver:
        placement = self.layout.placement if self.layout else None
        driver = Driver(
            self.model,
            placement,
            options.method,
            memory=memory,
            bounds=bounds,
            options=options.native,
        )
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


def arrange(nlp: SparseNlp, description: Description, kinds: Ints, options: Options) -> Arrangement:
    """Raises a StructureError only if the options insist on a Riccati recursion."""
    method, (variables, rows, _) = options.method, description.sizes
    incidence = nlp.incidence.active(kinds[:rows])
    stages, layout, why_not = None, None, ""
    try:
        if description.staging is None:
            stages = find_stages(
                incidence,
                kinds,
                variables,
                options.max_stage_size,
                folds_leaves=not method.uses_fatrop,
            )
        else:
            stages = Stages.of(incidence, kinds, description.staging)
            stages = stages if method.uses_fatrop else fold_leaves(stages)
        if method.kkt != "sparse":
            layout = lay_out(stages, nlp.hessian_diagonal)
    except StructureError as error:
        if options.needs_stages:
            raise
        why_not = error.reason
    stages = stages or Stages.of(incidence, kinds, Staging.as_one(rows, variables))
    names = None if description.staging is None else list(description.names.values())
    return Arrangement(nlp.describe(kinds[:rows]), stages, layout, why_not, names)


def _series_by_stage(stages: Stages) -> list[Series]:
    """For an NLP without names: its states, controls and kinds of row, each in the user's order."""
    rows, lives = len(stages.staging.row_stage), stages.lives
    role = np.r_[stages.kinds[:rows], 4 + stages.enters_as_state + 2 * stages.is_leaf]
    role[lives.dynamics_rows] = 3
    role[rows:][lives.last > lives.first + 1] = -1  # global variables stay
    found = []
    for value in range(1, 7):
        places = np.flatnonzero(role == value)
        stage = stages.stage_of[places]
        order = np.argsort(stage, kind="stable")
        found.append(Series(places[order], np.bincount(stage, minlength=stages.count)))
    return found
