"""Does the pivot order cost iterations? Solves from perturbed starts in each mode.

The control is `standard` again, from the same start with its last digit changed. What it differs
by is the effect of rounding alone.
"""

from __future__ import annotations

import argparse

import numpy as np
from scipy import stats
from tqdm import tqdm

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.comparison import MODES
from pyfatrop_mu._analysis.tables import format_table

# Each problem, and the noise on its guess.
PROBLEMS = {
    "pendulum": (lambda: problems.pendulum(masses=5, steps=60, duration=1.8), 0.01),
    "radau_chain": (problems.radau_chain, 0.3),
    "gait": (lambda: problems.gait(steps=15), 0.02),
}


def study(name: str, starts: int) -> str:
    build, noise = PROBLEMS[name]
    problem, rng = build(), np.random.default_rng(0)
    modes = {"standard": MODES["standard"], "control": MODES["standard"], **MODES}
    # Tracking the growth would switch the fast path's sparse LU off.
    solvers = {
        mode: pf.Solver(problem, track_growth=mode != "fast", max_iter=500, **own)
        for mode, own in modes.items()
    }
    plain = solvers["fast"].solve(max_wall_time=0)
    guess = {key: np.asarray(plain[key]) for key in ("x", "u") if key in plain.names}
    results: dict[str, list[pf.Result]] = {mode: [] for mode in modes}
    for _ in tqdm(range(starts), desc=name, disable=None):
        start = {key: value + noise * rng.normal(size=value.shape) for key, value in guess.items()}
        rounded = {
            key: np.nextafter(value, rng.choice([-np.inf, np.inf], value.shape))
            for key, value in start.items()
        }
        for mode, solver in solvers.items():
            results[mode].append(solver.solve(guess=rounded if mode == "control" else start))

    iterations = {mode: np.array([r.iterations for r in own]) for mode, own in results.items()}
    rows: list[list[object]] = [
        [name, "failed", "min", "median", "mean", "max", "fewer", "more", "sign test p", "growth"]
    ]
    for mode, counts in iterations.items():
        fewer, more = (
            int((counts < iterations["standard"]).sum()),
            int((counts > iterations["standard"]).sum()),
        )
        chance = stats.binomtest(more, fewer + more).pvalue if fewer + more else 1.0
        growth = max(result.counters["lu_growth"] for result in results[mode])
        rows.append(
            [
                mode,
                sum(not r.success for r in results[mode]),
                counts.min(),
                np.median(counts),
                f"{counts.mean():.1f}",
                counts.max(),
                fewer,
                more,
                f"{chance:.2f}",
                f"{growth:.2f}" if growth else "-",
            ]
        )
    return format_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=40)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    chosen = parser.parse_args()
    for name in chosen.problems:
        print(study(name, chosen.starts), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
