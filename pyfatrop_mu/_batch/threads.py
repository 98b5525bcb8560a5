"""Runs a batch in threads of this process."""

from __future__ import annotations

from collections import deque
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait

from pyfatrop_mu._batch.cases import AnySolver, Case, solve_case
from pyfatrop_mu._batch.futures import poll
from pyfatrop_mu._batch.ledger import Ledger
from pyfatrop_mu._solver.base import engine_of, sibling_of


def run_in_threads(
    solver: AnySolver, cases: list[Case], ledger: Ledger, pool: ThreadPoolExecutor, workers: int
) -> None:
    """Each thread takes its next case itself: a future a case would cost time under the GIL."""
    waiting = deque(ledger.missing())
    siblings = [sibling_of(solver) for _ in range(min(workers, len(waiting)))]

    def work(own: AnySolver) -> None:
        cancelled = engine_of(own).cancelled
        # A pool has no public way to tell a running task that it was shut down.
        while not (cancelled.is_set() or pool._shutdown):  # noqa: SLF001
            try:
                index = waiting.popleft()
            except IndexError:
                return
            result = solve_case(own, cases[index])
            if not (cancelled.is_set() and result.status == "stopped"):
                ledger.record(index, result)

    running: set[Future[None]] = set()
    cause: Exception = RuntimeError("the pool was shut down")
    try:
        try:
            for own in siblings:
                running.add(pool.submit(work, own))
        except RuntimeError as error:
            cause = error
        while running:
            for future in poll(running):
                running.remove(future)
                try:
                    future.result()
                except (BrokenExecutor, CancelledError) as error:
                    cause = error
            ledger.show_progress()
    finally:
        for own in siblings:
            engine_of(own).cancelled.set()
        wait([future for future in running if not future.cancel()])
    ledger.give_up(cause)
