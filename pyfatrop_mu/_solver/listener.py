"""Answers a native engine's events: polls, iterations, and a model that is in Python."""

from __future__ import annotations

import threading
from collections.abc import Callable

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.events import Events
from pyfatrop_mu._binding.library import ITERATION, POLL
from pyfatrop_mu._solver.clock import Clock

# Takes the log row and (values, multipliers), and returns whether to stop.
IterationHook = Callable[[np.void, Reals], bool]


class Answers:
    def __init__(self, evaluate: Callable[[int], None] | None) -> None:
        self.cancelled = threading.Event()
        self.clock = self.idle_clock = Clock()  # the second times what is no part of a solve
        self.on_iteration: Callable[[], bool] | None = None
        self._evaluate = evaluate

    def __call__(self, event: int) -> bool:
        """Returns whether to stop."""
        if event == POLL:
            return self.cancelled.is_set()
        if event == ITERATION:
            return self.on_iteration is not None and self.on_iteration()
        with self.clock.of_event[event].timing():
            if self._evaluate:
                self._evaluate(event)
        return False


class Listener:
    """One serves all of an engine's calls, since a ctypes callback is slow to make."""

    def __init__(self, evaluate: Callable[[int], None] | None) -> None:
        self.answers = Answers(evaluate)
        self._listen()

    def _listen(self) -> None:
        self._events = Events(self.answers)
        self.callback = self._events.callback

    def check(self, returned: int) -> int:
        """As Events.check. An exception ends those events, so it starts new ones."""
        events = self._events
        if events.has_failed:
            self._listen()
        return events.check(returned)
