"""Processor time, which falls short of wall time wherever a solve waits."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Usage:
    wall: float = 0.0
    processor: float = 0.0
    calls: int = 0

    @contextmanager
    def timing(self) -> Iterator[None]:
        wall, processor = time.perf_counter(), time.thread_time()
        try:
            yield
        finally:
            self.processor += time.thread_time() - processor
            self.wall += time.perf_counter() - wall
            self.calls += 1


class Clock:
    """The processor's clock takes a microsecond to read, so only solves and Python are timed."""

    def __init__(self) -> None:
        self.of_event: dict[int, Usage] = defaultdict(Usage)
        self.total = Usage(-time.perf_counter(), -time.thread_time(), 1)

    def stop(self) -> None:
        self.total.processor += time.thread_time()
        self.total.wall += time.perf_counter()

    def busy_share(self, event: int) -> float:
        """Processor time over wall time: the event's own, or else that of the native code."""
        if (usage := self.of_event.get(event)) is None:
            parts = self.of_event.values()
            wall = self.total.wall - sum(part.wall for part in parts)
            usage = Usage(wall, self.total.processor - sum(part.processor for part in parts))
        return min(max(usage.processor / usage.wall, 0.0), 1.0) if usage.wall > 0 else 1.0
