"""A plant that follows a set-point by MPC, described so that any solver can be given it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals, require_count
from pyfatrop_mu._modelling.ocp import Ocp
from pyfatrop_mu._modelling.stage import Stage


@dataclass(frozen=True)
class Limits:
    """|rows| <= bound, with the linear and the quadratic weight of a violation."""

    rows: Any
    bound: Reals
    soft: tuple[float, float]


@dataclass(frozen=True)
class Tracking:
    """A stage costs |error|^2 + |effort|^2, and the last one final_weight |error|^2."""

    x: Any
    u: Any
    goal: Any  # a parameter
    rate: Any  # dx/dt
    error: Any  # in x and the goal
    effort: Any  # in u
    final_weight: float
    u_bounds: tuple[Reals, Reals]
    interval: float
    start: Reals
    resting_control: Reals
    # A closed loop takes the goals in turn, and adds noise of these deviations to each state.
    goals: Reals
    steps_per_goal: int
    noise: Reals
    limits: Limits | None = None

    @cached_property
    def advance(self) -> ca.Function:
        """(x, u) -> the state one interval later, by one RK4 step."""
        x, u, h = self.x, self.u, self.interval
        ode = ca.Function("ode", [x, u], [self.rate])
        k1 = ode(x, u)
        k2 = ode(x + h / 2 * k1, u)
        k3 = ode(x + h / 2 * k2, u)
        k4 = ode(x + h * k3, u)
        return ca.Function("advance", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])

    @property
    def running_cost(self) -> Any:
        return ca.sumsqr(self.error) + ca.sumsqr(self.effort)

    @property
    def incurred_cost(self) -> Any:
        """Of one step of a closed loop, with the penalty for each limit that it passes."""
        cost = self.running_cost
        if limits := self.limits:
            violation = ca.fmax(ca.fabs(limits.rows) - limits.bound, 0)
            cost += limits.soft[0] * ca.sum1(violation) + limits.soft[1] * ca.sumsqr(violation)
        return cost

    def as_ocp(self, steps: int) -> Ocp:
        steps = require_count(steps, "steps", 1)
        limits: dict[str, Any] = {}
        if own := self.limits:
            limits = {"inequality": own.rows, "inequality_bounds": (-own.bound, own.bound)}
            limits["soft"] = own.soft
        stage = Stage(
            *(self.x, self.u, self.goal),
            dynamics=self.advance(self.x, self.u),
            cost=self.running_cost,
            u_bounds=self.u_bounds,
            **limits,
        )
        last = Stage(self.x, None, self.goal, cost=self.final_weight * ca.sumsqr(self.error))
        return Ocp(
            [stage] * steps + [last],
            initial_state=self.start,
            parameters=self.goals[0],
            guess={"u": np.tile(self.resting_control, (steps, 1))},
        )
