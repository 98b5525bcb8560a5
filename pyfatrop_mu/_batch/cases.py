"""Solves one case of a batch, on either kind of solver, and turns a failure into a result."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from pyfatrop_mu._binding.library import LOG_ROW
from pyfatrop_mu._solver.problem import Problem
from pyfatrop_mu._solver.result import Result
from pyfatrop_mu._solver.solver import Solver

if TYPE_CHECKING:
    from pyfatrop_mu._modelling.nlpsol import NlpSolver

AnySolver: TypeAlias = "Solver | NlpSolver"
Case = dict[str, Any]

_CONTROLS = ("warm_start", "max_wall_time", "callback")


class _NoResult(Result):
    """The record of a case that raised an exception or lost its worker."""

    def __getitem__(self, name: str) -> Any:
        raise ValueError(f"this case has no {name!r}, as it ended in an error: {self.message}")

    def multipliers(self, name: str) -> Any:
        return self[name]


def error_result(cause: BaseException, context: str = "") -> Result:
    message = f"{context}{type(cause).__name__}: {cause}"
    nothing, nowhere, log = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, LOG_ROW)
    return _NoResult(
        status="error",
        message=message,
        objective=math.nan,
        log=log,
        timings={},
        counters={},
        _values=nothing,
        _multipliers=nothing,
        _names={},
        _shift_moves=(nowhere, nowhere),
    )


def as_solver(given: Problem | AnySolver) -> AnySolver:
    if isinstance(given, Problem):
        return Solver(given)
    # Importing the module would import CasADi; whoever holds such a solver has done that.
    nlpsol = sys.modules.get("pyfatrop_mu._modelling.nlpsol")
    if isinstance(given, Solver) or (nlpsol and isinstance(given, nlpsol.NlpSolver)):
        return given
    raise TypeError(
        f"expected a problem, a Solver or the result of pyfatrop_mu.nlpsol, got "
        f"{type(given).__name__}"
    )


def as_cases(given: Iterable[Any], solver: AnySolver) -> list[Case]:
    if isinstance(given, Mapping | str | bytes) or not isinstance(given, Iterable):
        raise TypeError(
            "cases must be a list with a dict of arguments or an array of parameters for each "
            f"solve, got {type(given).__name__}"
        )
    key = "parameters" if isinstance(solver, Solver) else "p"
    cases = (case if isinstance(case, Mapping) else {key: case} for case in given)
    return [dict(case) for case in cases]


def solve_case(solver: AnySolver, case: Case) -> Result:
    try:
        if isinstance(solver, Solver):
            return solver.solve(**case)
        from pyfatrop_mu._modelling.nlpsol import solve_for_result  # it imports CasADi

        arguments = dict(case)
        controls = {name: arguments.pop(name, None) for name in _CONTROLS}
        return solve_for_result(solver, arguments, **controls)
    except (Exception, SystemExit) as error:
        return error_result(error)
