"""What the check against CasADi adds to the first answer, and to later solves."""

from __future__ import annotations

import argparse
import statistics

from pyfatrop_mu._analysis.first_answer import SUITE, run_alone
from pyfatrop_mu._analysis.first_answer_run import OURS
from pyfatrop_mu._analysis.sources import CLASSIC
from pyfatrop_mu._analysis.tables import format_table

CAP = 60.0


def best_times(source: str, rounds: int) -> list[tuple[float, float]]:
    """Of the first and of a later solve: with the check, and without."""
    contenders = OURS, f"{OURS} unchecked"
    turns = [[run_alone(source, own, CAP) for own in contenders] for _ in range(rounds)]
    by_contender = [[run for run in runs if run] for runs in zip(*turns, strict=True)]
    return [(min(run.first for run in own), min(run.again for run in own)) for own in by_contender]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=[*SUITE, *CLASSIC])
    parser.add_argument("--rounds", type=int, default=5)
    chosen = parser.parse_args()
    rows, ratios = [["", "first (ms)", "unchecked", "ratio", "ratio of a later solve"]], []
    for source in chosen.problems:
        (first, again), (bare, bare_again) = best_times(source, chosen.rounds)
        ratios.append((first / bare, again / bare_again))
        times = (f"{1e3 * own:.1f}" for own in (first, bare))
        rows.append([source, *times, *(f"{own:.2f}" for own in ratios[-1])])
    means = (f"{statistics.geometric_mean(own):.3f}" for own in zip(*ratios, strict=True))
    print(format_table([*rows, ["geometric mean", "", "", *means]]))


if __name__ == "__main__":
    main()
