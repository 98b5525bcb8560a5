"""Small problems for the tests of files, threads and batches. Worker processes import this too."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import pyfatrop_mu as pm

RAISES, KILLS = 13.0, 66.0  # targets at which the integrator's cost misbehaves


def swing(steps=10, gravity=9.81):
    """A pendulum in CasADi. Its parameter is the angle to reach."""
    import casadi as ca

    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p")
    cost = (x[0] - p) ** 2 + 0.1 * x[1] ** 2
    dynamics = x + 0.1 * ca.vertcat(x[1], u - gravity * ca.sin(x[0]))
    stage = pm.Stage(x, u, p, cost=cost + 0.01 * u**2, dynamics=dynamics, u_bounds=(-4, 4))
    last = pm.Stage(x, None, p, cost=10 * cost)
    return pm.Ocp([stage] * steps + [last], initial_state=[0, 0], parameters=0.5)


def plain_nlp(**options):
    """x[0] is held at p, or is free if the bounds of the first row are left open."""
    import casadi as ca

    x, p = ca.SX.sym("x", 5), ca.SX.sym("p")
    rows = ca.vertcat(x[0] - p, x[2] - ca.sin(x[0]) - x[1], x[4] - ca.sin(x[2]) - x[3])
    return pm.nlpsol("plain", {"x": x, "p": p, "f": ca.sumsqr(x - 1), "g": rows}, options)


def _cost(x, u, p):
    if p[0] == RAISES:
        raise ZeroDivisionError("an unlucky target")
    if p[0] == KILLS:
        os.kill(os.getpid(), signal.SIGKILL)
    return (x[0] - p[0]) ** 2 + u @ u


def _gradient(x, u, p):
    return np.r_[2 * (x[0] - p[0]), 2 * u]


def _hessian(x, u, p, weight, *multipliers):
    return 2 * weight * np.eye(len(x) + len(u))


def _dynamics(x, u, p):
    return x + u


def _dynamics_jacobian(x, u, p):
    return np.ones((1, 2))


def integrator(cost=_cost, kind=pm.Ocp):
    """One step of x + u in NumPy. It ends at half of its parameter."""
    common = {"cost": cost, "gradient": _gradient, "hessian": _hessian, "n_parameters": 1}
    first = pm.NumpyStage(1, 1, dynamics=_dynamics, dynamics_jacobian=_dynamics_jacobian, **common)
    return kind([first, pm.NumpyStage(1, **common)], initial_state=[0])


class CountedOcp(pm.Ocp):
    """Notes the process of each build in the file `tally`."""

    tally: Path

    def _formulate(self, options):
        with open(self.tally, "a") as stream:
            print(os.getpid(), file=stream)
        return super()._formulate(options)


def counted_integrator(tally):
    problem = integrator(kind=CountedOcp)
    problem.tally = tally
    return problem


class KillsItsWorkerOnce:
    """A callback that stands for a machine lost in the middle of a batch."""

    def __init__(self, marker):
        self.marker = marker

    def __call__(self, row, iterate):
        if not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)


class WaitsAtAGate:
    """A callback that holds its solve, in any process, until the file `opened` exists."""

    def __init__(self, folder):
        self.reached, self.opened = folder / "reached", folder / "opened"

    def __call__(self, row, iterate):
        self.reached.touch()
        wait_until(self.opened.exists)


def bits(result):
    """All of a result that is repeatable."""
    arrays = [np.asarray(read(name)) for name in result.names for read in _readers(result)]
    return result.status, result.objective.hex(), [a.tobytes() for a in (result.log, *arrays)]


def _readers(result):
    return result.__getitem__, result.multipliers


def start_python(code, *arguments, **environment):
    """A new process, which can import this module."""
    paths = [str(Path(__file__).parent), str(Path(pm.__file__).parents[1])]
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def output_of(process):
    out, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return out


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
