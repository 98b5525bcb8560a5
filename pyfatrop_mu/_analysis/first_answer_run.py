"""One contender's first and later solves of one problem. It runs as a process of its own."""

from __future__ import annotations

import json
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import casadi as ca

from pyfatrop_mu import problems
from pyfatrop_mu._analysis.sources import as_problem
from pyfatrop_mu._binding.platform import megabytes_of
from pyfatrop_mu._modelling.nlpsol import nlpsol
from pyfatrop_mu._modelling.opti import solve_opti
from pyfatrop_mu._symbolic.assemble import as_casadi
from pyfatrop_mu.problems._demanding import DEMANDING
from pyfatrop_mu.problems._everyday import EVERYDAY

OURS = "ours"
SUITE = {build.__name__: build for build in (*DEMANDING, *EVERYDAY)}
_SECONDS_FOR_REPEATS = 0.3


@dataclass
class Run:
    success: bool
    objective: float
    first: float  # seconds from the NLP to its solution
    again: float  # for a later solve
    megabytes: float  # the peak of the whole process, up to the first solution
    added_megabytes: float  # of that, since the NLP was there


def load(source: str, steps: int | None = None) -> Any:
    """An Opti, or (nlp, arguments)."""
    if source in SUITE:
        return SUITE[source](steps) if steps else SUITE[source]()
    return as_casadi(getattr(problems, source)(steps=steps) if steps else as_problem(source))


def _set_up(problem: Any, contender: str) -> Callable[[], tuple[bool, float]]:
    ipopt: dict[str, Any] = {"print_level": 0, "sb": "yes"}
    if "unpermuted" in contender:
        ipopt["mumps_permuting_scaling"] = 0
    options = {"print_time": False, "expand": "expand" in contender, "ipopt": ipopt}
    is_ours = contender.startswith(OURS)
    ours: dict[str, Any] = {"verify": "never"} if "unchecked" in contender else {}
    if "without iterations" in contender:
        ours |= {"max_iter": 0, "error_on_fail": False}
    if isinstance(problem, ca.Opti):
        if not is_ours:
            problem.solver("ipopt", options)
        solve = (lambda: solve_opti(problem, ours)) if is_ours else problem.solve
        return lambda: (True, float(solve().value(problem.f)))  # a failure raises
    nlp, arguments = problem
    solver = nlpsol("s", nlp, ours) if is_ours else ca.nlpsol("s", "ipopt", nlp, options)

    def call() -> tuple[bool, float]:
        objective = float(solver(**arguments)["f"])
        return solver.stats()["success"], objective

    return call


def measure(source: str, contender: str, cap: float, steps: int | None) -> Run:
    """The process ends if the first answer takes more than `cap` seconds."""
    problem = load(source, steps)
    before = megabytes_of("VmRSS")
    signal.setitimer(signal.ITIMER_REAL, cap)
    started = time.perf_counter()
    solve = _set_up(problem, contender)
    success, objective = solve()
    first, peak = time.perf_counter() - started, megabytes_of("VmHWM")
    signal.setitimer(signal.ITIMER_REAL, 0)
    later: list[float] = []
    while sum(later) < _SECONDS_FOR_REPEATS:
        started = time.perf_counter()
        solve()
        later.append(time.perf_counter() - started)
    return Run(success, objective, first, min(later), peak, peak - before)


if __name__ == "__main__":
    print(f"\n{json.dumps(asdict(measure(*json.loads(sys.argv[1]))))}")
