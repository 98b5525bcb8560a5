"""What the readers of each kind of CasADi function ask of the reader that calls them."""

from __future__ import annotations

from abc import ABC, abstractmethod

import casadi as ca

from pyfatrop_mu._binding.builder import Builder, Callee
from pyfatrop_mu._symbolic.function_options import special_option_in
from pyfatrop_mu._symbolic.serialised import Serialised

MOST_UNKNOWNS = 300  # of a system that is solved densely, in vector lanes


class NotNativeError(Exception):
    """CasADi must evaluate this function or node. The message says why."""


class Reading(ABC):
    def __init__(self, builder: Builder) -> None:
        self.builder = builder
        self.parts: dict[str, str] = {}  # what evaluates each that is more than plain operations

    @abstractmethod
    def callee_of(self, function: ca.Function) -> Callee:
        """It takes and gives all nonzeros."""

    @abstractmethod
    def graph_of(self, function: ca.Function) -> Callee:
        """The same from the graph of an SX or MX function, whatever its options say."""

    @abstractmethod
    def leave_to_casadi(self, function: ca.Function, name: str, why: str) -> Callee: ...


def settings_of(function: ca.Function) -> Serialised:
    """Of a function that is no graph, and may be replaced by one."""
    try:
        stored = Serialised(function)
    except RuntimeError as error:
        raise NotNativeError("its settings cannot be read") from error
    if why := special_option_in(function, stored):
        raise NotNativeError(why)
    return stored
