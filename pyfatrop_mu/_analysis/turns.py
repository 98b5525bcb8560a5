"""Solves with several solvers, which take turns.

A machine that is busy for a while then slows them all alike.
"""

from __future__ import annotations

import dataclasses
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor

from pyfatrop_mu._solver.result import Result
from pyfatrop_mu._solver.solver import Solver


def solve_in_turns(
    solvers: Mapping[str, Solver],
    on_iteration: Callable[[], object] = lambda: None,
    seconds_a_turn: float = 0.0,
) -> dict[str, Result]:
    """Each has a thread, and only one runs at a time. The timers leave the waiting out.

    A turn is at least one iteration. It starts with cold caches, so longer ones time better.
    """
    queue, turn_passed, is_cancelled = deque(solvers), threading.Condition(), threading.Event()

    def solve(name: str) -> Result:
        waited, turn_ends = 0.0, 0.0

        def give_way(*_: object) -> bool:
            nonlocal waited, turn_ends
            started = time.perf_counter()
            on_iteration()
            if started >= turn_ends:
                queue.rotate(-1)
                turn_passed.notify_all()
                turn_passed.wait_for(lambda: queue[0] == name)
                turn_ends = time.perf_counter() + seconds_a_turn
            waited += time.perf_counter() - started
            return is_cancelled.is_set()

        with turn_passed:
            turn_passed.wait_for(lambda: queue[0] == name)
            try:
                result = solvers[name].solve(callback=give_way)
            except BaseException:
                is_cancelled.set()
                raise
            finally:
                queue.remove(name)
                turn_passed.notify_all()
        total = result.timings["total"]
        total = total._replace(seconds=total.seconds - waited)
        return dataclasses.replace(result, timings={**result.timings, "total": total})

    with ThreadPoolExecutor(len(solvers)) as pool:
        try:
            return dict(zip(solvers, pool.map(solve, solvers), strict=True))
        finally:
            is_cancelled.set()  # after Ctrl-C, they all stop at their next iteration
