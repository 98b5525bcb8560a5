"""What the readers of each kind of CasADi function ask of the reader that calls them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import casadi as ca

from pyfatrop_mu._binding.builder import Builder, Callee
from pyfatrop_mu._casadi.proof import NotNativeError
from pyfatrop_mu._solver.options import Options

MOST_UNKNOWNS = 300  # of a system that is solved densely, in vector lanes


class Reading(ABC):
    def __init__(self, builder: Builder, options: Options) -> None:
        self.builder, self.options = builder, options
        self.parts: dict[str, str] = {}  # what evaluates each that is more than plain operations
        self.stand_ins: dict[str, None] = {}  # all that CasADi could take over, the inner first
        self.loosest_tolerance = 0.0  # of a method that differs from CasADi's
        self.fallible_calls = 0  # of what may fail, or have an effect

    def allow_error(self, tolerance: float) -> None:
        self.loosest_tolerance = max(self.loosest_tolerance, tolerance)

    @contextmanager
    def standing_in(self, name: str) -> Iterator[None]:
        if name in self.options.distrusted:
            raise NotNativeError("our evaluation of it differed")
        yield
        self.stand_ins[name] = None

    @abstractmethod
    def tentatively(self) -> AbstractContextManager[None]:
        """What is read in here is forgotten if it ends with a NotNativeError."""

    @abstractmethod
    def callee_of(self, function: ca.Function) -> Callee:
        """It takes and gives all nonzeros."""

    @abstractmethod
    def graph_of(self, function: ca.Function) -> Callee:
        """The same from the graph of an SX or MX function, whatever its options say."""

    @abstractmethod
    def leave_to_casadi(self, function: ca.Function, name: str, why: str) -> Callee: ...
