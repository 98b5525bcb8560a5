"""Tunes an MPC's weights by gradient descent on its closed-loop cost, through the solver."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np

import pyfatrop_mu as pf

STEP, HORIZON, LOOP = 0.1, 6, 50
x, u = ca.MX.sym("x", 2), ca.MX.sym("u")
plant = ca.Function("plant", [x, u], [x + STEP * ca.vertcat(x[1], u + ca.sin(x[0]))])

# A short-sighted MPC for an inverted pendulum. Its weights are the exponentials of `tuning`.
pf.register_plugin()
opti = ca.Opti()
states, controls = opti.variable(2, HORIZON + 1), opti.variable(1, HORIZON)
start, tuning = opti.parameter(2), opti.parameter(2)
opti.minimize(ca.dot(ca.exp(tuning), ca.sum2(states**2)) + ca.sumsqr(controls))
opti.subject_to(states[:, 1:] == plant.map(HORIZON)(states[:, :-1], controls))
opti.subject_to([states[:, 0] == start, opti.bounded(-1.5, controls, 1.5)])
# The barrier that is left rounds off the kinks where the control meets its limit.
opti.solver("fatrop_mu", {"print_time": False}, {"mu_target": 1e-3})
controller = opti.to_function("controller", [start, tuning], [controls[0]])

# What we really want of it: upright soon, at little effort.
weights, state, cost, angles = ca.MX.sym("weights", 2), ca.DM([0.8, 0]), 0, []
for _ in range(LOOP):
    control = controller(state, weights)
    state = plant(state, control)
    cost += STEP * (state[0] ** 2 + 0.05 * control**2)
    angles.append(state[0])
closed_loop = ca.Function("loop", [weights], [cost, ca.gradient(cost, weights), ca.vcat(angles)])

guess, costs, paths = np.log([2.0, 20.0]), [], []
for _ in range(30):
    value, gradient, path = (own.full().ravel() for own in closed_loop(guess))
    costs.append(value[0])
    paths.append(path)
    guess -= 0.2 * gradient / max(np.linalg.norm(gradient), 0.05)
print(f"closed-loop cost {costs[0]:.3f} -> {costs[-1]:.3f}, with weights {np.exp(guess).round(2)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(costs, "o-")
left.set(xlabel="gradient step", ylabel="closed-loop cost")
for label, path in (("first weights", paths[0]), ("tuned", paths[-1])):
    right.plot(STEP * np.arange(1, LOOP + 1), path, label=label)
right.set(xlabel="time (s)", ylabel="angle (rad)")
right.legend()
figure.savefig("tune_mpc.png", dpi=110)
