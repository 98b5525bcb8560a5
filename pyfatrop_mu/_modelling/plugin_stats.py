"""A result's statistics under the keys of CasADi's Fatrop and Ipopt plugins."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfatrop_mu._binding.library import HESSIAN, ITERATION, JACOBIAN, SWEEP, VALUES
from pyfatrop_mu._modelling.plugin_options import PluginOptions
from pyfatrop_mu._solver.clock import Usage
from pyfatrop_mu._solver.engine import Run
from pyfatrop_mu._solver.result import STATUSES, Result

# Our timer, CasADi's name for that function, Fatrop's, and the event that computes it.
_EVALUATIONS = (
    ("objective", "nlp_f", "obj", VALUES),
    ("constraints", "nlp_g", "cv", VALUES),
    ("gradient", "nlp_grad_f", "grad", JACOBIAN),
    ("jacobian", "nlp_jac_g", "jac", JACOBIAN),
    ("hessian", "nlp_hess_l", "hess", HESSIAN),
)
_IN_IPOPT = {
    "success": "Solve_Succeeded",
    "acceptable": "Solved_To_Acceptable_Level",
    "max_iterations": "Maximum_Iterations_Exceeded",
    "time_limit": "Maximum_WallTime_Exceeded",
    "stopped": "User_Requested_Stop",
    "infeasible": "Infeasible_Problem_Detected",
    "diverged": "Diverging_Iterates",
    "line_search_failed": "Restoration_Failed",
    "invalid_number": "Invalid_Number_Detected",
    "step_failed": "Error_In_Step_Computation",
}
_IPOPTS_COLUMNS = {
    "obj": "objective",
    "inf_pr": "primal_infeasibility",
    "inf_du": "dual_infeasibility",
    "d_norm": "step_norm",
    "regularization_size": "regularisation",
    "alpha_pr": "primal_step_size",
    "alpha_du": "dual_step_size",
}
_UNIFIED = {
    **dict.fromkeys(("success", "acceptable"), "SOLVER_RET_SUCCESS"),
    **dict.fromkeys(("max_iterations", "time_limit"), "SOLVER_RET_LIMITED"),
    "infeasible": "SOLVER_RET_INFEASIBLE",
    "invalid_number": "SOLVER_RET_NAN",
    # CasADi has no word for these, and gives this one when Ipopt ends so.
    **dict.fromkeys(
        ("stopped", "diverged", "line_search_failed", "step_failed"), "SOLVER_RET_UNKNOWN"
    ),
}


def _return_status(result: Result, flag: int, plugin: PluginOptions) -> str | int:
    if plugin.dialect != "ipopt":
        return flag if plugin.dialect == "fatrop" else result.status
    if result.status == "time_limit" and plugin.limits_processor_time:
        return "Maximum_CpuTime_Exceeded"
    if result.status == "line_search_failed" and result.message.startswith("Rounding"):
        return "Search_Direction_Becomes_Too_Small"
    return _IN_IPOPT[result.status]


def plugin_stats(run: Run, plugin: PluginOptions) -> dict[str, Any]:
    result, stages, clock = run.result, run.arrangement.stages, run.clock
    timings, controls = result.timings, stages.controls
    flag = 0 if result.success else STATUSES.index(result.status)
    path_rows = np.delete(stages.stage_of[: stages.rows], stages.dynamics_rows)
    columns = {name: result.log[name].tolist() for name in result.log.dtype.names or ()}
    fatrop = {
        "compute_sd_time": timings["search_direction"].seconds,
        "factorisation_time": timings["factorisation"].seconds,
        "lu_time": timings["lu"].seconds,
        "time_total": timings["total"].seconds,
        "initialization_time": timings["initialisation"].seconds,
        "duinf_time": 0.0,  # the plugin never measures it either
        "iterations_count": result.iterations,
        "return_flag": flag,
        **result.counters,
    }
    stats = {
        "success": result.success,
        "status": result.status,
        "message": result.message,
        "residuals": result.residuals._asdict(),
        "kkt": result.kkt,
        "kkt_reason": result.kkt_reason,
        "hessian": result.hessian,
        "verification": result.verification,
        "return_status": _return_status(result, flag, plugin),
        "unified_return_status": _UNIFIED[result.status],
        "iter_count": result.iterations,
        "iterations": columns | {key: list(columns[own]) for key, own in _IPOPTS_COLUMNS.items()},
        "N": stages.count - 1,
        "nu": controls.tolist(),
        "nx": (stages.sizes - controls).tolist(),
        "ng": np.bincount(path_rows, minlength=stages.count).tolist(),
        "fatrop": fatrop,
    }
    usages = {
        "total": clock.total,
        "callback_fun": clock.of_event.get(ITERATION, Usage()),
        "nlp_grad": Usage(
            run.sweep.seconds, run.sweep.seconds * clock.busy_share(SWEEP), run.sweep.calls
        ),
    }
    for timer, function, short, event in _EVALUATIONS:
        seconds, calls = timings[timer]
        usages[function] = Usage(seconds, seconds * clock.busy_share(event), calls)
        fatrop |= {f"eval_{short}_time": seconds, f"eval_{short}_count": calls}
    for function, usage in usages.items():
        stats |= {
            f"n_call_{function}": usage.calls,
            f"t_wall_{function}": usage.wall,
            f"t_proc_{function}": usage.processor,
        }
    return stats


def timing_table(name: str, result: Result) -> str:
    lines = [f"{name:>16} :    t_wall   n_eval"]
    for timer, (seconds, calls) in result.timings.items():
        lines.append(f"{timer:>16} | {1e3 * seconds:7.2f}ms {calls:8d}")
    return "\n".join(lines)
