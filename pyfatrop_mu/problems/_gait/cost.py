"""The running cost of walking: muscle effort, and terms that keep the motion natural."""

from __future__ import annotations

import casadi as ca

from pyfatrop_mu.problems._gait.contact import SPHERES, smooth_ramp, sphere_contact
from pyfatrop_mu.problems._gait.skeleton import BODY_WEIGHT, Motion

_EFFORT_WEIGHT = 500.0
_LEAN_WEIGHT = 500.0
_ACCELERATION_WEIGHT = 5.0
_SKIDDING_WEIGHT = 400.0
_SCUFFING_WEIGHT = 4.0
_SCUFFING_HEIGHT = 0.02  # m
_RESTING_ACTIVATION = 0.03


def effort_cost(activations: ca.SX) -> ca.SX:
    """Return the squared activations, with a logarithm that makes a resting tone cheapest."""
    # The logarithm keeps the bound a >= 0 inactive. At an active bound the barrier's curvature
    # grows without limit, the periodicity rows spread it over the last stages' controls, and
    # Fatrop's relative pivot test then regularises every step, which stalls it near the optimum.
    # The ramp keeps the cost finite for a start that breaks the bound.
    tone = ca.sum1(ca.log(smooth_ramp(activations / _RESTING_ACTIVATION, 0.003)))
    return _EFFORT_WEIGHT * (ca.sumsqr(activations) - 2 * _RESTING_ACTIVATION**2 * tone)


def motion_cost(motion: Motion, scaled_accelerations: ca.SX) -> ca.SX:
    """Penalise leaning, jolts, and feet that move along the ground on it or close above it."""
    cost = _LEAN_WEIGHT * motion.trunk.angle**2
    cost += _ACCELERATION_WEIGHT * ca.sumsqr(scaled_accelerations)
    for foot in motion.feet:
        for sphere in SPHERES:
            contact = sphere_contact(foot, sphere)
            # Effort alone lets the swing foot skim the ground and brake by friction on landing.
            closeness = smooth_ramp(1 - contact.height / _SCUFFING_HEIGHT, 1.0)
            load = contact.force[1] / BODY_WEIGHT
            cost += (_SCUFFING_WEIGHT * closeness + _SKIDDING_WEIGHT * load) * contact.slip**2
    return cost
