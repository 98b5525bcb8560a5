"""Swings a pendulum up in the least time, with limits on the torque, its rate and the effort."""

import casadi as ca
import numpy as np

import pyfatrop_mu as pf

STEPS = 60

model = pf.Model()
angle = model.state("angle", initial=0, guess=np.linspace(0, np.pi, STEPS + 1))
speed = model.state("speed", initial=0)
torque = model.control("torque", bounds=(-2, 2))
duration = model.variable("duration", guess=3)

model.dynamics(model.der(angle) == speed, model.der(speed) == torque - ca.sin(angle))
model.subject_to([model.at_end(angle) == np.pi, model.at_end(speed) == 0])
model.subject_to(model.der(torque), bounds=(-5, 5))
model.subject_to(model.integral(torque**2) <= 6, name="effort")
model.minimize(duration)

problem = model.transcribe(method="rk4", steps=STEPS, final_time=duration)

if __name__ == "__main__":
    for method in ("symplectic_euler", "midpoint", "rk4", "radau"):
        result = pf.Solver(
            model.transcribe(method=method, steps=STEPS, final_time=duration)
        ).solve()
        print(
            f"{method:>16}: {result.status} after {result.iterations} iterations, "
            f"duration {result['duration'][0]:.5f}, effort {result['effort'][0]:.3f}"
        )
