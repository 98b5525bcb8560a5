"""Problems that defeat a Riccati recursion alone, beside Ipopt: who solves them, and how fast.

First one problem of each kind at full size, then seeded draws of sizes, schemes, guesses and
orderings. A problem counts as solved if the solver says so and CasADi's own evaluation finds a KKT
point. A time is the best of the repeated solves, taken in turns. Ipopt gets an expanded model, and
the better of two MUMPS settings.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import casadi as ca
from tqdm import tqdm

import pyfatrop_mu as pf
from pyfatrop_mu._analysis.tables import format_table

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import hard_nlps
from oracles import kkt_error

KKT_TOLERANCE = 1e-6
SECONDS = 20.0  # for one solve
Table = list[list[object]]


@dataclass
class Outcome:
    solver: Any
    error: float
    objective: float
    iterations: int
    seconds: float

    @property
    def solved(self) -> bool:
        return self.error <= KKT_TOLERANCE


def first_solve(solver: Any, nlp: dict[str, Any], arguments: dict[str, Any]) -> Outcome:
    started = time.perf_counter()
    solution = solver(**arguments)
    seconds, stats = time.perf_counter() - started, solver.stats()
    error = kkt_error(nlp, arguments, solution) if stats["success"] else float("inf")
    return Outcome(solver, error, float(solution["f"]), stats["iter_count"], seconds)


def ipopt(kind: str, nlp: dict[str, Any], permuting: int) -> ca.Function:
    options = {"print_level": 0, "sb": "yes", "max_iter": 1000, "max_wall_time": SECONDS}
    is_opaque = kind == "black_box"
    if is_opaque:
        options["hessian_approximation"] = "limited-memory"
    options["mumps_permuting_scaling"] = permuting
    return ca.nlpsol(
        "s", "ipopt", nlp, {"print_time": False, "expand": not is_opaque, "ipopt": options}
    )


def race(
    kind: str, nlp: dict[str, Any], arguments: dict[str, Any], options: dict[str, Any], repeats: int
) -> tuple[Outcome, Outcome]:
    """Returns ours and Ipopt's."""
    ours = first_solve(pf.nlpsol("s", nlp, {"max_wall_time": SECONDS, **options}), nlp, arguments)
    tries = [first_solve(ipopt(kind, nlp, permuting), nlp, arguments) for permuting in (0, 7)]
    theirs = min(tries, key=lambda outcome: (not outcome.solved, outcome.seconds))
    for _ in range(repeats if ours.solved and theirs.solved else 0):
        for outcome in (ours, theirs):
            started = time.perf_counter()
            outcome.solver(**arguments)
            outcome.seconds = min(outcome.seconds, time.perf_counter() - started)
    return ours, theirs


def full_sizes(kinds: list[str], options: dict[str, Any], repeats: int) -> Table:
    rows: Table = [
        ["", "KKT solver", "iterations", "Ipopt's", "KKT error", "objective", "Ipopt's", "ms",
         "Ipopt's", "speed-up"]
    ]  # fmt: skip
    gains = []
    for kind in tqdm(kinds, disable=None):
        ours, theirs = race(kind, *getattr(hard_nlps, kind)(), options, repeats)
        gains.append(theirs.seconds / ours.seconds)
        rows.append(
            [kind, ours.solver.stats()["kkt"], ours.iterations, theirs.iterations,
             f"{ours.error:.0e}", f"{ours.objective:.8g}", f"{theirs.objective:.8g}",
             f"{1e3 * ours.seconds:.1f}", f"{1e3 * theirs.seconds:.1f}", f"{gains[-1]:.2f}"]
        )  # fmt: skip
    return [*rows, ["geometric mean", *[""] * 8, f"{geometric_mean(gains):.2f}"]]


def draws(seeds: list[int], options: dict[str, Any], repeats: int) -> Table:
    solved: dict[str, list[tuple[int, bool, bool, float]]] = defaultdict(list)
    for seed in tqdm(seeds, disable=None):
        kind, nlp, arguments = hard_nlps.draw(seed)
        ours, theirs = race(kind, nlp, arguments, options, repeats)
        solved[kind].append((seed, ours.solved, theirs.solved, theirs.seconds / ours.seconds))
    rows: Table = [["", "draws", "solved", "Ipopt's", "speed-up", "least (seed)", "only Ipopt"]]
    for kind, found in [*solved.items(), ("all", [x for xs in solved.values() for x in xs])]:
        gains = {seed: gain for seed, ours, theirs, gain in found if ours and theirs} or {-1: 1.0}
        worst = min(gains, key=gains.__getitem__)
        missed = [str(seed) for seed, ours, theirs, _ in found if theirs and not ours]
        rows.append(
            [kind, len(found), sum(x[1] for x in found), sum(x[2] for x in found),
             f"{geometric_mean(gains.values()):.1f}", f"{gains[worst]:.2f} ({worst})",
             " ".join(missed)]
        )  # fmt: skip
    return rows


def main() -> None:
    kinds = [build.__name__ for build in hard_nlps.KINDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=kinds, choices=kinds)
    parser.add_argument("--draws", type=int, default=320)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--kkt", default="auto", choices=["auto", "riccati", "sparse"])
    chosen = parser.parse_args()
    options = {"kkt": chosen.kkt}
    print(format_table(full_sizes(chosen.kinds, options, chosen.repeats)), flush=True)
    seeds = range(chosen.first_seed, chosen.first_seed + chosen.draws)
    if wanted := [seed for seed in seeds if kinds[seed % len(kinds)] in chosen.kinds]:
        print("\n" + format_table(draws(wanted, options, chosen.repeats)))


if __name__ == "__main__":
    main()
