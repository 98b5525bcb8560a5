"""Radau collocation with three points, and the layout of the gait's variables.

x = [q, qdot, psi]: psi carries the first [q, qdot], without the forward position.
u = [a, c, cdot, cddot]: the activations, then the positions, velocities and accelerations of all
coordinates, point by point.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyfatrop_mu.problems._gait.muscles import MUSCLES
from pyfatrop_mu.problems._gait.skeleton import COORDINATES

DEGREE = 3
POINTS = np.array(ca.collocation_points(DEGREE, "radau"))
_SLOPES, _, _WEIGHTS = ca.collocation_coeff(POINTS.tolist())
QUADRATURE_WEIGHTS = _WEIGHTS.full().ravel()

STATES = 2 * COORDINATES + (2 * COORDINATES - 1)
CONTROLS = MUSCLES + 3 * DEGREE * COORDINATES

# cddot is stored in these units, typical of walking, which make it of order one.
ACCELERATION_UNITS = ca.diag([2.0, 1.5, 5.0, *[30.0, 50.0, 50.0] * 2])


def split_controls(u: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """Return a, c, cdot and cddot; the last three have one column a point."""
    c, cdot, cddot = ca.horzsplit(ca.reshape(u[MUSCLES:], COORDINATES, 3 * DEGREE), DEGREE)
    return u[:MUSCLES], c, cdot, cddot


def slope_defects(start: ca.SX, values: ca.SX, rates: ca.SX, dt: float) -> ca.SX:
    """Return rows that vanish when the cubic through `start` and `values` has these `rates`."""
    return ca.vec(ca.horzcat(start, values) @ _SLOPES - dt * rates)
