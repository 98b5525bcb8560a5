"""The paper's comparison: only the LU changes, inside Fatrop's recursion, on the same BLASFEO.

The modes take turns one iteration at a time, so that a busy machine slows them all alike.
"""

from __future__ import annotations

import argparse
from statistics import mean

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.turns import solve_in_turns

MODES = ("standard", "dense", "structured")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "problem", nargs="?", default="pendulum", choices=("pendulum", "gait", "radau_chain")
    )
    parser.add_argument("--rounds", type=int, default=3)
    chosen = parser.parse_args()
    problem = getattr(problems, chosen.problem)()
    solvers = {lu: pf.Solver(problem, lu=lu, riccati="fatrop") for lu in MODES}
    rounds = [solve_in_turns(solvers) for _ in range(chosen.rounds)]

    def per_iteration(lu: str, timer: str) -> float:
        return mean(runs[lu].timings[timer].seconds / runs[lu].iterations for runs in rounds)

    print(f"{chosen.problem}: milliseconds per iteration, mean of {chosen.rounds} interleaved runs")
    print(
        f"{'':12}{'status':>8}{'iterations':>12}{'objective':>12}{'LU':>18}{'search direction':>19}"
    )
    for lu, result in rounds[0].items():
        line = f"{lu:12}{result.status:>8}{result.iterations:12}{result.objective:#12.6g}"
        for timer in ("lu", "search_direction"):
            seconds = per_iteration(lu, timer)
            line += f"{1e3 * seconds:10.2f} {per_iteration('standard', timer) / seconds:6.2f}x"
        print(line)


if __name__ == "__main__":
    main()
