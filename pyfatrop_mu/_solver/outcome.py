"""Turns what a native solve left behind into a result, in the user's names."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.library import Solve
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.reporting import explain, explain_kkt, row_behind_dynamics
from pyfatrop_mu._solver.result import STATUSES, Residuals, Result, Timing
from pyfatrop_mu._solver.series import describe


def name_place(description: Description, place: int, arrangement: Arrangement | None = None) -> str:
    name, stage = describe(description.names, place)
    if arrangement is not None and description.staging is None and arrangement.stages.count > 1:
        stage = int(arrangement.stages.stage_of[place])
    return name if stage is None else f"{name} at stage {stage}"


def check_bounds(description: Description, bounds: Reals) -> None:
    lower, upper = bounds
    is_valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not is_valid.all():
        place = int(is_valid.argmin())
        raise ValueError(
            f"the bounds of {name_place(description, place)} must be numbers with lower <= "
            f"upper, got lower {lower[place]} and upper {upper[place]}"
        )


def result_of(
    solve: Solve,
    point: Reals,
    bounds: Reals,
    description: Description,
    arrangement: Arrangement,
    options: Options,
    hessian: str,
) -> Result:
    residuals, rows, behind = solve.residuals, description.rows, None
    if STATUSES[solve.status] == "infeasible" and "dynamics" in description.names:
        dynamics = description.names["dynamics"].index
        behind = row_behind_dynamics(solve.culprit_row, dynamics, point[0, :rows], bounds[:, :rows])
    return Result(
        STATUSES[solve.status],
        explain(solve, rows, lambda place: name_place(description, place, arrangement), behind),
        solve.objective,
        solve.log_rows(),
        {name: Timing(*timer) for name, timer in solve.counters.timers().items()},
        solve.counters.counts(),
        point[0],
        point[1],
        description.names,
        arrangement.shift_moves,
        Residuals(residuals.violation, residuals.stationarity, residuals.complementarity),
        *explain_kkt(
            solve.sparse_reason, solve.sparse_iteration, options, arrangement.why_no_layout
        ),
        hessian,
    )
