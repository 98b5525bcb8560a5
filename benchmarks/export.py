"""What an export of each MPC problem costs to build and to run, and what Python adds to a solve.

It needs CMake and a C++ compiler. Run it from the repository's root on an idle machine:
  python -m benchmarks.export
"""

from __future__ import annotations

import argparse
import ctypes as c
import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import pyfatrop_mu as pf
from benchmarks import closed_loop
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._solver.real_time import BUDGET
from pyfatrop_mu.problems._mpc import PLANTS

NAME = "mpc"
BATCHES = 40


def built(solver: pf.Solver, folder: Path) -> float:
    """The seconds from the solver to its libraries, on one core."""
    began = time.perf_counter()
    solver.export(folder, name=NAME)
    for arguments in (["-S", ".", "-B", "build"], ["--build", "build"]):
        subprocess.run(["cmake", *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def source_kilobytes(folder: Path) -> float:
    """Without the data."""
    files = [*(folder / "src").rglob("*.?pp"), *(folder / "include").glob("*")]
    return sum(path.stat().st_size for path in files if not path.stem.endswith("data")) / 1e3


class Exported:
    """A controller for closed_loop, timed around its calls through ctypes."""

    def __init__(self, folder: Path, problem: str, iterations: int | None = None) -> None:
        header = (folder / "include" / f"{NAME}.h").read_text()
        self.memory = c.create_string_buffer(int(re.findall(r"MEMORY_SIZE (\d+)", header)[0]))
        self._library, plant = c.CDLL(folder / "build" / f"lib{NAME}.so"), PLANTS[problem]()
        self._library.mpc_init.restype = c.c_void_p
        self._control = np.zeros(plant.u.numel())
        self.failures, self._budget = 0, iterations or BUDGET
        self.solve()
        self.prepare(plant.goals[0], shifts=False)
        self.first_control = self.feedback(plant.start.astype(float))[0]

    def solve(self) -> float:
        """From the exported guess."""
        self._solver = c.c_void_p(self._library.mpc_init(self.memory, c.c_size_t(len(self.memory))))
        began = time.perf_counter()
        self.failures += self._library.mpc_solve(self._solver, 0) > 1
        return time.perf_counter() - began

    def prepare(self, goal: Reals, shifts: bool = True) -> float:
        library, solver, values = self._library, self._solver, c.c_void_p(goal.ctypes.data)
        began = time.perf_counter()
        if shifts:
            library.mpc_shift(solver)
        library.mpc_set_parameter(solver, 0, values, len(goal))
        self.failures += library.mpc_prepare(solver, self._budget) != 0
        return time.perf_counter() - began

    def feedback(self, x: Reals) -> tuple[Reals, float]:
        state, control = c.c_void_p(x.ctypes.data), c.c_void_p(self._control.ctypes.data)
        began = time.perf_counter()
        self.failures += self._library.mpc_feedback(self._solver, state, control) != 0
        seconds = time.perf_counter() - began
        return self._control.copy(), seconds


def python_overhead(problem: str) -> float:
    """A control loop's seconds beyond the native solve: the median of the quietest batch."""
    solver, plant = pf.Solver(getattr(problems, problem)()), PLANTS[problem]()
    guess, goal, beyond = solver.solve(), plant.goals[0], []
    for state in np.tile(plant.start + 4e-6 * np.arange(500)[:, None], (BATCHES, 1)):
        began = time.perf_counter()
        result = solver.solve(initial_state=state, parameters=goal, guess=guess, warm_start=True)
        beyond.append(time.perf_counter() - began - result.timings["total"].seconds)
    return float(np.median(np.reshape(beyond, (BATCHES, -1)), axis=1).min())


def measure(problem: str, folder: Path, chosen: argparse.Namespace) -> list[str]:
    make = getattr(problems, problem)
    solver = pf.Solver(make())
    seconds = built(solver, folder / "exact")
    longer = pf.Solver(make(steps=10 * closed_loop.horizon(problem)), max_iter=3000)
    longer.export(folder / "longer", name=NAME)
    exact = Exported(folder / "exact", problem)
    solves = [(exact.solve(), solver.solve().timings["total"].seconds) for _ in range(200)]

    built(pf.Solver(make(), hessian="gauss_newton"), folder / "inexact")
    controllers = {
        "export": Exported(folder / "inexact", problem, chosen.iterations),
        "package": closed_loop.RealTime(problem, chosen.iterations),
    }
    loops = {
        name: closed_loop.Loop(PLANTS[problem](), own, chosen.seed)
        for name, own in controllers.items()
    }
    records = closed_loop.in_turns(loops, chosen.steps).values()
    assert not exact.failures and not any(record.failures for record in records)
    return [
        problem,
        f"{seconds:.0f}",
        *(f"{source_kilobytes(folder / own):.0f}" for own in ("exact", "longer")),
        f"{len(exact.memory) / 1e6:.1f}",
        *(f"{1e6 * own:.0f}" for own in np.min(solves, axis=0)),
        *(f"{1e6 * np.median(record.step):.0f}" for record in records),
        f"{1e6 * python_overhead(problem):.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    closed_loop.add_arguments(parser)
    chosen = parser.parse_args()
    header = ["", "build (s)", "source (kB)", "at 10x steps", "memory (MB)"]
    rows = [[*header, "solve (us)", "package's", "step (us)", "package's", "Python adds (us)"]]
    for problem in chosen.problems:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(problem, Path(folder), chosen))
    print(format_table(rows))


if __name__ == "__main__":
    main()
