"""Small MPC problems with RK4 steps and active bounds. The parameter of each is its set-point."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._modelling.ocp import Ocp
from pyfatrop_mu.problems._tracking import Limits, Tracking

GRAVITY = 9.81


def _within(limit: Any, size: int = 1) -> tuple[Any, Any]:
    return -np.full(size, limit, float), np.full(size, limit, float)


def _cart_pole() -> Tracking:
    cart, bob, length = 1.0, 0.1, 0.8
    x, force, goal = ca.SX.sym("x", 4), ca.SX.sym("F"), ca.SX.sym("goal")
    position, angle, speed, spin = x.elements()
    sin, cos = ca.sin(angle), ca.cos(angle)
    push = (force + bob * sin * (length * spin**2 - GRAVITY * cos)) / (cart + bob * sin**2)
    return Tracking(
        *(x, force, goal),
        rate=ca.vertcat(speed, spin, push, (GRAVITY * sin - push * cos) / length),
        error=ca.vertcat(3 * (position - goal), 3 * angle, 0.3 * speed, 0.3 * spin),
        effort=0.1 * force,
        final_weight=10,
        u_bounds=_within(15),
        interval=0.04,
        start=np.array([0, np.pi, 0, 0]),
        resting_control=np.zeros(1),
        goals=np.array([[0.0], [1.0], [-0.5], [0.7], [-0.8]]),
        steps_per_goal=100,
        noise=np.array([0.002, 0.002, 0.02, 0.02]),
    )


def _drone() -> Tracking:
    mass, arm, drag, inertia = 0.8, 0.12, 0.016, np.array([0.004, 0.004, 0.007])
    x, thrust, goal = ca.SX.sym("x", 13), ca.SX.sym("T", 4), ca.SX.sym("goal", 3)
    position, real, axis, velocity, spin = ca.vertsplit(x, [0, 3, 4, 7, 10, 13])
    lift = ca.vertcat(0, 0, ca.sum1(thrust) / mass)
    lift += 2 * ca.cross(axis, ca.cross(axis, lift) + real * lift)
    mixer = np.array([[1, -1, -1, 1], [-1, -1, 1, 1], [1, -1, 1, -1]]) * [[arm], [arm], [drag]]
    hover = mass * GRAVITY / 4
    return Tracking(
        *(x, thrust, goal),
        rate=ca.vertcat(
            velocity,
            -ca.dot(axis, spin) / 2,
            (real * spin + ca.cross(axis, spin)) / 2,
            lift - [0, 0, GRAVITY],
            (mixer @ thrust - ca.cross(spin, inertia * spin)) / inertia,
        ),
        error=ca.vertcat(3 * (position - goal), 3 * axis, 0.7 * velocity, 0.2 * spin),
        effort=0.3 * (thrust - hover),
        final_weight=5,
        u_bounds=(np.zeros(4), np.full(4, 1.6 * hover)),
        interval=0.04,
        start=np.r_[0, 0, 0, 1.0, np.zeros(9)],
        resting_control=np.full(4, hover),
        goals=np.array([[1.5, -1, 1], [0, 0.5, 1.5], [-1, -0.5, 0.5], [0.5, 0, 0]]),
        steps_per_goal=75,
        noise=np.repeat([0.002, 0, 0.02, 0.05], [3, 4, 3, 3]),
    )


def _race_car() -> Tracking:
    """A kinematic bicycle in the track's own coordinates."""
    lap, wheelbase = 20.0, 0.3
    knots = np.linspace(-1, lap + 1, 89)
    turn = 2 * np.pi * knots / lap
    bends = 2 * np.pi / lap + 0.55 * np.sin(2 * turn) + 0.45 * np.sin(5 * turn + 1)
    track = ca.interpolant("curvature", "bspline", [knots], bends)
    x, u, goal = ca.MX.sym("x", 6), ca.MX.sym("u", 2), ca.MX.sym("goal")
    distance, offset, heading, speed, throttle, steering = ca.vertsplit(x)
    curvature = track(distance - lap * ca.floor(distance / lap))
    progress = speed * ca.cos(heading + steering / 2) / (1 - curvature * offset)
    yaw_rate = speed * steering / wheelbase
    return Tracking(
        *(x, u, goal),
        rate=ca.vertcat(
            progress,
            speed * ca.sin(heading + steering / 2),
            yaw_rate - curvature * progress,
            (6 - 0.5 * speed) * throttle - 0.1 * speed**2,
            u,
        ),
        error=ca.vertcat(speed - goal, 2 * offset, heading, 0.3 * throttle, 0.5 * steering),
        effort=ca.vertcat(0.1 * u[0], 0.3 * u[1]),
        final_weight=5,
        u_bounds=_within([4, 1.5], 2),
        interval=0.04,
        start=np.array([0, 0, 0, 1.0, 0, 0]),
        resting_control=np.zeros(2),
        goals=np.array([[4.0], [2.5], [3.5]]),
        steps_per_goal=200,
        noise=np.array([0, 0.002, 0.003, 0.01, 0, 0]),
        limits=Limits(
            ca.vertcat(offset, speed * yaw_rate, throttle), np.array([0.25, 5, 1]), (10, 10)
        ),
    )


