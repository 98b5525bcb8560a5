"""Solves each NLP of a script again, with the solver that the script asked for."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from pyfatrop_mu._analysis.saved_nlps import arguments_of
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._plugin.host import HostedSolver, Watcher
from pyfatrop_mu._solver.engine import Run
from pyfatrop_mu._solver.options import ALL_NAMES

_SILENT: dict[str, dict[str, Any]] = {
    "ipopt": {"print_level": 0, "sb": "yes"},
    "fatrop": {"print_level": 0},
}
_SAME_OBJECTIVE = 1e-5


@dataclass
class _Tally:
    """Of one solver, over all calls for NLPs of one name and size."""

    statuses: Counter[str] = field(default_factory=Counter)
    objective: float = math.nan  # of the last call
    iterations: int = 0
    set_up: float = 0.0
    solving: float = 0.0

    def add(self, status: str, objective: float, iterations: int, seconds: float) -> None:
        self.statuses[status] += 1
        self.objective = objective
        self.iterations += iterations
        self.solving += seconds

    def cells(self) -> list[object]:
        several = self.statuses.total() > 1
        statuses = (
            f"{count} {name}" if several else name for name, count in self.statuses.most_common()
        )
        times = (f"{1e3 * seconds:.1f}" for seconds in (self.set_up, self.solving))
        return [", ".join(statuses), f"{self.objective:.8g}", self.iterations, *times]


@dataclass
class _Pair:
    ours: _Tally = field(default_factory=_Tally)
    theirs: _Tally = field(default_factory=_Tally)
    both_solved: int = 0  # calls
    better: int = 0  # those of them in which our objective is
    worse: int = 0


def _options_for_original(solver: HostedSolver) -> dict[str, Any]:
    """CasADi has already taken the simple bounds out."""
    role = solver.role
    opts = {
        name: value
        for name, value in solver.opts.items()
        if not name.startswith(("detect_simple_bounds", "fatrop_mu"))
        and (name not in ALL_NAMES or name == "expand")
    }
    quiet = {
        "print_time": False,
        "record_time": True,
        "error_on_fail": False,
        "show_eval_warnings": False,
    }
    return opts | quiet | {role: {**opts.get(role, {}), **_SILENT[role]}}


class SideBySide:
    def __init__(self) -> None:
        self._pairs: dict[tuple[str, int, int, str], _Pair] = {}
        self._lock = threading.RLock()
        self._loaded: set[str] = set()

    def watch(self, solver: HostedSolver) -> Watcher:
        variables, rows, _ = solver.engine.description.sizes
        pair = self._pairs.setdefault((solver.name, variables, rows, solver.role), _Pair())
        pair.ours.set_up += solver.set_up_seconds
        original = self._set_up_original(solver, pair.theirs) if solver.role in _SILENT else None

        def after_solve(run: Run, guess: Reals, seconds: float) -> None:
            result = run.result
            with self._lock:
                pair.ours.add(result.status, result.objective, result.iterations, seconds)
                if original is None:
                    return
                if _solve(original, arguments_of(run, guess, rows), pair.theirs) and result.success:
                    gain = (pair.theirs.objective - result.objective) / max(
                        1, abs(result.objective)
                    )
                    gain = -gain if solver.engine.options.maximises else gain
                    pair.both_solved += 1
                    pair.better += gain > _SAME_OBJECTIVE
                    pair.worse += gain < -_SAME_OBJECTIVE

        return after_solve

    def _set_up_original(self, solver: HostedSolver, tally: _Tally) -> ca.Function | None:
        plugin = f"original_{solver.role}"
        try:
            if plugin not in self._loaded:  # we are not timed for loading either
                self._loaded.add(plugin)
                x = ca.SX.sym("x")
                ca.nlpsol("first", plugin, {"x": x, "f": x**2})
            started = time.perf_counter()
            original = ca.nlpsol(solver.name, plugin, solver.oracle, _options_for_original(solver))
        except RuntimeError:
            tally.statuses["refused"] += 1
            return None
        tally.set_up += time.perf_counter() - started
        return original

    def __str__(self) -> str:
        pairs = {key: pair for key, pair in self._pairs.items() if pair.ours.statuses}
        if not pairs:
            return "The script solved no NLP with ipopt, fatrop or fatrop_mu in this process."
        rows: list[list[object]] = [
            [
                "NLP (variables, rows)",
                "solver",
                "status",
                "last objective",
                "iterations",
                "set-up (ms)",
                "solves (ms)",
                "our gain",
            ]
        ]
        notes = []
        for (name, variables, height, role), pair in pairs.items():
            label = f"{name} ({variables}, {height})"
            rows.append([label, "fatrop_mu", *pair.ours.cells(), ""])
            if pair.theirs.statuses:
                ours, theirs = (own.set_up + own.solving for own in (pair.ours, pair.theirs))
                rows.append(
                    [
                        "",
                        role,
                        *pair.theirs.cells(),
                        f"{theirs / ours:.1f}x" if pair.both_solved else "",
                    ]
                )
            if pair.better or pair.worse:
                notes.append(
                    f"{label}: of the calls that both solved, our objective is better in "
                    f"{pair.better} and worse in {pair.worse}."
                )
        notes.append(
            "The gain counts set-up and all solves, without printing and callbacks.\n"
            "The script went on from our solutions."
        )
        return "\n".join([format_table(rows), "", *notes])


def _solve(solver: ca.Function, arguments: dict[str, Reals], tally: _Tally) -> bool:
    try:
        objective = float(solver(**arguments)["f"])
    except RuntimeError as error:
        pass_on_interrupt(error)
        tally.statuses["error"] += 1
        return False
    stats = solver.stats()
    status = stats["return_status"]
    if not isinstance(status, str):
        status = "success" if stats["success"] else f"failed with {status}"
    has_count = "iterations" in stats or "fatrop" in stats  # otherwise Ipopt never started
    tally.add(status, objective, stats["iter_count"] if has_count else 0, stats["t_wall_total"])
    return bool(stats["success"])
