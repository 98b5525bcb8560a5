"""Set-up time, time per iteration and peak memory, at the usual horizon and at ten times that.

Each figure comes from a fresh process, after a small problem has loaded the libraries. Set-up runs
from the NLP to the end of a call that takes no iteration. Memory is the peak
above what the process held once the NLP was written.
"""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import time
from pathlib import Path
from typing import Any

import casadi as ca

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.peers import plugin_options
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._symbolic.assemble import as_casadi

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from oracles import shuffled

STEPS = {"quadrotor": 50, "radau_chain": 40, "pendulum": 100}
SOLVERS = ("CasADi", "ours", "ours, shuffled")
ITERATIONS = 8


def megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1e3


def build(solver: str, nlp: dict[str, Any], arguments: dict[str, Any]) -> Any:
    if solver == "CasADi":
        return ca.nlpsol(
            "s", "fatrop", nlp, plugin_options(arguments) | {"fatrop.max_iter": ITERATIONS}
        )
    ours = pf.nlpsol("s", nlp, {"max_iter": ITERATIONS})
    ours(**arguments, max_wall_time=0)
    return ours


def measure(solver: str, name: str, steps: int) -> tuple[float, float, float]:
    build(solver, *as_casadi(problems.quadrotor(steps=5)))
    nlp, arguments = as_casadi(getattr(problems, name)(steps=steps))
    if solver == "ours, shuffled":
        nlp, arguments = shuffled(nlp, arguments)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    held, started = megabytes("VmRSS"), time.perf_counter()
    built = build(solver, nlp, arguments)
    set_up, solves = time.perf_counter() - started, []
    for _ in range(5):
        started = time.perf_counter()
        built(**arguments)
        solves.append((time.perf_counter() - started) / built.stats()["iter_count"])
    return set_up, min(solves), megabytes("VmHWM") - held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(STEPS), choices=STEPS)
    parser.add_argument("--factors", nargs="+", type=int, default=[1, 10])
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=SOLVERS)
    chosen = parser.parse_args()
    rows: list[list[object]] = [
        ["", "steps", "solver", "set-up (s)", "iteration (ms)", "memory (MB)"]
    ]
    for name in chosen.problems:
        for steps in (factor * STEPS[name] for factor in chosen.factors):
            for solver in chosen.solvers:
                print(f"{name}, {steps} steps: {solver}", file=sys.stderr)
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    set_up, iteration, memory = pool.apply(measure, (solver, name, steps))
                rows.append(
                    [
                        name,
                        steps,
                        solver,
                        f"{set_up:.2f}",
                        f"{1e3 * iteration:.3g}",
                        f"{memory:.0f}",
                    ]
                )
    print(format_table(rows))


if __name__ == "__main__":
    main()
