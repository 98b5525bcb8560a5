"""Hold a cart-pole upright while it moves, with warm-started MPC, and plot the closed loop.

python examples/mpc.py [FOLDER]
"""

import sys
from pathlib import Path

import casadi as ca
import numpy as np
from matplotlib.figure import Figure

import pyfatrop_mu as pf

DT, HORIZON, STEPS = 0.05, 40, 120

x, u, target = ca.SX.sym("x", 4), ca.SX.sym("u"), ca.SX.sym("target")
position, angle, speed, rate = ca.vertsplit(x)
acceleration = (u + 0.2 * ca.sin(angle) * (rate**2 - 9.81 * ca.cos(angle))) / (
    1 + 0.2 * ca.sin(angle) ** 2
)
velocities = x[2:] + DT * ca.vertcat(
    acceleration, 9.81 * ca.sin(angle) - acceleration * ca.cos(angle)
)
error = (position - target) ** 2 + angle**2 + 0.1 * ca.sumsqr(x[2:])
stage = pf.Stage(
    x,
    u,
    target,
    dynamics=[x[:2] + DT * velocities, velocities],
    cost=error + 0.01 * u**2,
    u_bounds=(-4, 4),
)
last = pf.Stage(x, p=target, cost=20 * error)
problem = pf.Ocp([stage] * HORIZON + [last], initial_state=[0, 0.2, 0, 0], parameters=0)


def closed_loop(solver, warm_start):
    """Returns the states, the forces and the iterations of each step."""
    rng, history = np.random.default_rng(0), []
    result = solver.solve()
    for step in range(STEPS):
        measured = result.x[1] + 0.003 * rng.normal(size=4)
        result = solver.solve(
            initial_state=measured,
            parameters=2.0 if step >= STEPS // 3 else 0.0,
            guess=result.shifted(),
            warm_start=warm_start,
            max_wall_time=1.0,
        )
        if not result.success:
            sys.exit(result.message)
        history.append((measured, result.u[0, 0], result.iterations))
    return map(np.array, zip(*history, strict=True))


if __name__ == "__main__":
    solver = pf.Solver(problem)
    (states, forces, warm), (_, _, primal) = closed_loop(solver, True), closed_loop(solver, False)
    print(f"iterations: {warm.sum()} with a warm start, {primal.sum()} from the primal guess alone")
    print("feedback gain du0/dx0:", solver.feedback_gain().round(2))

    figure = Figure(figsize=(7, 6), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    time = DT * np.arange(STEPS)
    top.plot(time, states[:, :2], label=["position (m)", "angle (rad)"])
    middle.step(time, forces, label="force (N)")
    bottom.plot(time, np.c_[warm, primal], label=["warm start", "primal guess alone"])
    bottom.set(xlabel="time (s)", ylabel="iterations", ylim=(0, None))
    for axes in figure.axes:
        axes.legend()
    path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "mpc.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    print("saved", path)
