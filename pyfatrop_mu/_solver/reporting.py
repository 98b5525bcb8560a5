"""Words for what a solve does and how it ended."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.result import STATUSES, Result

_TABLE_HEADER = (
    "iter       objective   inf_pr   inf_du lg(mu)    ||d|| lg(rg) alpha_du alpha_pr  ls"
)

SOLVED = "The solution meets the tolerance."
_MESSAGES = {
    "success": SOLVED,
    "acceptable": "The solution meets tol_acceptable but not the tolerance. Rounding probably "
    "limits it; scale the model, or loosen the tolerance.",
    "max_iterations": "The iteration limit was reached. Raise max_iter, or improve the guess or "
    "the model's scaling.",
    "time_limit": "max_wall_time passed, and this is the last iterate. Allow more time, or warm "
    "start.",
    "stopped": "The callback asked to stop, and this is the last iterate.",
    "infeasible": "No nearby point meets the constraints.{violated} Look for constraints that "
    "contradict each other, or try another guess.",
    "diverged": "The iterates grew beyond diverging_iterates_tol, so the cost is probably "
    "unbounded below. Add bounds or a cost on the variables that grow.",
    "line_search_failed": "No step made progress.{violated} The problem may be infeasible or not "
    "smooth, or its derivatives may be wrong; check them, or try another guess.",
    "step_failed": "No regularisation gave a Newton step.{violated} The derivatives may be far "
    "from 1, or the dynamics may have an unstable mode that no control reaches; scale the model, "
    "or leave kkt, lu and riccati at their defaults.",
}
_CAUSES = {
    native.ROUNDING: "Rounding stops all progress, at a violation of {0.violation:.1e}, a "
    "stationarity error of {0.stationarity:.1e} and a complementarity of {0.complementarity:.1e}."
    "{violated} Scale the model, or loosen tolerance, constr_viol_tol, dual_inf_tol or "
    "compl_inf_tol.",
    native.OUT_OF_MEMORY: "The sparse factors outgrew max_factor_memory, or the machine's memory. "
    "Raise the first, or make the problem smaller.",
}
_WHY_SPARSE = {
    native.CHEAPER: "the stages are so large that the sparse solver is faster",
    native.BAD_RESIDUAL: "the recursion's step was inaccurate in iteration {}",
    native.RUNAWAY_RETRIES: "the recursion's regularisation ran away in iteration {}",
}
_AT_BOUND = 1e-6
_AVOID = "Move the guess, or add bounds that keep the variables where the model is smooth."


def print_iteration(row: np.void, options: Options) -> None:
    if row["iteration"] == 0:
        print(_TABLE_HEADER)
    if row["iteration"] % options.print_frequency_iter == 0:
        print(_table_row(row), flush=True)


def print_ending(result: Result) -> None:
    print(f"{result.status}: {result.message}")


def _table_row(row: np.void) -> str:
    regularisation = row["regularisation"]
    return (
        f"{row['iteration']:4d}{'r' if row['restoration'] else ' '}{row['objective']:15.7e} "
        f"{row['primal_infeasibility']:8.2e} {row['dual_infeasibility']:8.2e} "
        f"{math.log10(row['mu']):6.1f} {row['step_norm']:8.2e} "
        f"{f'{math.log10(regularisation):.1f}' if regularisation > 0 else '-':>6} "
        f"{row['dual_step_size']:8.2e} {row['primal_step_size']:8.2e} "
        f"{row['line_search_trials']:3d}"
    )


def row_behind_dynamics(culprit: int, dynamics: Ints, values: Reals, bounds: Reals) -> int | None:
    """Restoration may put all the violation on the dynamics. This is the row that asks for it."""
    if culprit not in dynamics:
        return None
    excess = np.maximum(bounds[0] - values, values - bounds[1])
    excess[(bounds[0] == bounds[1]) & (excess < _AT_BOUND)] = -np.inf
    excess[dynamics] = -np.inf
    return int(excess.argmax()) if excess.max() > -_AT_BOUND else None


def explain(
    solve: native.Solve, rows: int, name_place: Callable[[int], str], behind: int | None
) -> str:
    """`name_place` words a row, or a variable counted after the rows, with its stage."""
    status = STATUSES[solve.status]
    row, variable = solve.culprit_row, solve.culprit_variable
    if status != "invalid_number":
        violated = f" The most violated is {name_place(row)}." if row >= 0 else ""
        if behind is not None:
            violated += f" Apart from the dynamics, the tightest is {name_place(behind)}."
        if solve.cause == native.OUT_OF_MEMORY and (why := native.why_missing(native.SPARSE_ADDON)):
            return f"{why[0].upper()}{why[1:]}."
        message = _CAUSES.get(solve.cause) or _MESSAGES[status]
        return message.format(solve.residuals, violated=violated)
    function = "the objective" if row == rows else name_place(row) if row >= 0 else "a constraint"
    by = f" by {name_place(rows + variable)}" if variable >= 0 else ""
    if solve.cause == native.INVALID_VALUE:
        return f"The value of {function} is NaN or infinite at the initial guess. {_AVOID}"
    if solve.cause == native.INVALID_JACOBIAN:
        return f"The derivative of {function}{by} is NaN or infinite. {_AVOID}"
    return f"A second derivative (Hessian entry){by} is NaN or infinite. {_AVOID}"


def explain_kkt(
    reason: int, iteration: int, options: Options, why_no_stages: str
) -> tuple[str, str]:
    """Which KKT solver ran, and why."""
    if reason == native.NOT_SPARSE:
        return "riccati", "the options ask for it" if options.needs_stages else "the stages suit it"
    if reason == native.CHOSEN:
        return (
            "sparse",
            "the options ask for it" if options.method.kkt == "sparse" else why_no_stages,
        )
    return "sparse", _WHY_SPARSE[reason].format(iteration)
