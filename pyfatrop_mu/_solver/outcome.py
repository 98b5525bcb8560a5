"""Turns what a native solve left behind into a result, in the user's names."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.library import Counters, Solve, log_rows
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.reporting import SOLVED, explain, explain_kkt, row_behind_dynamics
from pyfatrop_mu._solver.result import STATUSES, Residuals, Result, quick_result
from pyfatrop_mu._solver.series import describe

_COUNTERS_AT = Solve.counters.offset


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
    status, residuals = STATUSES[solve.status], solve.residuals
    kkt, why = explain_kkt(
        solve.sparse_reason, solve.sparse_iteration, options, arrangement.why_no_layout
    )
    return quick_result(
        {
            "status": status,
            "message": SOLVED
            if status == "success"
            else _explain(solve, point, bounds, description, arrangement),
            "objective": solve.objective,
            "log": log_rows(solve),
            "_native_counters": Counters.from_buffer_copy(solve, _COUNTERS_AT),
            "_values": point[0],
            "_multipliers": point[1],
            "_names": description.names,
            "_shift_moves": arrangement.shift_moves,
            "_native_moves": arrangement.native_moves,
            "residuals": Residuals(
                residuals.violation, residuals.stationarity, residuals.complementarity
            ),
            "kkt": kkt,
            "kkt_reason": why,
            "hessian": hessian,
        }
    )


def _explain(
    solve: Solve, point: Reals, bounds: Reals, description: Description, arrangement: Arrangement
) -> str:
    rows, behind = description.rows, None
    if STATUSES[solve.status] == "infeasible" and "dynamics" in description.names:
        dynamics = description.names["dynamics"].index
        behind = row_behind_dynamics(solve.culprit_row, dynamics, point[0, :rows], bounds[:, :rows])
    return explain(solve, rows, lambda place: name_place(description, place, arrangement), behind)
