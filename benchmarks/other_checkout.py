"""The built-in problems on this checkout and on another built one, solved in turns."""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from pathlib import Path

from pyfatrop_mu._analysis.sources import BUILT_IN, CLASSIC
from pyfatrop_mu._analysis.tables import format_table

# Public calls only, so that any release can run it. Each line of input asks for a turn.
WORKER = """
import sys, time
from pyfatrop_mu import Solver, problems
solver = Solver(getattr(problems, sys.argv[1])(), lu=sys.argv[2], compile=True)
solver.solve()
for _ in sys.stdin:
    times = []
    while sum(times) < 0.05:
        started = time.perf_counter()
        result = solver.solve()
        times.append(time.perf_counter() - started)
    print(min(times), result.iterations, flush=True)
"""


def race(checkouts: list[Path], name: str, lu: str, turns: int) -> list[tuple[float, int]]:
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, name, lu],
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for checkout in checkouts
    ]
    best = [(float("inf"), 0)] * len(workers)
    for _ in range(turns):
        for i, worker in enumerate(workers):
            assert worker.stdin and worker.stdout
            print(file=worker.stdin, flush=True)
            seconds, iterations = worker.stdout.readline().split()
            best[i] = min(best[i], (float(seconds), int(iterations)))
    for worker in workers:
        worker.communicate()
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--problems", nargs="+", default=CLASSIC, choices=BUILT_IN)
    parser.add_argument("--lu", default="auto")
    parser.add_argument("--turns", type=int, default=10)
    chosen = parser.parse_args()
    checkouts = [Path(__file__).resolve().parent.parent, chosen.checkout.resolve()]
    rows: list[list[object]] = [["", "iterations", "other", "ms", "other", "speed-up"]]
    for name in chosen.problems:
        (ours, count), (other, other_count) = race(checkouts, name, chosen.lu, chosen.turns)
        times = [f"{1e3 * seconds:.4g}" for seconds in (ours, other)]
        rows.append([name, count, other_count, *times, f"{other / ours:.2f}"])
    print(format_table(rows))


if __name__ == "__main__":
    main()
