"""What every way of writing a problem comes down to."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._structure.staging import Staging


class Rates(NamedTuple):
    """Of a model that uses the rate of its controls; see native/core/control/controller.hpp."""

    previous_control: int
    first: Ints
    later: Ints


@dataclass(frozen=True)
class Description:
    """The problem's sizes, names and default numbers.

    A point is the values of the rows followed by the variables. Bounds, multipliers and `names`
    all index a point.
    """

    rows: int
    guess: Reals  # of the variables
    bounds: Reals  # (lower, upper)
    parameters: Reals
    names: dict[str, Series]
    parameter_names: dict[str, Series] = field(default_factory=dict)
    staging: Staging | None = None  # None if the stages are to be found
    # Places of the initial state and of the first controls in a point, if the model names them.
    initial_state: Ints | None = None
    first_controls: Ints | None = None
    slacks: Ints | None = None  # the variables that soften constraints
    rates: Rates | None = None

    @cached_property
    def variable_names(self) -> dict[str, Series]:
        return {
            name: series for name, series in self.names.items() if (series.index >= self.rows).all()
        }

    @cached_property
    def held_states(self) -> Ints:
        """The places of the initial state that the problem fixes."""
        fixed = np.zeros(0, np.int64) if self.initial_state is None else self.initial_state
        return np.asarray(fixed[self.bounds[0, fixed] == self.bounds[1, fixed]])

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of variables, rows and parameters."""
        return len(self.guess), self.rows, len(self.parameters)


class Problem(ABC):
    """An optimal control problem, ready for a Solver. Problems can be pickled."""

    _description: Description

    @abstractmethod
    def _formulate(self, options: Options) -> SparseNlp:
        """The functions and their derivatives."""

    @abstractmethod
    def _blocks(self) -> list[Any]:
        """The CasADi functions that make up the problem."""

    def _casadi_patterns(self) -> dict[str, list[int]] | None:
        """Of x, g and p in CasADi's compressed form, if it is a plain NLP."""
        return None


# A problem is public and these parts of it are not. The rest of the package reads them here.


def description_of(problem: Problem) -> Description:
    return problem._description  # noqa: SLF001


def sparse_nlp_of(problem: Problem, options: Options) -> SparseNlp:
    return problem._formulate(options)  # noqa: SLF001


def casadi_patterns_of(problem: Problem) -> dict[str, list[int]] | None:
    return problem._casadi_patterns()  # noqa: SLF001


def blocks_of(problem: Problem) -> list[Any]:
    return problem._blocks()  # noqa: SLF001
