"""Swing a pendulum up with a motor that is too weak to lift it."""

import casadi as ca
import numpy as np

import pyfatrop_mu as pf

x = ca.SX.sym("x", 2)  # the angle from hanging, and its rate
u = ca.SX.sym("u")  # the torque
dt = 0.1

rate = x[1] + dt * (u - ca.sin(x[0]))
stage = pf.Stage(x, u, dynamics=[x[0] + dt * rate, rate], cost=dt * u**2, u_bounds=(-0.5, 0.5))
upright = pf.Stage(x, equality=x - [np.pi, 0])
problem = pf.Ocp([stage] * 120 + [upright], initial_state=[0, 0])

if __name__ == "__main__":
    result = pf.Solver(problem).solve()
    print(result.status, "after", result.iterations, "iterations; effort", result.objective)
    print("angle each second:", result.x[::10, 0].round(2))
    print("search direction:", result.timings["search_direction"])
