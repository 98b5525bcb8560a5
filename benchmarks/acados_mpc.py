"""acados on an MPC problem, as a converged solver and as a real-time controller."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pyfatrop_mu as pf
from benchmarks.acados_model import Model, build
from benchmarks.acados_settings import Setting
from benchmarks.acados_wheel import Peer
from benchmarks.closed_loop import Loop, Record
from benchmarks.cold_solve import Run, solve_cold
from pyfatrop_mu._arrays import Reals
from pyfatrop_mu.problems._mpc import PLANTS

_WHOLE, _PREPARATION, _FEEDBACK = range(3)


class RealTime:
    """SQP_RTI by its own timers, which leave out the shift and the passing of values.

    It calls C directly, because the Python wrapper takes long enough to cool the solver's caches.
    """

    def __init__(self, solver: Any, model: Model) -> None:
        plant, steps = model.plant, model.steps
        self._solver, self._shifts, self.failures = solver, model.setting.shift, 0
        self._set_goal, self._goal = model.goal_setter(solver), plant.goals[0]
        self._x, self._u = np.zeros(plant.x.numel()), np.zeros(plant.u.numel())
        self._phase, self._seconds = np.zeros(1, np.intc), np.zeros(1)
        config, dims = solver.nlp_config, solver.nlp_dims
        self._solve = self._bound(f"{solver.model_name}_acados_solve", solver.capsule)
        self._set_phase = self._bound(
            "ocp_nlp_solver_opts_set", config, solver.nlp_opts, b"rti_phase", self._phase
        )
        self._get_seconds = self._bound(
            "ocp_nlp_get", config, solver.nlp_solver, b"time_tot", self._seconds
        )
        limit = partial(self._bound, "ocp_nlp_constraints_model_set", config, dims, solver.nlp_in)
        self._set_state = [limit(0, side, self._x) for side in (b"lbx", b"ubx")]
        get, put = (
            partial(self._bound, f"ocp_nlp_out_{own}", config, dims, solver.nlp_out)
            for own in ("get", "set")
        )
        self._get_control = get(0, b"u", self._u)
        moved = [(b"x", self._x, steps), (b"u", self._u, steps - 1)]
        self._shift = [
            call
            for name, array, count in moved
            for k in range(count)
            for call in (get(k + 1, name, array), put(k, name, array))
        ]

        # Its first solve is our optimum, and one iteration there readies the QP's warm start.
        first = pf.Solver(plant.as_ocp(steps)).solve()
        for name, values in (("x", first.x), ("u", first.u)):
            for k, value in enumerate(values):
                solver.set(k, name, np.array(value))
        self._run(_WHOLE)
        self.first_control = first.u[0]

    def prepare(self, goal: Reals) -> float:
        if (goal != self._goal).any():
            self._set_goal(goal)
            self._goal = goal
        for call in self._shift if self._shifts else ():
            call()
        return self._run(_PREPARATION)

    def feedback(self, x: Reals) -> tuple[Reals, float]:
        self._x[:] = x
        for call in self._set_state:
            call()
        seconds = self._run(_FEEDBACK)
        self._get_control()
        return self._u, seconds

    def _run(self, phase: int) -> float:
        self._phase[0] = phase
        self._set_phase()
        status = self._solve()
        self.failures += phase == _FEEDBACK and status != 0
        self._get_seconds()
        return float(self._seconds[0])

    def _bound(self, name: str, *arguments: Any) -> Callable[[], int]:
        """Integers go as pointers do, in registers."""
        values = [own.ctypes.data if isinstance(own, np.ndarray) else own for own in arguments]
        function = self._solver.shared_lib[name]
        function.argtypes = [ctypes.c_void_p] * len(values)
        return partial(function, *values)


class Session:
    """What lives in the peer's process."""

    def __init__(self, acados: Any, folder: Path, setting: Setting) -> None:
        self._model = Model(PLANTS[setting.problem](), setting)
        self._solver = build(acados, folder, self._model)

    def solve(self) -> Run:
        plant = self._model.plant
        return solve_cold(self._solver, plant.start, plant.resting_control)

    def start(self, seed: int) -> None:
        self._loop = Loop(self._model.plant, RealTime(self._solver, self._model), seed)

    def run(self, steps: int) -> Record:
        return self._loop.run(steps)


class Acados(Peer):
    def __init__(self, setting: Setting, folder: Path, cap: float, seed: int = 0) -> None:
        super().__init__(Session, setting, folder, cap)
        if setting.real_time:
            self.ask("start", seed)

    def solve(self) -> Run:
        run: Run = self.ask("solve")
        return run

    def run(self, steps: int) -> Record:
        record: Record = self.ask("run", steps)
        return record
