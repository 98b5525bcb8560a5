"""A planar skeleton of seven rigid segments: its kinematics and inverse dynamics.

The coordinates are the hip's x (forward) and y (up), the trunk's pitch, and the hip, knee and
ankle angles of the right and then the left leg. Angles count anticlockwise from upright
standing, so hip flexion, knee extension and dorsiflexion are positive. Units are SI.
docs/gait.md gives the sources of the parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

GRAVITY = 9.81
COORDINATES = 9
FORWARD, HEIGHT, PITCH = 0, 1, 2
RIGHT_LEG, LEFT_LEG = slice(3, 6), slice(6, 9)
LEGS = (RIGHT_LEG, LEFT_LEG)
LEGS_SWAPPED = [0, 1, 2, 6, 7, 8, 3, 4, 5]

Offset = tuple[float, float]


@dataclass(frozen=True)
class Segment:
    """A rigid body. Offsets are from the joint nearest the hip, when standing upright."""

    mass: float
    inertia: float  # about the centre of mass
    centre: Offset
    end: Offset  # the next joint, the shoulder or the toe


TRUNK = Segment(mass=37.955, inertia=2.296, centre=(-0.0431, 0.3523), end=(-0.03, 0.6))
THIGH = Segment(mass=7.672, inertia=0.1171, centre=(0.0, -0.1705), end=(-0.0045, -0.3969))
SHANK = Segment(mass=3.058, inertia=0.0394, centre=(0.0, -0.1805), end=(0.0, -0.4157))
FOOT = Segment(mass=1.292, inertia=0.0056, centre=(0.0582, -0.0135), end=(0.15, -0.06))
LEG_SEGMENTS = (THIGH, SHANK, FOOT)
BODY_WEIGHT = GRAVITY * (TRUNK.mass + 2 * sum(segment.mass for segment in LEG_SEGMENTS))


@dataclass(frozen=True)
class Frame:
    """The motion of a point fixed to a segment, and the rotation of that segment."""

    position: ca.SX
    velocity: ca.SX
    acceleration: ca.SX
    angle: ca.SX
    spin: ca.SX
    spin_rate: ca.SX

    def shifted(self, offset: Offset) -> Frame:
        """Return the frame of another point of the same segment."""
        cos, sin = ca.cos(self.angle), ca.sin(self.angle)
        arm = ca.vertcat(cos * offset[0] - sin * offset[1], sin * offset[0] + cos * offset[1])
        tangent = ca.vertcat(-arm[1], arm[0])
        return Frame(
            self.position + arm,
            self.velocity + self.spin * tangent,
            self.acceleration + self.spin_rate * tangent - self.spin**2 * arm,
            self.angle,
            self.spin,
            self.spin_rate,
        )

    def hinged(self, angle: ca.SX, spin: ca.SX, spin_rate: ca.SX) -> Frame:
        """Return the frame of a segment that is hinged to this one at this point."""
        return Frame(
            self.position,
            self.velocity,
            self.acceleration,
            self.angle + angle,
            self.spin + spin,
            self.spin_rate + spin_rate,
        )


@dataclass(frozen=True)
class Motion:
    """The frame of every segment at its joint; each leg lists thigh, shank and foot."""

    trunk: Frame
    legs: Sequence[Sequence[Frame]]

    @property
    def feet(self) -> list[Frame]:
        """The right and the left foot, at the ankle."""
        return [leg[-1] for leg in self.legs]


@dataclass(frozen=True)
class Load:
    """A force, and its moment about the point that the context names."""

    force: ca.SX
    moment: ca.SX

    def __add__(self, other: Load) -> Load:
        return Load(self.force + other.force, self.moment + other.moment)

    def acting_at(self, arm: ca.SX) -> Load:
        """Take the moment about a new point, from which `arm` leads to the old one."""
        return Load(self.force, self.moment + arm[0] * self.force[1] - arm[1] * self.force[0])


def forward_kinematics(q: ca.SX, qdot: ca.SX, qddot: ca.SX) -> Motion:
    """Return the motion of every segment."""
    trunk = Frame(q[:PITCH], qdot[:PITCH], qddot[:PITCH], q[PITCH], qdot[PITCH], qddot[PITCH])
    legs = []
    for leg in LEGS:
        frames, parent = [], trunk
        for joint, segment in enumerate(LEG_SEGMENTS, start=leg.start):
            frames.append(parent.hinged(q[joint], qdot[joint], qddot[joint]))
            parent = frames[-1].shifted(segment.end)
        legs.append(frames)
    return Motion(trunk, legs)


def inverse_dynamics(motion: Motion, ground: Sequence[Load]) -> ca.SX:
    """Return the generalised forces that the motion takes, by Newton and Euler's recursion.

    `ground` holds the ground's load on each foot, about the ankle.
    """
    total = _load_to_move(TRUNK, motion.trunk)
    torques = []
    for frames, support in zip(motion.legs, ground, strict=True):
        load, point = Load(-support.force, -support.moment), frames[-1].position
        from_ankle_up = []
        for segment, frame in zip(LEG_SEGMENTS[::-1], frames[::-1], strict=True):
            load = load.acting_at(point - frame.position) + _load_to_move(segment, frame)
            point = frame.position
            from_ankle_up.append(load.moment)
        torques += from_ankle_up[::-1]
        total += load
    return ca.vertcat(total.force, total.moment, *torques)


def _load_to_move(segment: Segment, joint: Frame) -> Load:
    centre = joint.shifted(segment.centre)
    force = segment.mass * (centre.acceleration + ca.DM([0.0, GRAVITY]))
    load = Load(force, segment.inertia * joint.spin_rate)
    return load.acting_at(centre.position - joint.position)
