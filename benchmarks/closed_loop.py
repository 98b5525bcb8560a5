"""Runs any controller on a `Tracking` plant with seeded noise, and keeps its times and its cost.

On its own it sets our real-time iteration beside converged MPC, and needs no acados:
  python -m benchmarks.closed_loop
"""

from __future__ import annotations

import argparse
import gc
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from typing import Any, Protocol

import casadi as ca
import numpy as np

import pyfatrop_mu as pf
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._arrays import Reals
from pyfatrop_mu.problems._mpc import PLANTS
from pyfatrop_mu.problems._tracking import Tracking

CONVERGED, REAL_TIME = "converged MPC", "pyfatrop_mu, real time"


class Controller(Protocol):
    """Starts from its converged solve at the plant's start and first goal, and times itself."""

    first_control: Reals
    failures: int

    def prepare(self, goal: Reals) -> float:
        """The seconds that it took."""

    def feedback(self, x: Reals) -> tuple[Reals, float]:
        """The control, and the seconds that it took."""


@dataclass(frozen=True)
class Record:
    preparation: Reals  # seconds, for each step
    feedback: Reals
    costs: Reals  # the last is infinite if the loop diverged
    failures: int

    @property
    def step(self) -> Reals:
        return self.preparation + self.feedback

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


class Runs(Protocol):
    def run(self, steps: int) -> Record: ...


def horizon(problem: str) -> int:
    return int(signature(getattr(problems, problem)).parameters["steps"].default)


class Loop:
    """Loops with one seed meet the same noise, however their steps are split between calls."""

    def __init__(self, plant: Tracking, controller: Controller, seed: int = 0) -> None:
        self._plant, self._controller = plant, controller
        self._noise = np.random.default_rng(seed)
        self._x, self._u = plant.start.astype(float), np.zeros(plant.u.numel())
        self._goal, self._after = plant.goals[0].copy(), np.zeros(len(self._x) + 1)
        outputs = ca.densify(ca.vertcat(plant.advance(plant.x, plant.u), plant.incurred_cost))
        self._function = ca.Function("plant", [plant.x, plant.u, plant.goal], [outputs])
        # A buffer, because an ordinary call takes long enough to cool the controller's caches.
        self._buffer, self._simulate = self._function.buffer()
        for index, array in enumerate((self._x, self._u, self._goal)):
            self._buffer.set_arg(index, memoryview(array))
        self._buffer.set_res(0, memoryview(self._after))
        self._rows: list[tuple[float, float, float]] = []
        # The first solve is acted on, so that each step's guess is one interval old.
        self._u[:] = controller.first_control
        self._simulate()
        self._x[:] = self._after[:-1]

    def run(self, steps: int) -> Record:
        """Takes more steps, unless the loop has diverged. The record covers all steps so far."""
        plant, controller, rows = self._plant, self._controller, self._rows
        for noise in plant.noise * self._noise.standard_normal((steps, len(self._x))):
            if rows and math.isinf(rows[-1][2]):
                break
            self._goal[:] = plant.goals[len(rows) // plant.steps_per_goal % len(plant.goals)]
            preparation = controller.prepare(self._goal.copy())
            u, feedback = controller.feedback(self._x.copy())
            # The actuators saturate, so that no controller gains by passing its bounds.
            np.clip(u, *plant.u_bounds, out=self._u)
            self._simulate()
            self._x[:] = self._after[:-1] + noise
            is_sane = np.abs(self._after).max() < 1e9
            rows.append((preparation, feedback, self._after[-1] if is_sane else math.inf))
        return Record(*np.array(rows).reshape(-1, 3).T, controller.failures)


class Converged:
    """Solves to the tolerance at each step, from the shifted result."""

    def __init__(self, problem: str) -> None:
        self._solver = pf.Solver(getattr(problems, problem)())
        self._result, self.failures = self._solver.solve(), 0
        self.first_control = self._result.u[0]

    def prepare(self, goal: Reals) -> float:
        began = time.perf_counter()
        self._goal, self._guess = goal, self._result.shifted()
        return time.perf_counter() - began

    def feedback(self, x: Reals) -> tuple[Reals, float]:
        began = time.perf_counter()
        self._result = self._solver.solve(
            initial_state=x, parameters=self._goal, guess=self._guess, warm_start=True
        )
        seconds = time.perf_counter() - began
        self.failures += not self._result.success
        return self._result.u[0], seconds


class RealTime:
    """Our real-time iteration, by the wall clock around its Python calls."""

    def __init__(self, problem: str, iterations: int | None = None, **options: Any) -> None:
        ocp = getattr(problems, problem)()
        self._solver = pf.Solver(ocp, **{"hessian": "gauss_newton"} | options)
        self._budget = {} if iterations is None else {"iterations": iterations}
        plant = PLANTS[problem]()
        self.failures = int(not self._solver.solve(initial_state=plant.start).success)
        # A plan is shifted only once a feedback has used it.
        self.prepare(plant.goals[0])
        self.first_control = self.feedback(plant.start)[0]

    def prepare(self, goal: Reals) -> float:
        began = time.perf_counter()
        self._solver.prepare(parameters=goal, **self._budget)
        return time.perf_counter() - began

    def feedback(self, x: Reals) -> tuple[Reals, float]:
        began = time.perf_counter()
        u = self._solver.feedback(x)
        return u, time.perf_counter() - began


def our_loops(problem: str, seed: int, iterations: int | None) -> dict[str, Runs]:
    controllers: dict[str, Controller] = {
        CONVERGED: Converged(problem),
        REAL_TIME: RealTime(problem, iterations),
    }
    return {name: Loop(PLANTS[problem](), own, seed) for name, own in controllers.items()}


def in_turns(loops: Mapping[str, Runs], steps: int, turn: int = 500) -> dict[str, Record]:
    """So that a drift in the machine's speed meets all loops alike."""
    records: dict[str, Record] = {}
    gc.disable()  # as a control loop would; a full collection takes 10 ms
    for done in range(0, steps, turn):
        records = {name: loop.run(min(turn, steps - done)) for name, loop in loops.items()}
    gc.enable()
    return records


def spread(seconds: Reals) -> Reals:
    """The median, the 99th percentile and the maximum."""
    return np.percentile(seconds, [50, 99, 100])


def table_rows(problem: str, records: Mapping[str, Record]) -> list[list[str]]:
    header = ["step (us)", "99%", "max", "feedback (us)", "99%", "max", "cost", "failures"]
    rows = [[problem, *header]]
    for name, record in records.items():
        times = [f"{1e6 * own:.1f}" for own in (*spread(record.step), *spread(record.feedback))]
        excess = record.cost / records[CONVERGED].cost - 1
        cost = "diverged" if math.isinf(record.cost) else f"{excess:+.3%}"
        if name == CONVERGED:
            cost = f"{record.cost:.7g}"
        rows.append([name, *times, cost, str(record.failures)])
    return rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def count(text: str) -> int:
        if int(text) < 1:
            raise argparse.ArgumentTypeError("must be at least 1")
        return int(text)

    parser.add_argument("--problems", nargs="+", choices=list(PLANTS), default=list(PLANTS))
    parser.add_argument("--steps", type=count, default=10_000, help="of each closed loop")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    parser.add_argument("--iterations", type=count, help="the budget of our preparation")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_arguments(parser)
    chosen = parser.parse_args()
    for problem in chosen.problems:
        records = in_turns(our_loops(problem, chosen.seed, chosen.iterations), chosen.steps)
        print(format_table(table_rows(problem, records)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
