"""A solved step, mirrored into a whole gait cycle and sampled at the collocation points."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu.problems._gait.collocation import (
    CONTROLS,
    POINTS,
    QUADRATURE_WEIGHTS,
    STATES,
    split_controls,
)
from pyfatrop_mu.problems._gait.contact import SPHERES, sphere_contact
from pyfatrop_mu.problems._gait.skeleton import (
    COORDINATES,
    FORWARD,
    LEGS,
    LEGS_SWAPPED,
    TRUNK,
    forward_kinematics,
)

Array = NDArray[np.float64]


@dataclass(frozen=True)
class GaitCycle:
    """Two steps. The first axis is time; feet are right, left and spheres are heel, ball."""

    duration: float
    stride_length: float
    time: Array
    weights: Array  # of the quadrature: `weights @ values` is the mean over the cycle
    q: Array
    shoulder: Array  # (time, xy)
    joints: Array  # (time, foot, hip/knee/ankle, xy)
    soles: Array  # (time, foot, sphere, xy): the lowest point of each sphere
    slips: Array  # (time, foot, sphere)
    forces: Array  # (time, foot, sphere, xy)


def gait_cycle(x: Array, u: Array) -> GaitCycle:
    """Build the cycle from the states and controls of a solution of `gait`."""
    steps = len(u)
    if np.shape(x) != (steps + 1, STATES) or np.shape(u) != (steps, CONTROLS):
        raise ValueError(
            f"a gait has x of shape (n + 1, {STATES}) and u of shape (n, {CONTROLS}), "
            f"not {np.shape(x)} and {np.shape(u)}"
        )
    _, c, cdot, _ = zip(*(split_controls(ca.DM(controls)) for controls in u), strict=True)
    q, qdot = (ca.horzcat(*values).full().T for values in (c, cdot))
    weights = np.tile(QUADRATURE_WEIGHTS, 2 * steps) / (2 * steps)
    step_length = float(x[-1, FORWARD] - x[0, FORWARD])

    second_step = q[:, LEGS_SWAPPED]
    second_step[:, FORWARD] += step_length
    q, qdot = np.vstack([q, second_step]), np.vstack([qdot, qdot[:, LEGS_SWAPPED]])
    duration = 2 * step_length / float(weights @ qdot[:, FORWARD])
    shoulder, joints, soles, slips, forces = (part.full().T for part in _landmarks()(q.T, qdot.T))
    by_foot = (len(q), len(LEGS), -1)
    return GaitCycle(
        duration=duration,
        stride_length=2 * step_length,
        time=(np.arange(2 * steps)[:, np.newaxis] + POINTS).ravel() * duration / (2 * steps),
        weights=weights,
        q=q,
        shoulder=shoulder,
        joints=joints.reshape(*by_foot, 2),
        soles=soles.reshape(*by_foot, 2),
        slips=slips.reshape(by_foot),
        forces=forces.reshape(*by_foot, 2),
    )


def _landmarks() -> ca.Function:
    q, qdot = ca.SX.sym("q", COORDINATES), ca.SX.sym("qdot", COORDINATES)
    motion = forward_kinematics(q, qdot, ca.SX.zeros(COORDINATES))
    contacts = [sphere_contact(foot, sphere) for foot in motion.feet for sphere in SPHERES]
    outputs = (
        [motion.trunk.shifted(TRUNK.end).position],
        [frame.position for leg in motion.legs for frame in leg],
        [contact.position for contact in contacts],
        [contact.slip for contact in contacts],
        [contact.force for contact in contacts],
    )
    return ca.Function("landmarks", [q, qdot], [ca.vertcat(*parts) for parts in outputs])
