"""The share of random nonlinear OCPs that we, Ipopt and CasADi's Fatrop solve.

A problem counts as solved if the solver says so and an independent KKT check agrees. Each solve
runs in its own process under a time cap, so a hang or a crash is counted too.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
from collections import Counter, defaultdict
from multiprocessing.connection import Connection
from pathlib import Path

import casadi as ca
import numpy as np
from tqdm import tqdm

from pyfatrop_mu import nlpsol

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from oracles import kkt_error
from random_ocps import random_ocp

SOLVERS = ("pyfatrop_mu", "ipopt", "fatrop")
KKT_TOLERANCE = 1e-5


def attempt(name: str, seed: int, pipe: Connection) -> None:
    silence = os.open(os.devnull, os.O_WRONLY)
    os.dup2(silence, 1)
    os.dup2(silence, 2)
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
        return pipe.send("refused")
    if not solver.stats()["success"]:
        return pipe.send("failed")
    is_right = kkt_error(nlp, arguments, solution, relative=True) <= KKT_TOLERANCE
    pipe.send("solved" if is_right else "false success")


def outcome(name: str, seed: int, cap: float) -> str:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=attempt, args=(name, seed, sender))
    process.start()
    process.join(cap)
    hung = process.is_alive()
    process.kill()
    process.join()
    return "timed out" if hung else str(receiver.recv()) if receiver.poll() else "crashed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=5.0, help="seconds for each solve")
    chosen = parser.parse_args()
    for plugin in ("ipopt", "fatrop"):
        ca.load_nlpsol(plugin)
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    solved: dict[str, Counter[str]] = defaultdict(Counter)
    for seed in tqdm(range(chosen.first_seed, chosen.first_seed + chosen.problems), disable=None):
        kind = random_ocp(seed)[0]
        solved[kind]["problems"] += 1
        for name in SOLVERS:
            found = outcome(name, seed, chosen.cap)
            totals[found][name] += 1
            solved[kind][name] += found == "solved"
    print(f"{'':18}{'problems':>10}" + "".join(f"{name:>13}" for name in SOLVERS))
    for label, counts in (*solved.items(), *sorted(totals.items())):
        print(
            f"{label:18}{counts['problems'] or '':>10}"
            + "".join(f"{counts[name]:13}" for name in SOLVERS)
        )


if __name__ == "__main__":
    main()
