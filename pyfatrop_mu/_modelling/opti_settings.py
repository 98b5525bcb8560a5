"""The solver and the callback that an Opti was given, which it has no methods to tell,
and the outcome of a solve, which it has none to take.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._casadi import plugin
from pyfatrop_mu._modelling.plugin_options import as_outputs
from pyfatrop_mu._solver.result import Iterate


def warn_of_solver_options(opti: ca.Opti, rockit_ocp: Any) -> None:
    # rockit needs a solver to be named, and keeps the options itself.
    if _has_solver(opti) if rockit_ocp is None else rockit_ocp._method._solver_options:  # noqa: SLF001
        warnings.warn(
            "what was given to solver(...) has no effect here; pass the options to solve_opti",
            stacklevel=3,
        )


def _has_solver(opti: ca.Opti) -> bool:
    """Has an emptied copy fail before any solver is built, and reads the reason."""
    copy = opti.advanced
    copy.subject_to()
    copy.minimize(copy.variable())
    # Taken for another variable, the objective is a free symbol.
    copy.set_meta(copy.objective(), copy.get_meta(copy.variable()))
    try:
        copy.solve()
    except RuntimeError as error:
        return "must call 'solver'" not in str(error)
    return True


def _callback_of(opti: ca.Opti) -> Any:
    return getattr(opti, "_cb", None)  # where CasADi's Python layer keeps it


def opti_callback(opti: ca.Opti) -> Callable[[np.void, Iterate], None] | None:
    """Calls the function of `opti.callback`, after putting the iterate where `opti.debug` looks."""
    if (callback := _callback_of(opti)) is None:
        return None
    calls = itertools.count()

    def call(row: np.void, iterate: Iterate) -> None:
        _give_point(opti, as_outputs(row, iterate))
        callback.call(next(calls))

    return call


def shared(opti: ca.Opti) -> ca.OptiAdvanced:
    """Unlike `opti.advanced`, this is no copy."""
    advanced = ca.OptiAdvanced(opti)
    if (callback := _callback_of(opti)) is not None:
        opti.callback_class(callback)  # which the line above has cleared
    return advanced


def _give_point(opti: ca.Opti, outputs: dict[str, ca.DM]) -> None:
    if (advanced := shared(opti)).problem_dirty():
        advanced.bake()
    advanced.res(outputs)


def leave_solved(opti: ca.Opti, outputs: dict[str, ca.DM], stats: dict[str, Any]) -> None:
    _give_point(opti, outputs)
    if plugin.is_available():
        plugin.call("give_stats", int(opti.this), plugin.encode(stats))
