"""Times the way from an NLP to its first solution, each time in a new process with no cache."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import dataclass

from pyfatrop_mu._analysis.first_answer_run import OURS, SUITE, Run, load
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._codegen.cache import CACHE_VARIABLE

__all__ = ["SUITE", "format_races", "import_seconds", "race", "run_alone"]

# Without its permuting scaling, MUMPS is at times far faster.
_IPOPTS = ("ipopt", "ipopt unpermuted", "ipopt expand", "ipopt expand unpermuted")
_WORTH_REPEATING = 2.0  # seconds
_SAME_OPTIMUM = 1e-4


@dataclass
class Race:
    """The best of each figure, over the rounds and over Ipopt's settings. None if never solved."""

    ours: Run | None
    ipopt: Run | None


def run_alone(source: str, contender: str, cap: float, steps: int | None = None) -> Run | None:
    """`steps` is the horizon of a problem of the suite, or of a built-in one."""
    module = "pyfatrop_mu._analysis.first_answer_run"
    with tempfile.TemporaryDirectory() as cache:
        done = subprocess.run(
            [sys.executable, "-m", module, json.dumps([source, contender, cap, steps])],
            env=os.environ | {CACHE_VARIABLE: cache, "OPENBLAS_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
        )
    return None if done.returncode else Run(**json.loads(done.stdout.splitlines()[-1]))


def import_seconds(rounds: int = 5) -> float:
    """Of this package, in a program that already has CasADi and NumPy."""
    code = "import time, casadi, numpy; t = time.perf_counter(); import pyfatrop_mu; "
    command = [sys.executable, "-c", f"{code}print(time.perf_counter() - t)"]
    return min(float(subprocess.check_output(command)) for _ in range(rounds))


def _best(runs: list[Run | None]) -> Run | None:
    solved = [run for run in runs if run and run.success]
    if not solved:
        return None
    first = min(solved, key=lambda run: run.first)
    first.again = min(run.again for run in solved)
    return first


def race(source: str, *, rounds: int, cap: float) -> Race:
    print(f"{source} ...", file=sys.stderr, flush=True)
    load(source)  # a bad name or file fails here, with its own message
    ours, theirs = [], list[Run | None]()
    for _ in range(rounds):
        ours.append(run_alone(source, OURS, cap))
        if theirs and not ((best := _best(theirs)) and best.first < _WORTH_REPEATING):
            continue
        for contender in _IPOPTS:
            best = _best(theirs)  # a setting that is far behind need not finish
            theirs.append(
                run_alone(source, contender, min(cap, 1 + 3 * best.first) if best else cap)
            )
    return Race(_best(ours), _best(theirs))


def format_races(races: dict[str, Race], importing: float) -> str:
    """`importing` is in seconds."""
    rows = [
        ["", "first (ms)", "Ipopt", "ratio", "peak (MB)", "Ipopt", "again (ms)", "Ipopt", "gain"]
    ]
    notes, ratios, with_import = [], [], []
    for name, race in races.items():
        ours, ipopt = race.ours, race.ipopt
        cells = [
            ["-"] * 3
            if run is None
            else [f"{1e3 * run.first:.1f}", f"{run.megabytes:.0f}", f"{1e3 * run.again:.2f}"]
            for run in (ours, ipopt)
        ]
        ratio = gain = "-"
        if ours and ipopt:
            ratios.append(ours.first / ipopt.first)
            with_import.append((ours.first + importing) / ipopt.first)
            ratio, gain = f"{ratios[-1]:.2f}", f"{ipopt.again / ours.again:.1f}x"
            if abs(ours.objective - ipopt.objective) > _SAME_OPTIMUM * max(1, abs(ipopt.objective)):
                notes.append(
                    f"{name}: objective {ours.objective:.6g}; Ipopt's {ipopt.objective:.6g}"
                )
        else:
            notes.append(f"{name}: {'Ipopt' if ours else 'we'} did not solve it in time")
        first, memory, again = zip(*cells, strict=True)
        rows.append([name, *first, ratio, *memory, *again, gain])
    if ratios:
        mean = statistics.geometric_mean(ratios)
        notes.append(
            f"Our first answer takes {mean:.2f} of Ipopt's time in the geometric mean, "
            f"and at most {max(ratios):.2f}.\nWith our import of {1e3 * importing:.0f} ms it takes "
            f"{statistics.geometric_mean(with_import):.2f}, and Ipopt answers sooner on "
            f"{sum(ratio > 1 for ratio in with_import)} of {len(ratios)}."
        )
    return "\n".join([format_table(rows), *notes])
