"""Runs a batch in threads of this process."""

from __future__ import annotations

from collections import deque
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait

from pyfatrop_mu._batch.cases import AnySolver, Case, sibling_of, solve_case
from pyfatrop_mu._batch.ledger import Ledger

_REDRAW_SECONDS = 0.1


def run_in_threads(
    solver: AnySolver, cases: list[Case], ledger: Ledger, pool: ThreadPoolExecutor, workers: int
) -> None:
    """Each thread takes its next case itself: a future a case would cost time under the GIL."""
    waiting = deque(ledger.missing())
    siblings = [sibling_of(solver) for _ in range(min(workers, len(waiting)))]

    def work(own: AnySolver) -> None:
        cancelled = own._engine.cancelled
        while not cancelled.is_set():
            try:
                index = waiting.popleft()
            except IndexError:
                return
            result = solve_case(own, cases[index])
            if not (cancelled.is_set() and result.status == "stopped"):
                ledger.record(index, result)

    running: set[Future[None]] = set()
    try:
        running.update(pool.submit(work, own) for own in siblings)
        while running:
            finished, running = wait(running, _REDRAW_SECONDS, FIRST_EXCEPTION)
            ledger.show_progress()
            for future in finished:
                future.result()
    finally:
        for own in siblings:
            own._engine.cancelled.set()
        wait([future for future in running if not future.cancel()])
