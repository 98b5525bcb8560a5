"""A result's statistics under the keys of CasADi's Fatrop plugin."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfatrop_mu._solver.result import STATUSES, Result
from pyfatrop_mu._structure.layout import Layout

# Our timer, CasADi's name for that function, and Fatrop's.
_EVALUATIONS = (
    ("objective", "nlp_f", "obj"),
    ("constraints", "nlp_g", "cv"),
    ("gradient", "nlp_grad_f", "grad"),
    ("jacobian", "nlp_jac_g", "jac"),
    ("hessian", "nlp_hess_l", "hess"),
)
_UNIFIED = {
    **dict.fromkeys(("success", "acceptable"), "SOLVER_RET_SUCCESS"),
    **dict.fromkeys(("max_iterations", "time_limit"), "SOLVER_RET_LIMITED"),
    "infeasible": "SOLVER_RET_INFEASIBLE",
    "invalid_number": "SOLVER_RET_NAN",
}


def plugin_stats(result: Result, layout: Layout) -> dict[str, Any]:
    timings, sizes = result.timings, layout.placement.structure.sizes
    flag = 0 if result.success else STATUSES.index(result.status)
    rows = len(layout.kinds) - len(layout.enters_as_state)
    path_rows = np.delete(layout.stage_of[:rows], layout.lives.dynamics_rows)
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
        "return_status": flag,
        "unified_return_status": _UNIFIED.get(result.status, "SOLVER_RET_UNKNOWN"),
        "iter_count": result.iterations,
        "iterations": {name: result.log[name].tolist() for name in result.log.dtype.names or ()},
        "N": layout.stages - 1,
        "nu": sizes[:, 0].tolist(),
        "nx": sizes[:, 1].tolist(),
        "ng": np.bincount(path_rows, minlength=layout.stages).tolist(),
        "fatrop": fatrop,
    }
    for timer, function, short in (("total", "total", None), *_EVALUATIONS):
        seconds, calls = timings[timer]
        stats |= {
            f"n_call_{function}": calls,
            f"t_wall_{function}": seconds,
            f"t_proc_{function}": seconds,
        }
        if short:
            fatrop |= {f"eval_{short}_time": seconds, f"eval_{short}_count": calls}
    for function in ("callback_fun", "nlp_grad"):  # CasADi's, which have no counterpart here
        stats |= {f"n_call_{function}": 0, f"t_wall_{function}": 0.0, f"t_proc_{function}": 0.0}
    return stats


def timing_table(name: str, result: Result) -> str:
    lines = [f"{name:>16} :    t_wall   n_eval"]
    for timer, (seconds, calls) in result.timings.items():
        lines.append(f"{timer:>16} | {1e3 * seconds:7.2f}ms {calls:8d}")
    return "\n".join(lines)
