"""One step of periodic walking as an optimal control problem.

The step starts as the left foot swings past the right one. It ends one step length further on,
in the same state but with the legs swapped.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._modelling.ocp import Ocp
from pyfatrop_mu._modelling.stage import Stage
from pyfatrop_mu.problems._gait.collocation import (
    ACCELERATION_UNITS,
    CONTROLS,
    DEGREE,
    QUADRATURE_WEIGHTS,
    STATES,
    slope_defects,
    split_controls,
)
from pyfatrop_mu.problems._gait.contact import ground_load
from pyfatrop_mu.problems._gait.cost import effort_cost, motion_cost
from pyfatrop_mu.problems._gait.guess import shuffle
from pyfatrop_mu.problems._gait.muscles import MUSCLES, joint_torques
from pyfatrop_mu.problems._gait.skeleton import (
    BODY_WEIGHT,
    COORDINATES,
    FORWARD,
    HEIGHT,
    LEFT_LEG,
    LEGS_SWAPPED,
    RIGHT_LEG,
    forward_kinematics,
    inverse_dynamics,
)

_FEWEST_STEPS = 15
_SLOWEST, _FASTEST = 0.6, 1.8

# The equations of motion are divided by these forces and torques, to be of order one.
_FORCE_UNITS = ca.DM([BODY_WEIGHT] * 2 + [100.0] * 7)

# Inactive at the optimum: they keep early iterates where the muscle paths make sense.
_LOWEST_POSE = np.array([-np.inf, 0.7, -0.5, *[-0.6, -1.7, -0.7] * 2])
_HIGHEST_POSE = np.array([np.inf, 1.0, 0.5, *[1.2, 0.15, 0.7] * 2])


def gait(*, steps: int = 25, speed: float = 1.2) -> Ocp:
    """Find the least tiring periodic walk of a planar model with 9 coordinates and 18 muscles.

    Args:
        steps: The number of collocation intervals in half a gait cycle, at least 15.
        speed: The mean walking speed, from 0.6 to 1.8 m/s.
    """
    if steps < _FEWEST_STEPS:
        raise ValueError(f"steps must be at least {_FEWEST_STEPS} to resolve contact, not {steps}")
    if not _SLOWEST <= speed <= _FASTEST:
        raise ValueError(f"speed must be from {_SLOWEST} to {_FASTEST} m/s to walk, not {speed}")
    # Cadence and step length each grow as the square root of the speed.
    duration = 0.55 * math.sqrt(1.2 / speed)
    step_length = speed * duration

    x, u = ca.SX.sym("x", STATES), ca.SX.sym("u", CONTROLS)
    q, qdot, psi = ca.vertsplit(x, [0, COORDINATES, 2 * COORDINATES, STATES])
    cost, reached, defects = _interval(q, qdot, u, duration / steps)

    def interval_stage(equality: ca.SX) -> Stage:
        dynamics = ca.vertcat(reached, psi)
        return Stage(x, u, cost=cost, dynamics=dynamics, equality=equality, u_bounds=_u_bounds())

    # Without the second row, the same gait shifted in time would be a solution too.
    anchors = ca.vertcat(q[FORWARD], _leg_direction(q[RIGHT_LEG]) - _leg_direction(q[LEFT_LEG]))
    first = interval_stage(ca.vertcat(defects, anchors, psi - _periodic_part(q, qdot)))
    middle = [interval_stage(defects)] * (steps - 1)
    mirrored = _periodic_part(q[LEGS_SWAPPED], qdot[LEGS_SWAPPED])
    last = Stage(x, equality=ca.vertcat(q[FORWARD] - step_length, mirrored - psi))
    return Ocp([first, *middle, last], guess=shuffle(steps, step_length, duration))


def _interval(q: ca.SX, qdot: ca.SX, u: ca.SX, dt: float) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return an interval's cost, its last [q, qdot] and its collocation rows."""
    activations, c, cdot, scaled_cddot = split_controls(u)
    cddot = ACCELERATION_UNITS @ scaled_cddot
    mean_cost = effort_cost(activations)
    rows = [slope_defects(q, c, cdot, dt), slope_defects(qdot, cdot, cddot, dt)]
    for point, weight in enumerate(QUADRATURE_WEIGHTS.tolist()):
        motion = forward_kinematics(c[:, point], cdot[:, point], cddot[:, point])
        needed = inverse_dynamics(motion, [ground_load(foot) for foot in motion.feet])
        applied = joint_torques(activations, c[:, point], cdot[:, point])
        rows.append((needed - applied) / _FORCE_UNITS)
        mean_cost += weight * motion_cost(motion, scaled_cddot[:, point])
    cost, defects = ca.cse([dt * mean_cost, ca.vertcat(*rows)])
    return cost, ca.vertcat(c[:, -1], cdot[:, -1]), defects


def _periodic_part(q: ca.SX, qdot: ca.SX) -> ca.SX:
    return ca.vertcat(q[HEIGHT:], qdot)


def _leg_direction(angles: ca.SX) -> ca.SX:
    """Return the angle of the line from hip to ankle, taking thigh and shank as equally long."""
    return angles[0] + angles[1] / 2


def _u_bounds() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    free = np.full(2 * DEGREE * COORDINATES, np.inf)
    return (
        np.concatenate([np.zeros(MUSCLES), np.tile(_LOWEST_POSE, DEGREE), -free]),
        np.concatenate([np.ones(MUSCLES), np.tile(_HIGHEST_POSE, DEGREE), free]),
    )
