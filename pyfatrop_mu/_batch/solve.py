"""Solves one problem for many cases."""

from __future__ import annotations

import os
from collections.abc import Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any

from pyfatrop_mu._arrays import require_count
from pyfatrop_mu._batch.cases import AnySolver, as_cases, as_solver
from pyfatrop_mu._batch.folder import Folder
from pyfatrop_mu._batch.ledger import Ledger
from pyfatrop_mu._batch.threads import run_in_threads
from pyfatrop_mu._binding.platform import usable_cores
from pyfatrop_mu._solver.problem import Problem
from pyfatrop_mu._solver.result import Result


def solve_batch(
    solver: Problem | AnySolver,
    cases: Iterable[Any],
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> list[Result]:
    """A result for each case, in order. A case that raises gets one with the status "error".

    Args:
        solver: a problem, a Solver or the result of `nlpsol`.
        cases: each is a dict of the keyword arguments of one solve, or an array of parameters.
        workers: how many cases run at once. By default one a core, or the executor's size.
        executor: runs them in place of threads, and is left open.
        folder: each result is saved there as it arrives, and the same call later solves only what
            is missing. See docs/batches.md.
        progress: whether to show a bar on stderr.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}; for "
            "Dask, pass client.get_executor()"
        )
    workers = _capacity(executor) if workers is None else require_count(workers, "workers", 1)
    solver = as_solver(solver)
    cases = as_cases(cases, solver)
    saved = None if folder is None else Folder(folder, solver, cases)
    with closing(Ledger(len(cases), saved, progress=progress)) as ledger:
        if executor is None:
            with ThreadPoolExecutor(workers, "pyfatrop_mu") as pool:
                run_in_threads(solver, cases, ledger, pool, workers)
        elif isinstance(executor, ThreadPoolExecutor):
            run_in_threads(solver, cases, ledger, executor, workers)
        else:
            from pyfatrop_mu._batch.dispatch import Dispatcher  # multiprocessing is slow to import

            Dispatcher(solver, cases, ledger, executor, workers).run()
    return ledger.results()


def _capacity(executor: Any) -> int:
    """Executors have no public size, so this looks where the standard ones and Dask keep it."""
    size = getattr(executor, "_max_workers", None)
    client: Any = getattr(executor, "_client", None)
    if size is None and hasattr(client, "nthreads"):
        with suppress(Exception):  # the client is closed, which submitting a task will report
            size = sum(client.nthreads().values())
    return size or usable_cores()
