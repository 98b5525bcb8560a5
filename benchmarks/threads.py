"""The speed-up of solve_batch in two threads over a plain loop of solves.

Loop and batch alternate, so that both meet the same load. Run it on two idle cores.
"""

from __future__ import annotations

import argparse
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import pyfatrop_mu as pm
from pyfatrop_mu import problems

PROBLEMS = {
    "quadrotor, 10 steps": lambda: problems.quadrotor(steps=10, duration=1.0),
    "quadrotor, 50 steps": problems.quadrotor,
    "radau_chain": problems.radau_chain,
    "pendulum, 4 masses, 30 steps": lambda: problems.pendulum(
        masses=4, steps=30, duration=0.9, driven=(1, 3)
    ),
}


def timed(run: Callable[[], list[pm.Result]]) -> tuple[float, list[float]]:
    start = time.perf_counter()
    results = run()
    return time.perf_counter() - start, [result.objective for result in results]


def make_cases(solver: pm.Solver, seconds: float, threads: int) -> list[dict[str, Any]]:
    """Different starting points, for a loop of about this length."""
    solution, random = solver.solve().x, np.random.default_rng(0)

    def case() -> dict[str, Any]:
        return {"guess": {"x": solution + random.normal(0, 0.01, solution.shape)}}

    sample, _ = timed(lambda: [solver.solve(**case()) for _ in range(5)])
    return [case() for _ in range(max(round(5 * seconds / sample), 10 * threads))]


def measure(name: str, seconds: float, threads: int, repeats: int) -> str:
    solver = pm.Solver(PROBLEMS[name]())
    cases = make_cases(solver, seconds, threads)
    loops, batches = [], []
    for _ in range(repeats):
        loop, expected = timed(lambda: [solver.solve(**case) for case in cases])
        batch, found = timed(lambda: pm.solve_batch(solver, cases, workers=threads, progress=False))
        if not np.array_equal(found, expected, equal_nan=True):
            raise SystemExit(f"{name}: the batch and the loop gave different results")
        loops.append(1e3 * loop / len(cases))
        batches.append(1e3 * batch / len(cases))
    ratios = [loop / batch for loop, batch in zip(loops, batches, strict=True)]
    return (
        f"| {name} | {len(cases)} | {statistics.median(loops):.2f} "
        f"| {statistics.median(batches):.2f} "
        f"| {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=1.5, help="length of one loop")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    print(f"{len(os.sched_getaffinity(0))} cores, load {os.getloadavg()[0]:.2f} at the start\n")
    print(f"| problem | cases | loop, ms a case | {options.threads} threads | speed-up (range) |")
    print("|---|---|---|---|---|")
    for name in PROBLEMS:
        print(measure(name, options.seconds, options.threads, options.repeats), flush=True)


if __name__ == "__main__":
    main()
