"""Waits for futures, including those that an executor cancels as it shuts down."""

from __future__ import annotations

from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

T = TypeVar("T")

_POLL_SECONDS = 0.1


def poll(futures: Collection[Future[T]]) -> list[Future[T]]:
    """Those that have ended, after a short wait for one.

    `wait` alone never notices a future that was cancelled by `shutdown(cancel_futures=True)`.
    """
    wait(futures, _POLL_SECONDS, FIRST_COMPLETED)
    return [future for future in futures if future.done()]
