"""Solves one problem in each LU mode, or sets saved runs side by side."""

from __future__ import annotations

import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from pyfatrop_mu._analysis.sources import as_problem
from pyfatrop_mu._analysis.structure_report import report_structure
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._analysis.turns import solve_in_turns
from pyfatrop_mu._solver.base import engine_of
from pyfatrop_mu._solver.options import runs_fatrop, unread_options
from pyfatrop_mu._solver.problem import Problem
from pyfatrop_mu._solver.result import Result, load
from pyfatrop_mu._solver.solver import Solver

# The paper's comparison changes only the LU inside Fatrop's recursion.
MODES: dict[str, dict[str, str]] = {
    **{lu: {"lu": lu, "riccati": "fatrop"} for lu in ("standard", "dense", "structured")},
    "fast": {"lu": "auto", "riccati": "fast"},
}
DIFFERENCE = 1e-10  # relative
_SHORT_RUN = 1.0  # seconds for repeating all modes; the fastest run counts
_FEWEST_REPEATS, _MOST_REPEATS = 5, 20
_TURN = 0.1  # seconds


@dataclass(frozen=True)
class Comparison:
    """`results` has a Result for each mode or saved run. The first one is the baseline."""

    results: dict[str, Result]
    s_rel: float | None = None

    @property
    def first_differences(self) -> dict[str, dict[str, int | None]]:
        """For each logged value, the first iteration that is 1e-10 away from the baseline's."""
        (_, baseline), *others = self.results.items()
        columns = [name for name in baseline.log.dtype.names or () if name != "iteration"]
        return {
            mode: {name: _first_difference(baseline, result, name) for name in columns}
            for mode, result in others
        }

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with times in seconds."""
        modes = {
            mode: {
                "status": result.status,
                "iterations": result.iterations,
                "objective": result.objective if math.isfinite(result.objective) else None,
                **{f"time_{name}": timing.seconds for name, timing in result.timings.items()},
                **result.counters,
            }
            for mode, result in self.results.items()
        }
        return {"modes": modes, "first_differences": self.first_differences, "S_rel": self.s_rel}

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Saves the convergence curves, with each first difference marked.

        Args:
            path: the image file, whose suffix gives the format.
        """
        from pyfatrop_mu._analysis.plots import plot_convergence

        plot_convergence(self.results, self.first_differences, path)

    def __str__(self) -> str:
        results = list(self.results.values())

        def row(label: str, measure: Callable[[Result], float], form: str) -> list[str]:
            first, *rest = map(measure, results)
            changes = [f" ({value / first - 1:+.1%})" if first else "" for value in rest]
            return [
                label,
                f"{first:{form}}",
                *(f"{v:{form}}{c}" for v, c in zip(rest, changes, strict=True)),
            ]

        def seconds(timer: str) -> Callable[[Result], float]:
            return lambda result: result.timings[timer].seconds

        rows = [
            ["", *self.results],
            ["status", *(result.status for result in results)],
            ["objective", *(f"{result.objective:#.6g}" for result in results)],
            row("iterations", lambda result: result.iterations, "d"),
            row("t_total (s)", seconds("total"), ".4g"),
            row("t_sd (s)", seconds("search_direction"), ".4g"),
            row(
                "t_sd per iteration (ms)",
                lambda r: 1e3 * seconds("search_direction")(r) / max(r.iterations, 1),
                ".4g",
            ),
            row("t_lu (s)", seconds("lu"), ".4g"),
        ]
        differences = self.first_differences
        firsts = [
            [name, *("never" if own[name] is None else own[name] for own in differences.values())]
            for name in next(iter(differences.values()))
        ]
        heading = (
            f"First iteration more than {DIFFERENCE:g} (relative) from {next(iter(self.results))}:"
        )
        parts = [format_table(rows), heading + "\n" + format_table([["", *differences], *firsts])]
        if self.s_rel is not None:
            parts.insert(1, f"S_rel of the zero block that was found: {self.s_rel:.3f}")
        return "\n\n".join(parts)


def _first_difference(baseline: Result, other: Result, name: str) -> int | None:
    count = min(len(baseline.log), len(other.log))
    a, b = baseline.log[name][:count], other.log[name][:count]
    differing = np.flatnonzero(np.abs(a - b) > DIFFERENCE * np.maximum(np.abs(a), np.abs(b)))
    return int(baseline.log["iteration"][differing[0]]) if len(differing) else None


def _is_run(source: Any) -> bool:
    is_file = isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".npz")
    return is_file or isinstance(source, Result)


def _solver_for(problem: Problem, mode: str, options: dict[str, Any]) -> Solver:
    """An option that another mode reads is no mistake."""
    given = options | MODES[mode]
    if runs_fatrop(given) and given.get("kkt") == "sparse":
        del given["kkt"]
    with warnings.catch_warnings():
        for name, message in unread_options(given).items():
            if any(name not in unread_options(options | other) for other in MODES.values()):
                warnings.filterwarnings("ignore", re.escape(message))
        return Solver(problem, **given)


def _timed_results(solvers: dict[str, Solver], progress: bool) -> dict[str, Result]:
    settings = engine_of(solvers["fast"]).options
    if settings.verbose:  # each prints its table whole, and once
        return {mode: solver.solve() for mode, solver in solvers.items()}
    with tqdm(desc="iterations", leave=False, disable=None if progress else True) as bar:
        if math.isfinite(settings.max_wall_time):  # waiting for a turn would use it up
            results = {mode: solver.solve() for mode, solver in solvers.items()}
        else:
            results = solve_in_turns(solvers, bar.update, _TURN)
    spent = sum(result.timings["total"].seconds for result in results.values())
    repeats = min(_MOST_REPEATS, int(_SHORT_RUN / spent))
    for _ in range(repeats if repeats >= _FEWEST_REPEATS else 0):
        for mode, solver in solvers.items():
            results[mode] = min(results[mode], solver.solve(), key=lambda r: r.timings["total"])
    return results


def compare(
    problem: Any, other: Any = None, /, *, progress: bool = False, **options: Any
) -> Comparison:
    """Solves a problem in each LU mode, or sets two runs side by side.

    Args:
        problem: a problem, a built-in one's name, or a file that defines one; or else a Result or a
            saved run.
        other: the second Result or saved run.
        progress: whether to show it on stderr.
        **options: the solver's, except `lu` and `riccati`.
    """
    if other is not None or _is_run(problem):
        if other is None or options:
            raise ValueError("saved runs are compared in pairs, and take no solver options")
        runs = [run if isinstance(run, Result) else load(run) for run in (problem, other)]
        labels = ["first", "second"]
        if problem != other and not any(isinstance(run, Result) for run in (problem, other)):
            labels = [os.fspath(problem), os.fspath(other)]
        return Comparison(dict(zip(labels, runs, strict=True)))
    if chosen := {"lu", "riccati"} & options.keys():
        raise ValueError(f"compare sets {' and '.join(sorted(chosen))} itself; leave that out")

    problem = as_problem(problem)
    if progress:
        print(f"Solving in the modes {', '.join(MODES)}", file=sys.stderr, flush=True)
    solvers = {mode: _solver_for(problem, mode, options) for mode in MODES}
    results = _timed_results(solvers, progress)
    return Comparison(results, report_structure(solvers["structured"]).s_rel)
