"""Words for what a solve does and how it ended."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, VALUES, Solve
from pyfatrop_mu._solver.result import STATUSES

TABLE_HEADER = "iter       objective   inf_pr   inf_du lg(mu)    ||d|| lg(rg) alpha_du alpha_pr  ls"

_MESSAGES = {
    "success": "The solution meets the tolerance.",
    "acceptable": "The solution meets tol_acceptable but not the tolerance. Rounding probably "
    "limits it; scale the model, or loosen the tolerance.",
    "max_iterations": "The iteration limit was reached. Raise max_iter, or improve the guess or "
    "the model's scaling.",
    "time_limit": "max_wall_time passed, and this is the last iterate. Allow more time, or warm "
    "start.",
    "stopped": "The callback asked to stop, and this is the last iterate.",
    "infeasible": "No nearby point meets the constraints.{violated} Look for constraints that "
    "contradict each other, or try another guess.",
    "diverged": "The iterates grew beyond 1e20, so the cost is probably unbounded below. Add "
    "bounds or a cost on the variables that grow.",
    "line_search_failed": "No step made progress.{violated} The problem may be infeasible or not "
    "smooth, or its derivatives may be wrong; check them, or try another guess.",
}
_AVOID = "Move the guess, or add bounds that keep the variables where the model is smooth."


def table_row(row: np.void) -> str:
    regularisation = row["regularisation"]
    return (
        f"{row['iteration']:4d}{'r' if row['restoration'] else ' '}{row['objective']:15.7e} "
        f"{row['primal_infeasibility']:8.2e} {row['dual_infeasibility']:8.2e} "
        f"{math.log10(row['mu']):6.1f} {row['step_norm']:8.2e} "
        f"{f'{math.log10(regularisation):.1f}' if regularisation > 0 else '-':>6} "
        f"{row['dual_step_size']:8.2e} {row['primal_step_size']:8.2e} "
        f"{row['line_search_trials']:3d}"
    )


def explain(solve: Solve, rows: int, name_place: Callable[[int], str]) -> str:
    """`name_place` words a row, or a variable counted after the rows, with its stage."""
    status = STATUSES[solve.status]
    row, variable = solve.culprit_row, solve.culprit_variable
    if status != "invalid_number":
        violated = f" The most violated is {name_place(row)}." if row >= 0 else ""
        return _MESSAGES[status].format(violated=violated)
    function = "the objective" if row == rows else name_place(row) if row >= 0 else "a constraint"
    by = f" by {name_place(rows + variable)}" if variable >= 0 else ""
    if solve.failed_event == VALUES:
        return f"The value of {function} is NaN or infinite at the initial guess. {_AVOID}"
    if solve.failed_event == JACOBIAN:
        return f"The derivative of {function}{by} is NaN or infinite. {_AVOID}"
    if solve.failed_event == HESSIAN:
        return f"A second derivative (Hessian entry){by} is NaN or infinite. {_AVOID}"
    return (
        "No finite Newton step was found. The dynamics may have an unstable mode that the controls "
        "cannot reach, or derivatives far from 1; take shorter steps, or scale the model."
    )
