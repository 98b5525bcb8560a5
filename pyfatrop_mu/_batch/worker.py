"""What an executor's workers run. Each process builds a problem once, and keeps the last few."""

from __future__ import annotations

import pickle
import time
from collections import OrderedDict, deque
from typing import NamedTuple

from pyfatrop_mu._batch.cases import AnySolver, error_result, solve_case
from pyfatrop_mu._solver.base import sibling_of
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.result import Result

KEPT_PROBLEMS = 4


class Reply(NamedTuple):
    results: list[Result]
    seconds: float


class _Built:
    """A worker may have several threads, so it lends each task a solver of its own."""

    def __init__(self, solver: AnySolver) -> None:
        self._original = solver
        self.idle = deque([solver])

    def borrow(self) -> AnySolver:
        try:
            return self.idle.pop()
        except IndexError:
            return sibling_of(self._original)


_built: OrderedDict[str, _Built] = OrderedDict()


def solve_cases(
    key: str, pickled_solver: bytes | None, pickled_cases: list[bytes], ticket: str
) -> Reply | None:
    """Returns None if this worker needs the solver and was not sent it.

    `ticket` differs in every call, or Dask would answer a repeated call from its memory.
    """
    try:
        built = _find_or_build(key, pickled_solver)
    except Exception as error:
        failure = error_result(error, "the worker could not build the problem: ")
        return Reply([failure] * len(pickled_cases), 0.0)
    if built is None:
        return None
    solver, start = built.borrow(), time.perf_counter()
    results = [_unpickle_and_solve(solver, case) for case in pickled_cases]
    built.idle.append(solver)
    return Reply(results, time.perf_counter() - start)


def _find_or_build(key: str, pickled_solver: bytes | None) -> _Built | None:
    with SET_UP_LOCK:
        if key not in _built:
            if pickled_solver is None:
                return None
            _built[key] = _Built(pickle.loads(pickled_solver))
            if len(_built) > KEPT_PROBLEMS:
                _built.popitem(last=False)
        _built.move_to_end(key)
        return _built[key]


def _unpickle_and_solve(solver: AnySolver, pickled_case: bytes) -> Result:
    try:
        with SET_UP_LOCK:  # a case may hold CasADi objects
            case = pickle.loads(pickled_case)
    except Exception as error:
        return error_result(error, "the worker could not read the case: ")
    return solve_case(solver, case)
