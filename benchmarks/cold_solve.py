"""One converged solve from the guess, by acados or by us."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import pyfatrop_mu as pm

TOLERANCE = 1e-8
SAME_OPTIMUM = 1e-5
STATUSES = {0: "success", 1: "NaN", 2: "iteration limit", 3: "step too small", 4: "QP failed"}


@dataclass(frozen=True)
class Run:
    status: str
    objective: float
    iterations: int
    seconds: float
    residual: float = math.nan

    def reaches(self, optimum: float) -> bool:
        close = math.isclose(self.objective, optimum, rel_tol=SAME_OPTIMUM)
        return self.status == "success" and close

    def __str__(self) -> str:
        milliseconds = 1e3 * self.seconds
        return f"{self.status:16}{self.objective:16.9g}{self.iterations:7}{milliseconds:12.2f}"


def solve_ours(solver: pm.Solver) -> Run:
    began = time.perf_counter()
    result = solver.solve()
    seconds = time.perf_counter() - began
    return Run(result.status, result.objective, result.iterations, seconds)


def solve_cold(solver: Any, start: Any, guess: Any) -> Run:
    """By acados's own timer."""
    solver.reset()
    for k in range(solver.N):
        solver.set(k, "x", start)
        solver.set(k, "u", guess)
    solver.set(solver.N, "x", start)
    code = solver.solve()
    seconds, iterations = (solver.get_stats(name).item() for name in ("time_tot", "sqp_iter"))
    status, residual = STATUSES.get(code, f"status {code}"), float(np.max(solver.get_residuals()))
    return Run(status, solver.get_cost(), iterations, seconds, residual)
