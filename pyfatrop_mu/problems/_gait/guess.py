"""The initial guess: a flat-footed shuffle from a few formulas, which ignores the dynamics."""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu.problems._gait.collocation import ACCELERATION_UNITS, POINTS
from pyfatrop_mu.problems._gait.contact import smooth_ramp
from pyfatrop_mu.problems._gait.muscles import MUSCLES
from pyfatrop_mu.problems._gait.skeleton import HEIGHT, SHANK, THIGH

_LEG_LENGTH = -(THIGH.end[1] + SHANK.end[1])
_ANKLE_HEIGHT = 0.055  # about where a flat foot carries the body's weight
_FOOT_LIFT = 0.08
_ACTIVATION = 0.1


def shuffle(steps: int, step_length: float, duration: float) -> dict[str, NDArray[np.float64]]:
    """Return states and controls for one step, from the middle of the right foot's stance."""
    time = ca.SX.sym("t")
    q = _pose(time / duration, step_length)
    qdot = ca.jacobian(q, time)
    qddot = ca.jacobian(qdot, time) / ca.diag(ACCELERATION_UNITS)
    motion = ca.Function("shuffle", [time], [q, qdot, qddot])

    dt = duration / steps
    starts = dt * np.arange(steps + 1)
    states = ca.vertcat(*motion(starts[np.newaxis])[:2]).full().T
    points = (starts[:-1, np.newaxis] + dt * POINTS).reshape(1, -1)
    at_points = [part.full().T.reshape(steps, -1) for part in motion(points)]
    return {
        "x": np.hstack([states, np.tile(states[0, HEIGHT:], (steps + 1, 1))]),
        "u": np.hstack([np.full((steps, MUSCLES), _ACTIVATION), *at_points]),
    }


def _pose(progress: ca.SX, step_length: float) -> ca.SX:
    """Move the hip steadily forward, and lower it where the legs are spread."""
    dip = step_length**2 / (8 * _LEG_LENGTH)
    above_ankle = 0.99 * _LEG_LENGTH - dip * ca.sin(math.pi * progress) ** 2
    right, left = (_leg(progress + lead, step_length, above_ankle) for lead in (0, 1))
    return ca.vertcat(step_length * progress, _ANKLE_HEIGHT + above_ankle, 0, right, left)


def _leg(steps_since_mid_stance: ca.SX, step_length: float, hip_above_ankle: ca.SX) -> ca.SX:
    """Return the joint angles that hold the foot still for one step and swing it in the next."""
    turn = 2 * math.pi * ca.fmin(ca.fmax(steps_since_mid_stance - 0.5, 0), 1)
    forward = step_length * ((turn - ca.sin(turn)) / math.pi - steps_since_mid_stance)
    down = hip_above_ankle - _FOOT_LIFT * ca.sin(turn / 2) ** 2
    # The ramp keeps the knee off full extension, where its rate would be unbounded.
    shortening = smooth_ramp(1 - ca.hypot(forward, down) / _LEG_LENGTH, 0.02)
    knee = -2 * ca.acos(1 - shortening)
    hip = ca.atan2(forward, down) - knee / 2
    return ca.vertcat(hip, knee, -hip - knee)
