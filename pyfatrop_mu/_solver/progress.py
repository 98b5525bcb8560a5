"""Shows on a terminal what a long set-up is doing."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

_QUIET_SECONDS, _INTERVAL = 2.0, 0.25
_CLEAR_LINE = "\r\x1b[K"
_step = ""  # one thread at a time sets up


def report_step(step: str) -> None:
    global _step
    _step = step


def _show(stream: TextIO, started: float, is_done: threading.Event) -> None:
    if is_done.wait(_QUIET_SECONDS):
        return
    with suppress(OSError, ValueError):  # the terminal may go away
        while not is_done.is_set():
            seconds = time.monotonic() - started
            print(
                f"{_CLEAR_LINE}pyfatrop_mu: {_step} ({seconds:.0f} s)",
                end="",
                file=stream,
                flush=True,
            )
            is_done.wait(_INTERVAL)
        print(_CLEAR_LINE, end="", file=stream, flush=True)


def _is_terminal(stream: TextIO) -> bool:
    try:
        return stream.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


@contextmanager
def showing_progress() -> Iterator[None]:
    if not _is_terminal(sys.stderr):
        yield
        return
    report_step("setting up")
    is_done = threading.Event()
    thread = threading.Thread(
        target=_show, args=(sys.stderr, time.monotonic(), is_done), daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()
