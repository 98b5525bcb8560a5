"""The share of random problems that we and our peers solve, and the number of false successes.

The problems are nonlinear OCPs, or with --nlps small NLPs with steep and flat functions, far
guesses, large offsets and every kind of MX node.

A problem counts as solved if the solver says so and an independent KKT check agrees. Each solve
runs in its own process under a time cap, so a hang or a crash is counted too.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import multiprocessing
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path

import casadi as ca
import numpy as np
from tqdm import tqdm

from pyfatrop_mu import nlpsol

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from oracles import kkt_error
from random_nlps import faults, random_nlp
from random_ocps import random_ocp

KKT_TOLERANCE = 1e-5
LU_OF = {"pyfatrop_mu": "auto", "lu=standard": "standard"}
Solve = Callable[[str, int], str]  # from a solver's name and a seed to the outcome


def solve_nlp(name: str, seed: int) -> str:
    case = random_nlp(seed)
    solver = nlpsol("s", case.nlp, {"compile": False, "lu": LU_OF[name]})
    solution = solver(**case.arguments)
    if not solver.stats()["success"]:
        return "failed"
    return "false success" if faults(case, solution) else "solved"


def solve_ocp(name: str, seed: int) -> str:
    _, nlp, arguments = random_ocp(seed)
    equality = np.equal(arguments["lbg"], arguments["ubg"]).tolist()
    try:
        if name == "pyfatrop_mu":
            solver = nlpsol("s", nlp, {"compile": False})
        elif name == "ipopt":
            solver = ca.nlpsol("s", "ipopt", nlp, {"ipopt.max_iter": 1000})
        else:
            solver = ca.nlpsol(
                "s", "fatrop", nlp, {"structure_detection": "auto", "equality": equality}
            )
        solution = solver(**arguments)
    except RuntimeError:
        return "refused"
    if not solver.stats()["success"]:
        return "failed"
    is_right = kkt_error(nlp, arguments, solution, relative=True) <= KKT_TOLERANCE
    return "solved" if is_right else "false success"


def attempt(solve: Solve, name: str, seed: int, pipe: Connection) -> None:
    silence = os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    os.dup2(silence, 2)
    pipe.send(solve(name, seed))


def outcome(solve: Solve, name: str, seed: int, cap: float) -> str:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=attempt, args=(solve, name, seed, sender))
    process.start()
    process.join(cap)
    hung = process.is_alive()
    process.kill()
    process.join()
    return "timed out" if hung else str(receiver.recv()) if receiver.poll() else "crashed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nlps", action="store_true", help="small NLPs in place of OCPs")
    parser.add_argument("--problems", type=int, help="by default 400 OCPs or 10,000 NLPs")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=5.0, help="seconds for each solve")
    chosen = parser.parse_args()
    if chosen.nlps:
        solve, draw, solvers, count = solve_nlp, random_nlp, tuple(LU_OF), 10_000
    else:
        solve, draw, solvers, count = solve_ocp, random_ocp, ("pyfatrop_mu", "ipopt", "fatrop"), 400
        for plugin in solvers[1:]:
            ca.load_nlpsol(plugin)
    nlpsol("s", {"x": (x := ca.SX.sym("x")), "f": x**2})()  # so that no fork has to import
    first, count = chosen.first_seed, count if chosen.problems is None else chosen.problems
    totals: dict[str, Counter[str]] = defaultdict(Counter, {"false success": Counter()})
    solved: dict[str, Counter[str]] = defaultdict(Counter)
    to_look_at: dict[tuple[str, str], list[int]] = defaultdict(list)
    for seed in tqdm(range(first, first + count), disable=None):
        with contextlib.redirect_stdout(io.StringIO()):  # some nodes print when they are evaluated
            kind = draw(seed)[0]
        solved[kind]["problems"] += 1
        for name in solvers:
            found = outcome(solve, name, seed, chosen.cap)
            totals[found][name] += 1
            solved[kind][name] += found == "solved"
            if name in LU_OF and found not in ("solved", "failed"):
                to_look_at[name, found].append(seed)
    print(f"{'':18}{'problems':>10}" + "".join(f"{name:>13}" for name in solvers))
    for label, counts in (*solved.items(), *sorted(totals.items())):
        print(
            f"{label:18}{counts['problems'] or '':>10}"
            + "".join(f"{counts[name]:13}" for name in solvers)
        )
    for (name, found), seeds in to_look_at.items():
        print(f"{name}, {found}: seeds {', '.join(map(str, seeds[:20]))}")


if __name__ == "__main__":
    main()
