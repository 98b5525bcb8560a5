"""Small problems in the stage interface."""

import casadi as ca
import numpy as np

import pyfatrop_mu as pf

START = np.array([1.0, 0.0])


def swing(steps=20, dt=0.1, limit=0.8, **ocp):
    """A damped pendulum that goes to the angle p, with CasADi expressions."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p")
    step = x + dt * ca.vertcat(x[1], u - ca.sin(x[0]) - 0.1 * x[1])
    cost = (x[0] - p) ** 2 + 0.1 * x[1] ** 2
    stage = pf.Stage(x, u, p, dynamics=step, cost=cost + 0.05 * u**2, u_bounds=(-limit, limit))
    last = pf.Stage(x, p=p, cost=10 * cost)
    return pf.Ocp([stage] * steps + [last], **{"initial_state": START, "parameters": 0.0} | ocp)


def numpy_swing_stage(dt=0.1, limit=0.8, **changes):
    def hessian(x, u, p, weight, lam_dynamics, lam_equality, lam_inequality):
        return np.diag(
            [2 * weight + lam_dynamics[1] * dt * np.sin(x[0]), 0.2 * weight, 0.1 * weight]
        )

    functions = {
        "cost": lambda x, u, p: (x[0] - p[0]) ** 2 + 0.1 * x[1] ** 2 + 0.05 * u[0] ** 2,
        "gradient": lambda x, u, p: [2 * (x[0] - p[0]), 0.2 * x[1], 0.1 * u[0]],
        "dynamics": lambda x, u, p: x + dt * np.array([x[1], u[0] - np.sin(x[0]) - 0.1 * x[1]]),
        "dynamics_jacobian": lambda x, u, p: [[1, dt, 0], [-dt * np.cos(x[0]), 1 - 0.1 * dt, dt]],
        "hessian": hessian,
    }
    return pf.NumpyStage(2, 1, n_parameters=1, u_bounds=(-limit, limit), **functions | changes)


def numpy_swing(steps=20, **changes):
    """The same problem as swing(), with NumPy callbacks."""
    last = pf.NumpyStage(
        2,
        n_parameters=1,
        cost=lambda x, u, p: 10 * (x[0] - p[0]) ** 2 + x[1] ** 2,
        gradient=lambda x, u, p: [20 * (x[0] - p[0]), 2 * x[1]],
        hessian=lambda x, u, p, weight, *_: weight * np.diag([20.0, 2.0]),
    )
    stages = [numpy_swing_stage(**changes)] * steps + [last]
    return pf.Ocp(stages, initial_state=START, parameters=0.0)


def uneven():
    """Every part of the paper's problem, with sizes that change and stages that lack something."""
    x2, x3, u1, u3 = (
        ca.SX.sym(name, size) for name, size in zip("abcd", (2, 3, 1, 3), strict=True)
    )
    next3, nothing = ca.SX.sym("n", 3), ca.SX(0, 1)
    grow = ca.vertcat(x2[0] + u3[0], ca.sin(x2[1]) + u3[1], u3[2])
    stages = [
        pf.Stage(
            x2,
            u3,
            dynamics=grow,
            equality=u3[0] - u3[1] ** 2 + x2[0],
            cost=ca.sumsqr(u3) + ca.sumsqr(x2 - 1),
            x_bounds=(-2, [0.4, 2]),
        ),
        pf.Stage(x3, dynamics=x3 + 0.1 * ca.cos(x3), cost=ca.sumsqr(x3)),
        pf.Stage(
            x3,
            u1,
            x_next=next3,
            dynamics=next3 + 0.2 * next3**3 - x3 - u1,
            cost=u1**2,
            inequality=ca.vertcat(u1 + x3[0], ca.sumsqr(x3)),
            inequality_bounds=([-2, 0.5], [0.2, 5]),
        ),
        pf.Stage(
            x3, u1, dynamics=nothing, equality=x3[0] + x3[2] - 0.3, cost=(u1 - x3[1]) ** 2 + u1**2
        ),
        pf.Stage(nothing, u3, dynamics=u3[:2] * u3[2], cost=ca.sumsqr(u3 - 1), u_bounds=(0, None)),
        pf.Stage(x2, equality=x2[0] - 2 * x2[1], inequality=x2[0] - 0.5, cost=ca.sumsqr(x2 - 3)),
    ]
    return pf.Ocp(stages, guess={"u": 0.5})


PATHS = [{"lu": "standard"}]
PATHS += [
    {"lu": lu, "riccati": riccati}
    for lu in ("dense", "structured", "auto")
    for riccati in ("fatrop", "fast")
]
BOTH_RECURSIONS = [{"lu": "standard"}, {}]
