"""Runs a batch on an executor whose workers are other processes, and may die."""

from __future__ import annotations

import dataclasses
import hashlib
import importlib
import pickle
import uuid
from collections import deque
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
)
from typing import Any, NamedTuple

from pyfatrop_mu._batch.cases import AnySolver, Case, error_result
from pyfatrop_mu._batch.futures import poll
from pyfatrop_mu._batch.ledger import Ledger
from pyfatrop_mu._batch.worker import Reply, solve_cases
from pyfatrop_mu._solver.base import engine_of
from pyfatrop_mu._solver.lock import SET_UP_LOCK

_TASKS_A_WORKER = 2  # one runs while the other travels
_TASK_SECONDS = 0.1  # short solves are grouped, up to about this long
_MOST_CASES_A_TASK = 64


class _Task(NamedTuple):
    cases: dict[int, bytes]
    carries_solver: bool = False
    runs_alone: bool = False
    executor: Executor | None = None


class _ExecutorLostError(Exception):
    """The executor takes no more work. Its cause says why."""


class Dispatcher:
    """When a worker dies, the cases that went down with it run again, one at a time.

    Only a case that fails with nothing else running is given the blame.
    """

    def __init__(
        self, solver: AnySolver, cases: list[Case], ledger: Ledger, executor: Executor, workers: int
    ) -> None:
        self._cases, self._ledger, self._workers = cases, ledger, workers
        self._executor = self._given_executor = executor
        self._names = engine_of(solver).description.names
        self._pickle = _pickler()
        try:
            with SET_UP_LOCK:
                self._pickled_solver: bytes = self._pickle.dumps(solver)
        except Exception as error:
            raise TypeError(
                f"an executor needs a problem that can be pickled, but: {error}; define its "
                "callbacks at the top of a module, install cloudpickle, or leave out executor"
            ) from error
        self._key = hashlib.sha256(self._pickled_solver).hexdigest()
        self._waiting = deque(ledger.missing())
        self._suspects: deque[_Task] = deque()
        self._running: dict[Future[Reply | None], _Task] = {}
        self._solvers_to_send = workers
        self._task_size = 1

    def run(self) -> None:
        try:
            while self._waiting or self._suspects or self._running:
                self._start_tasks()
                for future in poll(self._running):
                    self._collect(future, self._running.pop(future))
                self._ledger.show_progress()
        except _ExecutorLostError as lost:
            self._give_up(lost.__cause__ or lost)
        finally:
            for future in self._running:
                future.cancel()
            self._close_own_executor()

    def _start_tasks(self) -> None:
        if self._suspects or any(task.runs_alone for task in self._running.values()):
            if not self._running:
                self._submit(self._suspects.popleft())
            return
        room = _TASKS_A_WORKER * self._workers
        while self._waiting and len(self._running) < room:
            size = min(self._task_size, max(len(self._waiting) // room, 1))
            if cases := self._pickle_cases([self._waiting.popleft() for _ in range(size)]):
                self._submit(_Task(cases, carries_solver=self._solvers_to_send > 0))
                self._solvers_to_send -= 1

    def _pickle_cases(self, indices: list[int]) -> dict[int, bytes]:
        pickled = {}
        for index in indices:
            try:
                pickled[index] = self._pickle.dumps(self._cases[index])
            except Exception as error:
                self._ledger.record(index, error_result(error, "the case cannot be pickled: "))
        return pickled

    def _submit(self, task: _Task) -> None:
        try:
            try:
                future = self._send(task)
            except BrokenExecutor:
                if not isinstance(self._executor, ProcessPoolExecutor):
                    raise
                self._replace_process_pool()
                future = self._send(task._replace(carries_solver=True))
        except Exception as error:
            raise _ExecutorLostError from error
        self._running[future] = task._replace(executor=self._executor)

    def _send(self, task: _Task) -> Future[Reply | None]:
        solver = self._pickled_solver if task.carries_solver else None
        cases = list(task.cases.values())
        return self._executor.submit(solve_cases, self._key, solver, cases, uuid.uuid4().hex)

    def _replace_process_pool(self) -> None:
        """One dead worker breaks a process pool for good, and it has no public way to be copied."""
        broken: Any = self._executor
        settings = broken._max_workers, broken._mp_context, broken._initializer, broken._initargs  # noqa: SLF001
        self._close_own_executor()
        self._executor = ProcessPoolExecutor(*settings)
        # If it cannot even do nothing, no case is to blame and more pools would not help.
        self._send(_Task({}, carries_solver=True)).result()

    def _close_own_executor(self) -> None:
        if self._executor is not self._given_executor:
            self._executor.shutdown(wait=not self._running, cancel_futures=True)

    def _collect(self, future: Future[Reply | None], task: _Task) -> None:
        error = CancelledError() if future.cancelled() else future.exception()
        if error is not None:
            self._handle_loss(task, error)
            if isinstance(error, BrokenExecutor):
                # Before Python 3.12, a task submitted just as a pool breaks never ends.
                for other, lost in list(self._running.items()):
                    if lost.executor is task.executor and not other.done():
                        self._handle_loss(self._running.pop(other), error)
        elif (reply := future.result()) is None:
            self._submit(task._replace(carries_solver=True))
        else:
            for index, result in zip(task.cases, reply.results, strict=True):
                if result.status != "error":  # one copy of the names serves all results
                    result = dataclasses.replace(result, _names=self._names)
                self._ledger.record(index, result)
            size = _TASK_SECONDS * len(task.cases) / max(reply.seconds, 1e-9)
            self._task_size = int(min(max(size, 1), 2 * self._task_size, _MOST_CASES_A_TASK))

    def _handle_loss(self, task: _Task, error: BaseException) -> None:
        for index, case in task.cases.items():
            if task.runs_alone:
                context = "the worker was lost twice with this case, the second time alone: "
                self._ledger.record(index, error_result(error, context))
            else:
                self._suspects.append(_Task({index: case}, runs_alone=True))

    def _give_up(self, cause: BaseException) -> None:
        while self._running:
            for future in poll(self._running):
                task = self._running.pop(future)
                if not future.cancelled() and future.exception() is None and future.result():
                    self._collect(future, task)
            self._ledger.show_progress()
        self._ledger.give_up(cause)


def _pickler() -> Any:
    """cloudpickle comes with Dask. It also sends lambdas, and functions of a script or notebook."""
    try:
        return importlib.import_module("cloudpickle")
    except ImportError:
        return pickle
