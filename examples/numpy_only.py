"""Steer a unicycle to a goal, with NumPy callbacks and no CasADi."""

import numpy as np

import pyfatrop_mu as pf

DT = 0.1  # x is (east, north, heading), and u is (speed, turn rate)


def dynamics(x, u, p):
    return x + DT * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])


def dynamics_jacobian(x, u, p):
    cos, sin = DT * np.cos(x[2]), DT * np.sin(x[2])
    return [[1, 0, -u[0] * sin, cos, 0], [0, 1, u[0] * cos, sin, 0], [0, 0, 1, 0, DT]]


def hessian(x, u, p, weight, lam_dynamics, lam_equality, lam_inequality):
    cos, sin = DT * np.cos(x[2]), DT * np.sin(x[2])
    matrix = weight * np.diag([0.0, 0, 0, 2, 2])
    matrix[2, 2] = -u[0] * (lam_dynamics[0] * cos + lam_dynamics[1] * sin)
    matrix[2, 3] = matrix[3, 2] = lam_dynamics[1] * cos - lam_dynamics[0] * sin
    return matrix


stage = pf.NumpyStage(
    nx=3,
    nu=2,
    cost=lambda x, u, p: u @ u,
    gradient=lambda x, u, p: np.r_[0, 0, 0, 2 * u],
    dynamics=dynamics,
    dynamics_jacobian=dynamics_jacobian,
    hessian=hessian,
    u_bounds=(-1, 1),
)
goal = pf.NumpyStage(
    nx=3,
    n_parameters=3,
    equality=lambda x, u, p: x - p,
    equality_jacobian=lambda x, u, p: np.eye(3),
    n_equality=3,
    hessian=lambda *_: np.zeros((3, 3)),
)
print("derivative errors:", stage.check_derivatives(x=[0.1, 0.2, 0.3], u=[0.4, 0.5]))

problem = pf.Ocp([stage] * 40 + [goal], initial_state=0, parameters=[2, 1, 0], guess={"u": 0.5})
result = pf.Solver(problem).solve()
print(result.status, "with effort", round(result.objective, 4), "ending at", result.x[-1].round(6))
