"""Times us against CasADi's Fatrop and Ipopt, interleaved in one run, on the same NLP."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from threadpoolctl import threadpool_limits

from pyfatrop_mu._analysis.peers import compiled_plugin, plugin_options
from pyfatrop_mu._analysis.sources import as_problem
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._modelling.nlp import Nlp
from pyfatrop_mu._modelling.nlpsol import NlpSolver, nlpsol
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import MemoryPlan, SparseNlp
from pyfatrop_mu._symbolic.assemble import as_casadi
from pyfatrop_mu._symbolic.opaque import formulate_opaque

BASELINE, OURS = "CasADi's Fatrop", "+ our evaluation (default)"
# Each step keeps the ones before it. Until the last, CasADi evaluates the model.
_STEPS = {
    "our BLASFEO": {"lu": "standard"},
    "+ dense LU": {"lu": "dense", "riccati": "fatrop"},
    "+ structured LU": {"lu": "structured", "riccati": "fatrop"},
    "+ our recursion": {},
}
_SHORT_SOLVE = 0.05  # seconds; it is repeated at once, as the others' turns cool its caches
_SECONDS_FOR_REPEATS, _MOST_ROUNDS = 10.0, 200
_SAME_OPTIMUM = 1e-5


class _EvaluatedByCasadi(Nlp):
    def _formulate(self, options: Options) -> SparseNlp:
        plan, why = MemoryPlan(*self._description.sizes), "a step of the benchmark"
        return formulate_opaque(self._blocks(), plan, options, why, {})


@dataclass
class Run:
    success: bool
    iterations: int
    objective: float
    solve: float
    search_direction: float | None  # per iteration
    gflops: float | None  # in our factorisation and its first solve

    def reaches(self, optimum: float) -> bool:
        return self.success and bool(np.isclose(self.objective, optimum, _SAME_OPTIMUM))


def timed(solver: Any, arguments: dict[str, Any]) -> Run:
    started = time.perf_counter()
    solution = solver(**arguments)
    seconds = time.perf_counter() - started
    stats = solver.stats()
    inner, iterations = stats.get("fatrop", {}), stats["iter_count"]
    return Run(
        stats["success"],
        iterations,
        float(solution["f"]),
        seconds,
        inner["compute_sd_time"] / max(iterations, 1) if inner else None,
        1e-9 * inner["flops"] / inner["factorisation_time"] if inner.get("flops") else None,
    )


def why_not(error: TimeoutError | RuntimeError) -> str:
    if isinstance(error, TimeoutError):
        return str(error)
    return f"refused: {str(error).splitlines()[-1]:.60}"


def _builders(
    nlp: dict[str, Any], arguments: dict[str, Any], cap: float, *, quick: bool
) -> dict[str, Callable[[], Any]]:
    options = plugin_options(arguments)
    builders: dict[str, Callable[[], Any]] = {
        BASELINE: lambda: ca.nlpsol("peer", "fatrop", nlp, options)
    }
    if not quick:
        ipopt = {
            "print_time": False,
            "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": cap},
        }
        builders["CasADi's Fatrop, JIT"] = lambda: compiled_plugin(nlp, options, cap)
        builders["Ipopt"] = lambda: ca.nlpsol("peer", "ipopt", nlp, ipopt)
        for name, own in _STEPS.items():
            builders[name] = lambda own=own: NlpSolver("step", _EvaluatedByCasadi(nlp), own)  # type: ignore[misc]
    return builders | {OURS: lambda: nlpsol("ours", nlp)}


def bench_problem(source: str, *, rounds: int, cap: float, quick: bool) -> dict[str, Run | str]:
    """The best run of each contender, or why it has none."""
    nlp, arguments = as_casadi(as_problem(source))
    found: dict[str, Run | str] = {}
    solvers: dict[str, Any] = {}
    for name, build in _builders(nlp, arguments, cap, quick=quick).items():
        print(f"{source}: setting up {name}", file=sys.stderr, flush=True)
        try:
            solvers[name], found[name] = build(), "not run"
        except (TimeoutError, RuntimeError) as error:
            found[name] = why_not(error)
    for name in solvers.keys() & {*_STEPS, OURS}:
        solvers[name](**arguments, max_wall_time=0)  # the first call finds the stages
    solves = {name: partial(timed, solver, arguments) for name, solver in solvers.items()}
    return found | best_in_turns(source, solves, rounds)


def best_in_turns(
    source: str, solves: Mapping[str, Callable[[], Run]], rounds: int
) -> dict[str, Run]:
    """Short solves get more rounds. One that fails is not repeated."""
    found: dict[str, Run] = {}
    started, done = time.perf_counter(), 0
    while done < rounds or (
        done < _MOST_ROUNDS and time.perf_counter() - started < _SECONDS_FOR_REPEATS
    ):
        done += 1
        if done <= rounds:
            print(f"{source}: round {done}", file=sys.stderr, flush=True)
        for name, solve in solves.items():
            best = found.get(name)
            if best is None or best.success:
                runs = [solve()]
                if runs[0].solve < _SHORT_SOLVE:
                    runs += [solve(), solve()]
                found[name] = min([*runs, best] if best else runs, key=lambda own: own.solve)
    return found


def dgemm_gflops(size: int = 512) -> float:
    matrix, best = np.ones((size, size)), np.inf
    for _ in range(30):
        started = time.perf_counter()
        matrix @ matrix
        best = min(best, time.perf_counter() - started)
    return 2e-9 * size**3 / best


@contextmanager
def one_thread() -> Iterator[None]:
    ca.load_nlpsol("ipopt")  # so that its BLAS is limited too
    with threadpool_limits(1):
        yield


def format_runs(source: str, runs: dict[str, Run | str], dgemm: float) -> str:
    baseline, ours = runs[BASELINE], runs[OURS]
    rows = [
        [source, "iterations", "objective", "solve (ms)", "gain", "sd per iteration (ms)", "gain"]
    ]
    notes = []
    for name, run in runs.items():
        if isinstance(run, str):
            notes.append(f"{name}: {run}")
            continue
        rows.append([name, str(run.iterations), f"{run.objective:#.6g}"])
        for measure in ("solve", "search_direction"):
            seconds, reference = getattr(run, measure), getattr(baseline, measure, None)
            gain = f"{reference / seconds:.1f}x" if seconds and reference and run.success else "-"
            rows[-1] += [
                "-" if seconds is None else f"{1e3 * seconds:{'.0f' if seconds >= 1 else '.4g'}}",
                gain,
            ]
        if not run.success:
            notes.append(f"{name}: did not converge, or ran out of time")
        elif isinstance(ours, Run) and not run.reaches(ours.objective):
            notes.append(f"{name}: reached another optimum")
    if isinstance(ours, Run) and ours.gflops:
        notes.append(
            f"Our factorisation: {ours.gflops:.1f} GFLOP/s; dgemm on this core: {dgemm:.1f}"
        )
    return "\n".join([format_table(rows), *notes])
