"""Keeps a reader from guessing, with a release of CasADi that it was not tested with."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import casadi as ca

TESTED_RELEASES = ("3.7.2", "3.8.0", "3.8.1", "3.8.2")
_Reader = TypeVar("_Reader", bound=Callable[..., Any])


class NotNativeError(Exception):
    """CasADi must evaluate this function or node. The message says why."""


class UnreadError(NotNativeError):
    def __init__(self) -> None:
        super().__init__(f"its settings cannot be read from CasADi {ca.__version__}")


def pass_on_interrupt(error: Exception) -> None:
    """CasADi turns Ctrl-C into one of its own errors."""
    if "KeyboardInterrupt" in str(error):
        raise KeyboardInterrupt from error


def is_tested() -> bool:
    return ca.__version__ in TESTED_RELEASES


def proven(proof: Callable[[Any], bool]) -> Callable[[_Reader], _Reader]:
    """The reader raises an UnreadError at whatever it does not find as it expects.

    With an untested release, `proof` must first see it read a tiny known function rightly.
    """

    def decorate(reader: _Reader) -> _Reader:
        @functools.wraps(reader)
        def read(*arguments: Any) -> Any:
            try:
                if is_tested() or passes(proof, reader, ca.__version__):
                    return reader(*arguments)
            except (LookupError, ValueError) as error:
                raise UnreadError from error
            raise UnreadError

        return cast(_Reader, read)

    return decorate


@functools.cache
def passes(proof: Callable[[Any], bool], reader: Callable[..., Any], release: str) -> bool:
    try:
        return proof(reader)
    except Exception as error:  # an unknown release may fail in any way
        pass_on_interrupt(error)
        return False
