"""The pendulum with its variables and rows shuffled, against the same NLP in order."""

from __future__ import annotations

import sys
from pathlib import Path

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._symbolic.assemble import as_casadi

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from oracles import shuffled

ROUNDS = 5


def main() -> None:
    ordered = as_casadi(problems.pendulum())
    forms = {"ordered": ordered, "shuffled": shuffled(*ordered)}
    solvers = {name: pf.Solver(pf.Nlp(nlp, **numbers)) for name, (nlp, numbers) in forms.items()}
    rounds = [{name: solver.solve() for name, solver in solvers.items()} for _ in range(ROUNDS)]
    for name, result in rounds[0].items():
        seconds = min(runs[name].timings["total"].seconds for runs in rounds) / result.iterations
        print(f"{name:9}{result.status} {result.objective:.7f} {1e3 * seconds:.2f} ms an iteration")


if __name__ == "__main__":
    main()
