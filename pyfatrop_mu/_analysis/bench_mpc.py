"""Times a cold solve of each MPC problem against CasADi's Fatrop with JIT, at its best."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from statistics import geometric_mean
from typing import Any

import casadi as ca

from pyfatrop_mu._analysis.bench import Run, best_in_turns, timed, why_not
from pyfatrop_mu._analysis.peer_forms import Forms
from pyfatrop_mu._analysis.peers import TUNING_FLAGS, compile_functions, plugin_options
from pyfatrop_mu._analysis.sources import as_problem
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._solver.solver import Solver
from pyfatrop_mu._symbolic.assemble import as_casadi

OURS, COMPILED = "pyfatrop_mu", "pyfatrop_mu, compile=True"
_TOLERANCE = 1e-8
# Each is tried with the best of the ones before it.
_CHOICES: dict[str, tuple[float, ...]] = {
    "mu_init": (1e-4, 1e-3, 1e-2, 1.0, 10.0, 100.0),
    "bound_push": (1e-3, 0.1),
    "barrier_tol_factor": (100.0, 1000.0),
}
_MOST_INSTRUCTIONS_A_SECOND = 6000  # more than an optimising compiler gets through

Runs = Mapping[str, Run | str]


def _timed_ours(solver: Solver) -> Run:
    started = time.perf_counter()
    result = solver.solve()
    seconds = time.perf_counter() - started
    return Run(result.success, result.iterations, result.objective, seconds, None, None)


def _compiled(functions: Sequence[ca.Function], level: str, cap: float) -> dict[str, ca.Function]:
    parts = [part for function in functions for part in (function, *function.find_functions())]
    size = sum(part.n_instructions() for part in parts if part.is_a("SXFunction"))
    if size > _MOST_INSTRUCTIONS_A_SECOND * cap:
        raise TimeoutError(f"{size:,} instructions are too many to compile within {cap:g} s")
    return compile_functions(functions, (level, *TUNING_FLAGS), cap)


def _tuned(solve_with: Callable[[dict[str, float]], Run], optimum: float) -> dict[str, float]:
    """The options with the fewest iterations, which unlike the time are free of noise."""

    def count(options: dict[str, float]) -> float:
        run = solve_with(options)
        return run.iterations if run.reaches(optimum) else float("inf")

    best: dict[str, float] = {}
    for name, values in _CHOICES.items():
        best = min([best, *(best | {name: value} for value in values)], key=count)
    return best


def bench_problem(source: str, *, rounds: int, cap: float, quick: bool) -> dict[str, Run | str]:
    """The best run of each contender, or why it has none."""
    problem = as_problem(source)
    ours = {OURS: Solver(problem, tolerance=_TOLERANCE)}
    if not quick:
        ours[COMPILED] = Solver(problem, tolerance=_TOLERANCE, compile=True)
    optimum = ours[OURS].solve().objective
    # As DM, so that no solve pays for converting them.
    arguments = {name: ca.DM(value) for name, value in as_casadi(problem)[1].items()}
    options = plugin_options({name: own.full().ravel() for name, own in arguments.items()})
    options |= {"calc_lam_p": False}
    forms = Forms(problem, options)

    def peer(cache: dict[str, ca.Function], own: dict[str, float]) -> Callable[[], Run]:
        fatrop = options["fatrop"] | {"tolerance": _TOLERANCE} | own
        solver = ca.nlpsol(
            "peer", "fatrop", forms.nlp, options | {"cache": cache, "fatrop": fatrop}
        )
        return partial(timed, solver, arguments)

    missing: dict[str, Run | str] = {}
    caches: dict[str, dict[str, ca.Function]] = {}
    for level in () if quick else ("-O2", "-O1"):
        for form, functions in forms.by_name().items():
            name = f"Fatrop, JIT {level}, {form}"
            print(f"{source}: setting up {name}", file=sys.stderr, flush=True)
            try:
                caches[name] = _compiled([*functions(), forms.last_call()], level, cap)
            except (TimeoutError, RuntimeError) as error:
                missing[name] = why_not(error)
        if caches:
            break
    if not caches:
        form, functions = next(iter(forms.by_name().items()))
        caches[f"Fatrop, no JIT, {form}"] = {function.name(): function for function in functions()}

    solves: dict[str, Callable[[], Run]] = {name: peer(own, {}) for name, own in caches.items()}
    first = next(iter(caches.values()))
    if not quick and (tuned := _tuned(lambda own: peer(first, own)(), optimum)):
        spelt = ", ".join(f"{name}={value:g}" for name, value in tuned.items())
        solves |= {f"{name}, {spelt}": peer(own, tuned) for name, own in caches.items()}
    solves |= {name: partial(_timed_ours, solver) for name, solver in ours.items()}
    return missing | best_in_turns(source, solves, rounds)


def _best_peer(runs: Runs) -> tuple[str, Run] | None:
    """The fastest that reaches our optimum."""
    ours: Any = runs[OURS]
    peers = [
        (name, run)
        for name, run in runs.items()
        if name not in (OURS, COMPILED) and isinstance(run, Run) and run.reaches(ours.objective)
    ]
    return min(peers, key=lambda peer: peer[1].solve, default=None)


def _gain(runs: Runs, name: str) -> float | None:
    peer, run = _best_peer(runs), runs.get(name)
    return peer[1].solve / run.solve if peer and isinstance(run, Run) and run.success else None


def _times(gain: float | None) -> str:
    return "-" if gain is None else f"{gain:.2f}x"


def _format_runs(source: str, runs: Runs) -> str:
    ours: Any = runs[OURS]
    rows, notes = [[source, "iterations", "objective", "solve (ms)", "gain"]], []
    for name, run in runs.items():
        if isinstance(run, str):
            notes.append(f"{name}: {run}")
            continue
        figures = [str(run.iterations), f"{run.objective:#.6g}", f"{1e3 * run.solve:#.4g}"]
        rows.append([name, *figures, _times(_gain(runs, name))])
        if not run.reaches(ours.objective):
            notes.append(f"{name}: {'reached another optimum' if run.success else 'failed'}")
    return "\n".join([format_table(rows), *notes])


def format_problems(found: Mapping[str, Runs]) -> str:
    """A table for each problem, and one of us beside the best of Fatrop's rows."""
    rows = [["MPC, cold solve", "Fatrop (ms)", "ours (ms)", "gain", "compile=True (ms)", "gain"]]
    notes = []
    for source, runs in found.items():
        name, peer = _best_peer(runs) or ("no Fatrop reached our optimum", None)
        notes.append(f"{source}: {name}")
        best, ours, compiled = (
            f"{1e3 * run.solve:#.4g}" if isinstance(run, Run) else "-"
            for run in (peer, runs[OURS], runs.get(COMPILED))
        )
        gains = [_times(_gain(runs, own)) for own in (OURS, COMPILED)]
        rows.append([source, best, ours, gains[0], compiled, gains[1]])
    means = []
    for own in (OURS, COMPILED):
        known = [gain for runs in found.values() if (gain := _gain(runs, own))]
        means += ["", _times(geometric_mean(known) if len(known) == len(found) else None)]
    rows.append(["geometric mean", "", *means])
    summary = "\n".join([format_table(rows), *notes])
    return "\n\n".join([*(_format_runs(source, runs) for source, runs in found.items()), summary])
