"""acados from the pinned wheel beside pyfatrop_mu on the MPC problems, taking turns.

converged    a cold solve from the same guess to a tolerance of 1e-8
closed loop  acados's SQP_RTI and our real-time iteration, with their cost beside converged MPC's

acados is timed by its own timers, and we by the wall clock around our Python calls. Its settings
are the winners of a search, which --search repeats. A ratio is acados's time over ours.

It needs make and a C compiler. Run it from the repository's root on an idle machine:
  python -m benchmarks.mpc
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from statistics import geometric_mean

import pyfatrop_mu as pf
from benchmarks import closed_loop
from benchmarks.acados_mpc import Acados
from benchmarks.acados_search import COST_MARGIN, search_converged, search_real_time
from benchmarks.acados_settings import BEST
from benchmarks.acados_wheel import parse_with_limits, unpacked
from benchmarks.closed_loop import CONVERGED, REAL_TIME, spread
from benchmarks.cold_solve import TOLERANCE, solve_ours
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.tables import format_table

ACADOS = "acados SQP_RTI"


def _with_mean(rows: list[list[str]], ratios: Mapping[str, Sequence[float]]) -> str:
    """The ratios fill the last columns."""
    means = [f"{geometric_mean(column):.2f}x" for column in zip(*ratios.values(), strict=True)]
    label = f"geometric mean of {len(ratios)}"
    last = [label, *[""] * (len(rows[0]) - 1 - len(means)), *means]
    return format_table([*rows, last] if ratios else rows)


def compare_converged(chosen: argparse.Namespace, folder: Path) -> None:
    rows = [["converged", "objective", "iterations", "acados's", "ms", "acados's", "ratio"]]
    ratios, notes = {}, []
    for problem in chosen.problems:
        solver = pf.Solver(getattr(problems, problem)(), tolerance=TOLERANCE)
        optimum = solve_ours(solver).objective
        if chosen.search:
            setting = search_converged(problem, optimum, folder, chosen.cap)
        else:
            setting = BEST[problem, False]
        with closing(Acados(setting, folder, chosen.cap)) as peer:
            # Twice in a turn, so that each also runs with warm caches.
            rounds = [
                [solve_ours(solver), solve_ours(solver), peer.solve(), peer.solve()]
                for _ in range(chosen.repeats)
            ]
        ours = min((run for turn in rounds for run in turn[:2]), key=lambda run: run.seconds)
        theirs = min((run for turn in rounds for run in turn[2:]), key=lambda run: run.seconds)
        ratio = "-"
        notes.append(repr(setting))
        if ours.status != "success":
            notes.append(f"{problem}: our solve ended with {ours.status}")
        elif theirs.reaches(optimum):
            ratios[problem] = [theirs.seconds / ours.seconds]
            ratio = f"{ratios[problem][0]:.2f}x"
        elif theirs.status == "success":
            notes.append(
                f"{problem}: no setting reaches our optimum; this is the fastest that converges, "
                f"to {theirs.objective:.9g}"
            )
        else:
            notes.append(f"{problem}: acados's best setting ends with {theirs.status}")
        counts = [str(run.iterations) for run in (ours, theirs)]
        times = [f"{1e3 * run.seconds:.3f}" for run in (ours, theirs)]
        rows.append([problem, f"{ours.objective:.9g}", *counts, *times, ratio])
    print(_with_mean(rows, ratios), *notes, "", sep="\n", flush=True)


def compare_closed_loops(chosen: argparse.Namespace, folder: Path) -> None:
    rows, ratios = [["acados over ours", "step", "99%", "max", "feedback", "99%", "max"]], {}
    for problem in chosen.problems:
        if chosen.search:
            setting = search_real_time(problem, folder, chosen.cap, chosen.steps, chosen.seed)
        else:
            setting = BEST[problem, True]
        with closing(Acados(setting, folder, chosen.cap, chosen.seed)) as peer:
            loops = closed_loop.our_loops(problem, chosen.seed, chosen.iterations)
            records = closed_loop.in_turns(loops | {ACADOS: peer}, chosen.steps)
        print(format_table(closed_loop.table_rows(problem, records)), setting, sep="\n")
        for name, record in records.items():
            if record.cost > (1 + COST_MARGIN) * records[CONVERGED].cost:
                print(f"{name} is not within {COST_MARGIN:.0%} of converged MPC's cost")
        print(flush=True)
        ours = records[REAL_TIME]
        if math.isfinite(ours.cost + records[ACADOS].cost):
            ratios[problem] = [
                *spread(records[ACADOS].step) / spread(ours.step),
                *spread(records[ACADOS].feedback) / spread(ours.feedback),
            ]
            rows.append([problem, *(f"{ratio:.2f}x" for ratio in ratios[problem])])
    if ratios:
        print(_with_mean(rows, ratios))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    closed_loop.add_arguments(parser)
    parser.add_argument("--only", choices=("converged", "closed-loop"))
    parser.add_argument("--search", action="store_true", help="find acados's settings anew")
    chosen = parse_with_limits(parser, repeats=50, cap=10.0)
    with unpacked() as folder:
        if chosen.only != "closed-loop":
            compare_converged(chosen, folder)
        if chosen.only != "converged":
            compare_closed_loops(chosen, folder)


if __name__ == "__main__":
    main()
