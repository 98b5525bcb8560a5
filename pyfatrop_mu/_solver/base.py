"""What both kinds of public solver have: an engine, and what follows from its last solve."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeVar

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._solver.differentiator import Differentiator
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.real_time import RealTime
from pyfatrop_mu._solver.result import Iterate
from pyfatrop_mu._solver.sensitivity import Names, Sensitivity


class SolverBase(ABC):
    _engine: Engine

    def feedback_gain(self) -> Reals:
        """du0/dx0 at the last solution, with a row a control and a column a state.

        For an NLP, they keep the order that they have in x, or in the option `controls`.
        """
        return self._differentiator.feedback_gain()

    def feedback(self, state: Any) -> Reals:
        """The second half of a real-time iteration: the first controls for the measured state.

        It takes one solve with the prepared factorisation. The controls are inside their bounds.

        Args:
            state: the measured state.
        """
        return self._real_time.feedback(state)

    def plan(self) -> Iterate:
        """The variables after the last `prepare` or `feedback`, by name as on a result."""
        return self._real_time.plan()

    @cached_property
    def _real_time(self) -> RealTime:
        return RealTime(self._engine)

    def sensitivity(self, smoothing: float | None = None) -> Sensitivity:
        """The derivatives of the last solution by the parameters, the bounds and any initial state.

        Args:
            smoothing: a barrier parameter. The derivatives are then those of the nearby solution
                for it, which is smooth.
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
    for name in ("_differentiator", "_real_time"):  # they belong to the first engine
        vars(sibling).pop(name, None)
    return sibling
