"""What both kinds of public solver have: an engine, and the derivatives of its last solution."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TypeVar

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._solver.differentiator import Differentiator
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.feedback import feedback_gain
from pyfatrop_mu._solver.sensitivity import Names, Sensitivity


class SolverBase(ABC):
    _engine: Engine

    def feedback_gain(self) -> Reals:
        """du0/dx0 at the last solution, with a row a control and a column a state.

        For an NLP, rows and columns keep the order that they have in x.
        """
        return feedback_gain(self._engine, self._differentiator)

    def sensitivity(self, smoothing: float | None = None) -> Sensitivity:
        """The derivatives of the last solution by the parameters, the bounds and any initial state.

        With `smoothing`, they are those of the nearby solution for that barrier parameter.
        """
        return Sensitivity(self._engine, self._differentiator, self._names, smoothing)

    @cached_property
    def _differentiator(self) -> Differentiator:
        return Differentiator(self._engine)

    @cached_property
    @abstractmethod
    def _names(self) -> Names:
        """Of the inputs and outputs of a sensitivity."""


_Solver = TypeVar("_Solver", bound=SolverBase)


def engine_of(solver: SolverBase) -> Engine:
    return solver._engine  # noqa: SLF001


def sibling_of(solver: _Solver) -> _Solver:
    """A solver for another thread, without the symbolic set-up."""
    sibling = object.__new__(type(solver))  # copy.copy would go through pickling, and rebuild
    vars(sibling).update(vars(solver), _engine=engine_of(solver).sibling())
    vars(sibling).pop("_differentiator", None)  # it belongs to the first engine
    return sibling
