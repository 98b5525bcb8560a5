"""The integration methods. Each writes the equations of one interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Mask
from pyfatrop_mu._modelling.continuous.declarations import Declarations, Point, entries
from pyfatrop_mu._modelling.continuous.dynamics import Dynamics

MAX_DEGREE = 9  # of CasADi's tables of collocation points


class Interval:
    """Gathers what a method makes: variables, rows, and points with their quadrature weights.

    A next state enters its row with the factor 1 wherever possible, so that it can be eliminated.
    """

    def __init__(self, model: Declarations, dynamics: Dynamics, start: Point, length: Any) -> None:
        self._model, self.dynamics, self._start = model, dynamics, start
        self.x, self.x_next, self.length = start["state"], start["next"], length
        self.inner: list[Any] = []
        self.rows: list[Any] = []
        self.points: list[Point] = []
        self.weights: list[float] = []

    def new_inner(self, size: int) -> Any:
        self.inner.append(self._model.kind.sym("inner", size))
        return self.inner[-1]

    def add_point(self, fraction: float, weight: float, state: Any, change: Any = None) -> Any:
        """Imposes the implicit equations at a point, and returns the state's derivative there.

        `change` is the interval's length times that derivative, if the method has a formula for it.
        """
        model, dynamics, length = self._model, self.dynamics, self.length
        point: Point = {
            **self._start,
            "state": state,
            "time": self._start["time"] + fraction * length,
            "algebraic": model.kind.sym("algebraic", model.size("algebraic")),
        }
        if dynamics.is_discrete:
            point = {**point, "der": change / length}
            self.rows.append(
                entries(self.x_next, dynamics.explicit) - model.at(point, dynamics.outright)
            )
        elif change is None:
            point = dynamics.with_derivative(point, self.new_inner(len(dynamics.others)))
        else:
            point = dynamics.with_derivative(point, entries(change, dynamics.others) / length)
            self.rows.append(entries(change - length * point["der"], dynamics.explicit))
        # Times the length, the rows' derivatives do not grow as the grid is refined.
        scale = [length if change is not None and d else 1 for d in dynamics.is_differential]
        self.rows.append(model.stack(scale) * model.at(point, dynamics.implicit))
        self.points.append(point)
        self.weights.append(weight)
        return point["der"]


Method = Callable[[Interval], None]


def discrete(interval: Interval) -> None:
    interval.add_point(0, 1, interval.x, interval.x_next - interval.x)


def _rk4(interval: Interval) -> None:
    x, h = interval.x, interval.length
    k1 = interval.add_point(0, 1 / 6, x)
    k2 = interval.add_point(0.5, 1 / 3, x + h / 2 * k1)
    k3 = interval.add_point(0.5, 1 / 3, x + h / 2 * k2)
    k4 = interval.add_point(1, 1 / 6, x + h * k3)
    interval.rows.insert(0, interval.x_next - x - h / 6 * (k1 + 2 * k2 + 2 * k3 + k4))


def _trapezoid(interval: Interval) -> None:
    x, x_next = interval.x, interval.x_next
    slopes = interval.add_point(0, 0.5, x) + interval.add_point(1, 0.5, x_next)
    interval.rows.insert(0, x_next - x - interval.length / 2 * slopes)


def _implicit_euler(interval: Interval) -> None:
    interval.add_point(1, 1, interval.x_next, interval.x_next - interval.x)


def _midpoint(interval: Interval) -> None:
    x, x_next = interval.x, interval.x_next
    interval.add_point(0.5, 1, (x + x_next) / 2, x_next - x)


def _symplectic_euler(is_velocity: Mask, interval: Interval) -> None:
    x, x_next = interval.x, interval.x_next
    mixed = entries(ca.vertcat(x, x_next), np.arange(x.numel()) + x.numel() * is_velocity)
    interval.add_point(0, 1, mixed, x_next - x)


def _collocation(scheme: str, degree: int, interval: Interval) -> None:
    """The inner variables are offsets from x, so that a guess of the states is one of them too."""
    x, whole = interval.x, interval.x_next - interval.x
    fractions = ca.collocation_points(degree, scheme)
    slopes, at_end, weights = (matrix.full() for matrix in ca.collocation_coeff(fractions))
    weights /= weights.sum()  # CasADi gives Radau of degree 1 the weight 1/2
    ends_on_grid = scheme == "radau"
    offsets = [interval.new_inner(x.numel()) for _ in range(degree - ends_on_grid)]
    states = [x + offset for offset in offsets]
    if ends_on_grid:
        offsets.append(whole)
        states.append(interval.x_next)
    else:
        interval.rows.append(whole - _combination(at_end[1:, 0], offsets))
    for j, fraction in enumerate(fractions):
        interval.add_point(fraction, weights[j, 0], states[j], _combination(slopes[1:, j], offsets))


def _combination(factors: Any, vectors: list[Any]) -> Any:
    return sum(float(factor) * vector for factor, vector in zip(factors, vectors, strict=True))


@dataclass(frozen=True)
class Family:
    write: Callable[..., None]
    option: str | None = None  # of transcribe; its value is the first argument of `write`


METHODS = {
    "rk4": Family(_rk4),
    "implicit_euler": Family(_implicit_euler),
    "symplectic_euler": Family(_symplectic_euler, "velocities"),
    "trapezoid": Family(_trapezoid),
    "midpoint": Family(_midpoint),
    "radau": Family(partial(_collocation, "radau"), "degree"),
    "legendre": Family(partial(_collocation, "legendre"), "degree"),
}
