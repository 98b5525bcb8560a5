"""Nine Hill-type muscles a leg, with rigid tendons, and the passive torques of the joints.

The curves are those of De Groote et al. (2016) with OpenSim's constants; see docs/gait.md.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca

from pyfatrop_mu.problems._gait.skeleton import COORDINATES, LEGS

MAX_SHORTENING_SPEED = 10.0  # optimal fibre lengths a second
FIBRE_DAMPING = 0.01
JOINT_DAMPING = 0.5  # N m s
KNEE_STOP_TORQUE = 5.0  # N m, at full extension
KNEE_STOP_WIDTH = 0.05  # rad for each factor e

# Height, centre, width and growth of the width with length, of each bell.
_FORCE_LENGTH_BELLS = (
    (0.815067, 1.055033, 0.162385, 0.063303),
    (0.433005, 0.716775, -0.029947, 0.200357),
    (0.1, 1.0, 0.353553, 0.0),
)


@dataclass(frozen=True)
class Muscle:
    """A muscle and its tendon, whose path has constant moment arms."""

    name: str
    max_force: float
    optimal_fibre_length: float
    pennation: float  # at the optimal fibre length
    tendon_length: float
    upright_length: float  # of the whole path, with all joint angles zero
    moment_arms: tuple[float, float, float]  # about hip, knee and ankle

    def tension(self, activation: ca.SX, angles: ca.SX, rates: ca.SX) -> ca.SX:
        """Return the tendon's force, given the leg's three joint angles and their rates."""
        arms = ca.DM(self.moment_arms) / self.optimal_fibre_length
        upright = (self.upright_length - self.tendon_length) / self.optimal_fibre_length
        along_tendon = upright - ca.dot(arms, angles)
        # The muscle keeps its thickness, so its fibres turn as they shorten.
        length = ca.sqrt(along_tendon**2 + math.sin(self.pennation) ** 2)
        cos_pennation = along_tendon / length
        velocity = -ca.dot(arms, rates) * cos_pennation / MAX_SHORTENING_SPEED
        active = activation * active_force_length(length) * force_velocity(velocity)
        passive = passive_force_length(length) + FIBRE_DAMPING * velocity
        return self.max_force * (active + passive) * cos_pennation


LEG_MUSCLES = (
    Muscle("hamstrings", 2700, 0.1091, 0.0, 0.3262, 0.4236, (-0.0560, -0.0418, 0.0)),
    Muscle("biceps femoris short head", 804, 0.1719, 0.401, 0.0884, 0.2470, (0.0, -0.0377, 0.0)),
    Muscle("gluteus maximus", 1944, 0.1548, 0.0, 0.0723, 0.2015, (-0.0513, 0.0, 0.0)),
    Muscle("iliopsoas", 2342, 0.0975, 0.140, 0.1560, 0.2538, (0.0388, 0.0, 0.0)),
    Muscle("rectus femoris", 1169, 0.1142, 0.087, 0.3104, 0.4112, (0.0429, 0.0355, 0.0)),
    Muscle("vasti", 5000, 0.1077, 0.052, 0.1168, 0.1852, (0.0, 0.0317, 0.0)),
    Muscle("gastrocnemius", 2500, 0.0869, 0.297, 0.3477, 0.4332, (0.0, -0.0165, -0.0429)),
    Muscle("soleus", 5137, 0.0482, 0.436, 0.2409, 0.2802, (0.0, 0.0, -0.0419)),
    Muscle("tibialis anterior", 3000, 0.0938, 0.087, 0.2134, 0.2904, (0.0, 0.0, 0.0435)),
)
MUSCLES = 2 * len(LEG_MUSCLES)


def active_force_length(length: ca.SX) -> ca.SX:
    """Return the share of active force left at a fibre length; 1 at the optimal length, 1."""
    return sum(
        height * ca.exp(-0.5 * ((length - centre) / (width + growth * length)) ** 2)
        for height, centre, width, growth in _FORCE_LENGTH_BELLS
    )


def passive_force_length(length: ca.SX) -> ca.SX:
    """Return the elastic force of a fibre: 0 at length 0.2 and 1 at length 1.6."""
    steepness = 4.0 / 0.6
    slack, taut = math.exp(steepness * -0.8), math.exp(steepness * 0.6)
    return (ca.exp(steepness * (length - 1)) - slack) / (taut - slack)


def force_velocity(velocity: ca.SX) -> ca.SX:
    """Return the factor on active force: 0 at the fastest shortening, -1, and 1 at rest."""
    return 0.882533 + 0.321135 * ca.asinh(8.149 * velocity + 0.374)


def joint_torques(activations: ca.SX, q: ca.SX, qdot: ca.SX) -> ca.SX:
    """Return the generalised forces of muscles and ligaments; the right leg's muscles are first."""
    torques = ca.SX.zeros(COORDINATES)
    for leg, own in zip(LEGS, ca.vertsplit(activations, len(LEG_MUSCLES)), strict=True):
        torques[leg] = _leg_torques(own, q[leg], qdot[leg])
    return torques


def _leg_torques(activations: ca.SX, angles: ca.SX, rates: ca.SX) -> ca.SX:
    knee_stop = KNEE_STOP_TORQUE * ca.exp(angles[1] / KNEE_STOP_WIDTH)
    torques = -JOINT_DAMPING * rates - ca.vertcat(0, knee_stop, 0)
    for index, muscle in enumerate(LEG_MUSCLES):
        torques += ca.DM(muscle.moment_arms) * muscle.tension(activations[index], angles, rates)
    return torques
