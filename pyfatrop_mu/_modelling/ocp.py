"""An optimal control problem as a list of stages."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, starts_of
from pyfatrop_mu._modelling.stage_base import StageBase, StagePlaces, parts_of
from pyfatrop_mu._solver.arguments import bounds_for, parameters_for, starting_point
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description, Problem
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._structure.staging import Staging

_VARIABLES, _ROWS = ("x", "u", "slack"), ("dynamics", "equality", "inequality")


class Ocp(Problem):
    """An optimal control problem, as a list of stages.

    In a result, the names are "x", "u", "dynamics", "equality" and "inequality", and
    "inequality_violation" if a stage is soft.

    Args:
        stages: in order, the last one without dynamics. Repeat one object where stages are alike.
        initial_state: without it, the initial state is free.
        parameters: one vector for all stages, or a row for each.
        guess: a dict with "x" and "u". By default the states start at the initial state, and the
            controls at zero.
    """

    def __init__(
        self,
        stages: Iterable[StageBase],
        *,
        initial_state: Any = None,
        parameters: Any = None,
        guess: Mapping[str, Any] | None = None,
    ) -> None:
        self._stages = _checked(list(stages))
        places = self._number(_VARIABLES) | self._number(_ROWS) | self._number(("p",))
        places["x_next"] = [*places["x"][1:], np.zeros(0, np.int64)]
        self._places = [
            StagePlaces(**{name: indices[k] for name, indices in places.items()})
            for k in range(len(self._stages))
        ]
        description = self._describe(places)
        description = dataclasses.replace(
            description, bounds=bounds_for(description, None, initial_state)
        )
        if initial_state is not None:
            start = description.bounds[0, description.initial_state]
            for indices in places["x"]:
                description.guess[indices] = start if len(indices) == len(start) else 0.0
        description.guess[:] = starting_point(description, guess)[0, description.rows :]
        if parameters is not None:
            description.parameters[:] = parameters_for(description, parameters)
        self._description = description

    def _number(self, names: tuple[str, ...]) -> dict[str, list[Ints]]:
        """Consecutive places for these parts, stage by stage."""
        sizes = [parts_of(stage).sizes for stage in self._stages]
        starts = starts_of(np.array([stage_sizes[name] for stage_sizes in sizes for name in names]))
        runs = [np.arange(a, b) for a, b in zip(starts, starts[1:], strict=False)]
        return {name: runs[i :: len(names)] for i, name in enumerate(names)}

    def _describe(self, places: dict[str, list[Ints]]) -> Description:
        count = {name: sum(map(len, indices)) for name, indices in places.items()}
        rows, variables = (sum(count[name] for name in group) for group in (_ROWS, _VARIABLES))
        if variables == count["slack"]:
            raise ValueError("the problem has no variables; give some stage a state or a control")
        bounds, stage_of = np.zeros((2, rows + variables)), np.zeros(rows + variables, np.int64)
        names, stage_bounds = {}, [parts_of(stage).bounds for stage in self._stages]
        for name in (*_VARIABLES, *_ROWS):
            indices = [index + rows * (name in _VARIABLES) for index in places[name]]
            for k, index in enumerate(indices):
                bounds[:, index], stage_of[index] = stage_bounds[k][name], k
            names[name] = _series(indices, keep_last=name == "x")
        slacks = names.pop("slack")
        if count["slack"]:
            names["inequality_violation"] = slacks
        is_initial = np.zeros(variables, bool)
        is_initial[places["x"][0]] = True
        return Description(
            rows,
            np.zeros(variables),
            bounds,
            np.full(count["p"], np.nan),
            names,
            {"p": Series.of_stages([indices for indices in places["p"] if len(indices)])},
            Staging(stage_of[:rows], stage_of[rows:], is_initial),
            rows + places["x"][0],
            rows + places["u"][0],
            slacks.index.ravel() - rows,
        )

    def _formulate(self, options: Options) -> SparseNlp:
        sizes = self._description.sizes
        return parts_of(self._stages[0]).formulate(self._stages, self._places, sizes, options)

    def _blocks(self) -> list[Any]:
        return parts_of(self._stages[0]).blocks(self._stages, self._places)


def _series(places: list[Ints], *, keep_last: bool) -> Series:
    """Leaves out a terminal stage that has none, so that the rest can form one array."""
    return Series.of_stages(places if keep_last or len(places[-1]) else places[:-1])


def _checked(stages: list[StageBase]) -> list[StageBase]:
    if not stages:
        raise ValueError("a problem needs at least one stage")
    for k, stage in enumerate(stages):
        if (
            not isinstance(stage, StageBase)
            or parts_of(stage).formulate is not parts_of(stages[0]).formulate
        ):
            raise TypeError(
                f"the stages must be all Stage or all NumpyStage, but stage {k} is "
                f"{type(stage).__name__}"
            )
    sizes = [parts_of(stage).sizes for stage in stages]
    for k, (this, following) in enumerate(zip(sizes, sizes[1:], strict=False)):
        if this["x_next"] != following["x"]:
            raise ValueError(
                f"the dynamics of stage {k} lead to {this['x_next']} states, but stage {k + 1} has "
                f"{following['x']}"
            )
    if sizes[-1]["dynamics"] or sizes[-1]["x_next"]:
        raise ValueError("the last stage has dynamics; end the list with a stage that has none")
    return stages