def _manipulator() -> Tracking:
    """Four joints, about z, y, y and y, with a point mass at the end of each link but the first."""
    lengths, masses, rotors = (0.45, 0.4, 0.2), (3.0, 2.0, 1.0), np.array([0.3, 0.3, 0.2, 0.1])
    q, v, torque, goal = (ca.SX.sym(name, n) for name, n in zip("qvtg", (4, 4, 4, 3), strict=True))
    tip, pitch = ca.SX.zeros(3), 0
    inertia, load = ca.SX(ca.diag(rotors)), torque - 0.5 * v
    for joint, (length, mass) in enumerate(zip(lengths, masses, strict=True), 1):
        pitch += q[joint]
        reach = length * ca.cos(pitch)
        tip += ca.vertcat(reach * ca.cos(q[0]), reach * ca.sin(q[0]), length * ca.sin(pitch))
        jacobian = ca.jacobian(tip, q)
        inertia += mass * jacobian.T @ jacobian
        load -= mass * jacobian.T @ (ca.jtimes(jacobian @ v, q, v) + [0, 0, GRAVITY])
    posture = np.array([0, 0.8, -1.2, -0.4])
    holding = ca.evalf(
        ca.substitute(torque - load, ca.vertcat(q, v, torque), np.r_[posture, [0] * 8])
    )
    return Tracking(
        *(ca.vertcat(q, v), torque, goal),
        rate=ca.vertcat(v, ca.ldl_solve(load, *ca.ldl(ca.triu2symm(ca.triu(inertia))))),
        error=ca.vertcat(10 * (tip - goal), 0.5 * (q - posture), 0.3 * v),
        effort=0.03 * (torque - holding),
        final_weight=5,
        u_bounds=_within([15, 45, 20, 4], 4),
        interval=0.03,
        start=np.r_[posture, np.zeros(4)],
        resting_control=holding.full().ravel(),
        goals=np.array([[0.3, 0.6, 0.5], [0.7, -0.2, -0.1], [0.4, -0.5, 0.4], [0.6, 0.3, 0]]),
        steps_per_goal=70,
        noise=np.repeat([0.001, 0.02], 4),
    )


def _mass_chain() -> Tracking:
    """Six masses hang on springs between a wall and a hand, whose velocity is the control."""
    count, mass, stiffness, rest_length = 6, 0.033, 2.0, 0.033
    q, v = ca.SX.sym("q", 3 * count), ca.SX.sym("v", 3 * count)
    hand, u, goal = (ca.SX.sym(name, 3) for name in ("hand", "u", "goal"))
    points = [ca.SX.zeros(3), *ca.vertsplit(q, 3), hand]
    pulls = [
        stiffness * (1 - rest_length / ca.norm_2(b - a)) * (b - a) for a, b in pairwise(points)
    ]
    acceleration = ca.vertcat(*((b - a) / mass - [0, 0, GRAVITY] for a, b in pairwise(pulls)))
    held = np.array([2.0, 0, 0])
    straight = np.outer(np.arange(1, count + 1) / (count + 1), held).ravel()
    balance = ca.rootfinder("balance", "newton", {"x": q, "p": hand, "g": acceleration})
    return Tracking(
        *(ca.vertcat(q, hand, v), u, goal),
        rate=ca.vertcat(v, u, acceleration),
        error=ca.vertcat(5 * (hand - goal), v),
        effort=0.1 * u,
        final_weight=5,
        u_bounds=_within(1, 3),
        interval=0.1,
        start=np.r_[balance(straight, held).full().ravel(), held, np.zeros(3 * count)],
        resting_control=np.zeros(3),
        goals=np.array([[2.8, 1, 0.5], [1.8, -0.5, 0], [2.5, 0.3, -0.6], [2, 0, 0.3]]),
        steps_per_goal=60,
        noise=np.repeat([0.001, 0.01], [3 * count + 3, 3 * count]),
    )


PLANTS: dict[str, Callable[[], Tracking]] = {
    "cart_pole": _cart_pole,
    "drone": _drone,
    "race_car": _race_car,
    "manipulator": _manipulator,
    "mass_chain": _mass_chain,
}


def cart_pole(*, steps: int = 40) -> Ocp:
    """Swings a pole up on a cart: 4 states and 1 control.

    Args:
        steps: the length of the horizon.
    """
    return _cart_pole().as_ocp(steps)


def drone(*, steps: int = 30) -> Ocp:
    """Flies a quadrotor with a quaternion to a point: 13 states and 4 controls.

    Args:
        steps: the length of the horizon.
    """
    return _drone().as_ocp(steps)


def race_car(*, steps: int = 40) -> Ocp:
    """Follows a spline track at speed, within soft limits: 6 states and 2 controls.

    Args:
        steps: the length of the horizon.
    """
    return _race_car().as_ocp(steps)


def manipulator(*, steps: int = 30) -> Ocp:
    """Moves the tip of a four-joint arm to a point: 8 states and 4 controls.

    Args:
        steps: the length of the horizon.
    """
    return _manipulator().as_ocp(steps)


def mass_chain(*, steps: int = 30) -> Ocp:
    """Moves one end of a hanging chain, and damps it: 39 states and 3 controls.

    Args:
        steps: the length of the horizon.
    """
    return _mass_chain().as_ocp(steps)
