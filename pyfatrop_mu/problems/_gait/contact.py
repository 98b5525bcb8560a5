"""Smooth contact between the ground, y = 0, and two spheres under each foot."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from pyfatrop_mu.problems._gait.skeleton import Frame, Load, Offset

STIFFNESS = 1.8e5  # N / m^1.5
DISSIPATION = 1.0  # s / m
FRICTION = 0.8
DEPTH_SMOOTHING = 0.008  # m
DAMPING_SMOOTHING = 0.2
SLIP_SMOOTHING = 0.2  # m / s


@dataclass(frozen=True)
class Sphere:
    """A contact sphere, placed relative to the ankle."""

    centre: Offset
    radius: float


HEEL = Sphere(centre=(-0.0133, -0.0279), radius=0.035)
BALL = Sphere(centre=(0.1328, -0.0540), radius=0.015)
SPHERES = (HEEL, BALL)


@dataclass(frozen=True)
class Contact:
    """The lowest point of a sphere, and the ground's force on it."""

    position: ca.SX
    slip: ca.SX  # the forward velocity of the sphere's surface there
    force: ca.SX

    @property
    def height(self) -> ca.SX:
        """The gap to the ground, negative while the sphere is compressed."""
        return self.position[1]


def sphere_contact(foot: Frame, sphere: Sphere) -> Contact:
    """Return a Hertz force with Hunt-Crossley damping and regularised Coulomb friction."""
    centre = foot.shifted(sphere.centre)
    lowest = centre.position - ca.DM([0.0, sphere.radius])
    slip = centre.velocity[0] + sphere.radius * foot.spin
    depth = smooth_ramp(-lowest[1], DEPTH_SMOOTHING)
    # The ramp keeps the ground from pulling on a foot that lifts quickly.
    damping = smooth_ramp(1 - DISSIPATION * centre.velocity[1], DAMPING_SMOOTHING)
    normal = STIFFNESS * depth * ca.sqrt(depth) * damping
    friction = -FRICTION * normal * slip / ca.sqrt(slip**2 + SLIP_SMOOTHING**2)
    return Contact(lowest, slip, ca.vertcat(friction, normal))


def ground_load(foot: Frame) -> Load:
    """Return the ground's load on a foot, about the ankle."""
    heel, ball = (
        Load(contact.force, 0).acting_at(contact.position - foot.position)
        for contact in (sphere_contact(foot, sphere) for sphere in SPHERES)
    )
    return heel + ball


def smooth_ramp(value: ca.SX, width: float) -> ca.SX:
    """Return max(value, 0) with its corner rounded: positive everywhere."""
    return (value + ca.sqrt(value**2 + width**2)) / 2
