"""An optimal control problem in named symbols, apart from how it is discretised."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Mask, as_reals, as_vector, require_count, require_finite
from pyfatrop_mu._modelling.continuous.comparisons import has_comparison, read_comparisons
from pyfatrop_mu._modelling.continuous.declarations import (
    ROLES,
    SIGNALS,
    Constraint,
    Declarations,
    Equation,
    Quantity,
    caller,
)
from pyfatrop_mu._modelling.continuous.dynamics import Dynamics
from pyfatrop_mu._modelling.continuous.methods import MAX_DEGREE, METHODS, Method, discrete
from pyfatrop_mu._modelling.continuous.transcription import transcribe
from pyfatrop_mu._modelling.soft import read_weights
from pyfatrop_mu._modelling.stage_base import read_bounds
from pyfatrop_mu._solver.options import as_flag, require_choice
from pyfatrop_mu._solver.problem import Problem
from pyfatrop_mu._symbolic.block import column

_Bounds = tuple[Any, Any]
_OPEN = (None, None)
_RESERVED = re.compile(r"t|t_points|inner|dynamics|integrals|constraint_\d+")
_STACKED = {"x": "state", "u": "control"}
_CONSTANT = tuple(role for role in ROLES if role not in SIGNALS)
# The other symbols that come with one of these roles, and how they print.
_COMPANIONS = {
    "state": {"der": "der", "next": "next", "first_state": "at_start", "last_state": "at_end"},
    "control": {"rate": "der", "first_control": "at_start", "last_control": "at_end"},
    "schedule": {"first_schedule": "at_start", "last_schedule": "at_end"},
}
_AT_AN_END = "write it in states, controls, time, variables and parameters"
_TAKES = {
    "der()": "make that a state or a control; for a second derivative, add the first as a state",
    "next()": "it takes states; for the change of a control, use der()",
    "at_start()": _AT_AN_END,
    "at_end()": _AT_AN_END,
    "final_time": "use a number, a variable() or a parameter() that is not per interval",
    "velocities": "list states only",
}


class Model:
    """Declare symbols, state the dynamics, constraints and costs, and then call `transcribe`.

    Args:
        symbols: casadi.SX, or casadi.MX for a model that calls an interpolant or the like.
    """

    def __init__(self, *, symbols: type = ca.SX) -> None:
        if symbols is not ca.SX and symbols is not ca.MX:
            raise TypeError(f"symbols must be casadi.SX or casadi.MX, got {symbols!r:.80}")
        self._declared = Declarations(symbols)
        self._time = self._declared.new_symbol("time", "time", 1)
        self._final_time = self._declared.new_symbol("final_time", "at_end(time)", 1)

    @property
    def time(self) -> Any:
        """Runs from 0 to the final time."""
        return self._time

    def state(
        self,
        name: str,
        size: int = 1,
        *,
        initial: Any = None,
        bounds: _Bounds = _OPEN,
        guess: Any = None,
    ) -> Any:
        """Declares a state, and returns its column of symbols.

        Args:
            name: its name in results, bounds and guesses.
            size: its number of entries.
            initial: its value at time 0. Without one it starts free.
            bounds: (lower, upper) at every grid point. None leaves a side open.
            guess: one number, one vector, or a row for each grid point. By default the initial
                value, or zero.
        """
        return self._declare(name, "state", size, bounds, guess, initial)

    def control(self, name: str, size: int = 1, *, bounds: _Bounds = _OPEN, guess: Any = 0) -> Any:
        """Declares a control, constant on each interval, and returns its column of symbols.

        Args:
            name: its name in results, bounds and guesses.
            size: its number of entries.
            bounds: (lower, upper). None leaves a side open.
            guess: one number, one vector, or a row for each interval.
        """
        return self._declare(name, "control", size, bounds, guess)

    def algebraic(
        self, name: str, size: int = 1, *, bounds: _Bounds = _OPEN, guess: Any = 0
    ) -> Any:
        """Declares a variable that the dynamics determine, wherever they are evaluated.

        Args:
            name: its name in results, bounds and guesses.
            size: its number of entries.
            bounds: (lower, upper). None leaves a side open.
            guess: one number, one vector, or a row for each interval.
        """
        return self._declare(name, "algebraic", size, bounds, guess)

    def variable(self, name: str, size: int = 1, *, bounds: _Bounds = _OPEN, guess: Any = 0) -> Any:
        """A decision variable with one value for the whole horizon, such as a free final time.

        Args:
            name: its name in results, bounds and guesses.
            size: its number of entries.
            bounds: (lower, upper). None leaves a side open.
            guess: one number, or one vector.
        """
        return self._declare(name, "variable", size, bounds, guess)

    def parameter(
        self, name: str, size: int = 1, *, value: Any = None, per_interval: bool = False
    ) -> Any:
        """Declares numbers that each solve can change, and returns their column of symbols.

        Args:
            name: its key in `solve(parameters=...)`.
            size: its number of entries.
            value: its default. Without one, each solve must give it.
            per_interval: whether it has a row of values for each interval.
        """
        role = "schedule" if as_flag("per_interval", per_interval) else "parameter"
        return self._declare(name, role, size, _OPEN, value)

    def der(self, expression: Any) -> Any:
        """The time derivative. A control's is (u[k] - u[k-1]) / h, and 0 on the first interval.

        Args:
            expression: in the model's symbols.
        """
        of = self._declared.of
        expression = self._read(expression, "der()", ("state", "control", "time", *_CONSTANT))
        derivative = self._declared.kind.zeros(expression.numel())
        for role, rate in (("state", of("der")), ("control", of("rate")), ("time", None)):
            if role in self._declared.used_by(expression):
                seed = self._declared.kind(1) if rate is None else rate
                derivative += ca.jtimes(expression, of(role), seed)
        return derivative

    def next(self, expression: Any) -> Any:
        """The value at the end of the interval.

        Args:
            expression: in the states.
        """
        expression = self._read(expression, "next()", ("state", *_CONSTANT))
        return self._declared.at({"state": self._declared.of("next")}, expression)

    def at_start(self, expression: Any) -> Any:
        """The value at time 0.

        Args:
            expression: in the model's symbols.
        """
        return self._at("at_start()", "first", 0, expression)

    def at_end(self, expression: Any) -> Any:
        """The value at the final time. A control has that of the last interval.

        Args:
            expression: in the model's symbols.
        """
        return self._at("at_end()", "last", self._final_time, expression)

    def integral(self, expression: Any) -> Any:
        """The integral over the horizon, with the method's own quadrature.

        Args:
            expression: the integrand, in the model's symbols.
        """
        declared, integrand = self._declared, self._read(expression, "integral()")
        declared.integrands.append(integrand)
        name = f"integral_{len(declared.integrands) - 1}"
        return declared.new_symbol("integral", name, integrand.numel())

    def dynamics(self, *equations: Any) -> None:
        """Adds equations in der() or in next(): one for each state and algebraic variable.

        Args:
            *equations: each is `a == b`, or a residual that must be 0.
        """
        added = []
        for equation in equations:
            residual = self._read(equation, "dynamics()")
            if has_comparison(residual):
                rows, (lower, upper) = read_comparisons(residual)
                if (lower != upper).any():
                    raise ValueError(
                        f"dynamics() takes equations, got {residual!s:.120}; give an inequality "
                        "to subject_to"
                    )
                residual = rows - lower
            added.append(Equation(residual, caller()))
        self._declared.equations += added

    def subject_to(
        self,
        constraint: Any,
        *,
        bounds: _Bounds | None = None,
        name: str | None = None,
        soft: tuple[Any, Any] | float | None = None,
    ) -> None:
        """Adds a constraint. One that varies with time holds along the path.

        Args:
            constraint: a comparison with ==, <= or >=, a list of them, or an expression with
                `bounds`.
            bounds: (lower, upper) of that expression. None leaves a side open.
            name: its name in results and in `solve(bounds=...)`.
            soft: (linear, quadratic) lets it be violated by v, at the cost linear * v + quadratic *
                v**2 at each point where it is imposed. Each weight is one number or one a row; an
                infinite one keeps its row hard. One number in place of the pair is the linear
                weight.
        """
        expression = self._read(constraint, "subject_to()")
        if name is not None:
            self._check_name(name, "constraint")
        if bounds is None:
            expression, limits = read_comparisons(expression)
        elif has_comparison(expression):
            raise ValueError(f"give a comparison or bounds, not both; got {expression!s:.120}")
        else:
            limits = read_bounds(bounds, expression.numel(), "bounds")
        weights = read_weights(soft, expression.numel())
        self._declared.constraints.append(Constraint(name, expression, limits, weights))

    def minimize(self, cost: Any) -> None:
        """Adds a term to the objective.

        Args:
            cost: a scalar, made from `integral`, `at_start`, `at_end` and variables.
        """
        cost = self._read(cost, "minimize()")
        if cost.numel() != 1:
            raise ValueError(f"a cost must be a scalar, got {cost.numel()} entries: {cost!s:.120}")
        for role, symbol in self._declared.used_by(cost).items():
            if role in SIGNALS:
                raise ValueError(
                    f"the cost {cost!s:.120} varies with time through {symbol}; put it inside "
                    "integral() or at_end()"
                )
        self._declared.costs.append(cost)

    def transcribe(
        self,
        *,
        steps: int,
        final_time: Any = None,
        method: str | None = None,
        degree: int | None = None,
        velocities: Any = None,
    ) -> Problem:
        """The problem on equal intervals, for a Solver.

        Args:
            steps: the number of intervals.
            final_time: a number, or an expression in variables and parameters. With discrete
                dynamics it may be left out, and each interval then lasts 1.
            method: "rk4" (the default), "implicit_euler", "symplectic_euler", "trapezoid",
                "midpoint", "radau" or "legendre". Discrete dynamics take none.
            degree: the number of collocation points of "radau" or "legendre", from 1 to 9. By
                default 3.
            velocities: the states that "symplectic_euler" moves first. By default each v of an
                equation der(q) == v.
        """
        steps = require_count(steps, "steps", 1)
        if not self._declared.size("state"):
            raise ValueError("the model has no states; declare one with state()")
        dynamics = Dynamics(self._declared)
        if final_time is None and not dynamics.is_discrete:
            raise ValueError(
                "continuous dynamics need final_time: a number, or a variable() if free"
            )
        end = steps if final_time is None else final_time
        end = self._read(end, "final_time", ("variable", "parameter"))
        if end.numel() != 1:
            raise ValueError(f"final_time must be a scalar, got {end.numel()} entries")
        write = self._choose(dynamics, method, degree=degree, velocities=velocities)
        return transcribe(self._declared, dynamics, write, steps, end)

    def _choose(self, dynamics: Dynamics, method: str | None, **options: Any) -> Method:
        given = [name for name, value in options.items() if value is not None]
        if dynamics.is_discrete:
            if method is not None or given:
                extra = "method" if method is not None else given[0]
                raise ValueError(f"dynamics in next() are discrete already; leave {extra} out")
            return discrete
        method = require_choice("method", "rk4" if method is None else method, METHODS)
        family = METHODS[method]
        for option in set(given) - {family.option}:
            takers = " or ".join(repr(name) for name, f in METHODS.items() if f.option == option)
            raise ValueError(f"{option} goes with the method {takers}, got {method!r}")
        if family.option == "velocities":
            return partial(family.write, self._velocities(dynamics, options["velocities"]))
        if family.option == "degree":
            degree = require_count(options["degree"] if given else 3, "degree", 1)
            if degree > MAX_DEGREE:
                raise ValueError(f"degree must be at most {MAX_DEGREE}, got {degree}")
            return partial(family.write, degree)
        return family.write

    def _velocities(self, dynamics: Dynamics, given: Any) -> Mask:
        if given is not None:
            states = self._read(given, "velocities", ("state",))
            return self._declared.entries_used(states, "state")
        if not (found := dynamics.plain_velocities()).any():
            raise ValueError(
                "symplectic_euler found no equation der(q) == v; name the states that are "
                "velocities or momenta with velocities=[...]"
            )
        return found

    def _declare(
        self, name: str, role: str, size: int, bounds: _Bounds, value: Any, initial: Any = None
    ) -> Any:
        self._check_name(name, role)
        size = require_count(size, f"the size of {name}", 1)
        limits = read_bounds(bounds, size, f"the bounds of {name}")
        if value is not None:
            what = "value" if role in ("parameter", "schedule") else "guess"
            value = as_reals(value, f"the {what} of {name}").copy()
        if isinstance(initial, ca.SX | ca.MX):
            raise TypeError(
                f"initial must hold numbers, got {initial!s:.80}; write "
                f"subject_to(at_start({name}) == ...) for an expression"
            )
        if initial is not None:
            what = f"the initial value of {name}"
            initial = require_finite(as_vector(initial, size, what), what).copy()
        self._declared.quantities.append(Quantity(name, role, size, limits, value, initial))
        for companion, label in _COMPANIONS.get(role, {}).items():
            self._declared.new_symbol(companion, f"{label}({name})", size)
        return self._declared.new_symbol(role, name, size)

    def _check_name(self, name: str, role: str) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"a name must be a string that is not empty, got {name!r:.80}")
        roles = {declared.name: declared.role for declared in self._declared.quantities}
        if name in roles or any(name == declared.name for declared in self._declared.constraints):
            raise ValueError(f"the model already has something named {name!r}; choose another name")
        if _RESERVED.fullmatch(name):
            raise ValueError(f"results use the name {name!r} themselves; choose another name")
        roles[name] = role
        for short, stacked in _STACKED.items():
            if short in roles and [n for n, r in roles.items() if r == stacked] != [short]:
                raise ValueError(
                    f"result.{short} holds all {stacked}s, so {short!r} can only name a model's "
                    f"one {stacked}; give {short!r} another name"
                )

    def _read(self, given: Any, where: str, roles: Collection[str] = ROLES) -> Any:
        """A column in this model's symbols, of these roles only."""
        declared = self._declared
        if isinstance(given, bool | np.bool_):
            raise TypeError(f"{where} expected an expression in the model's symbols, got {given}")
        expression = column(given, declared.kind)
        if not expression.numel():
            raise ValueError(f"{where} expected an expression, got one with no entries")
        for role, symbol in declared.used_by(expression).items():
            if role is None:
                raise ValueError(
                    f"{expression!s:.120} uses the symbol {symbol}, which is not of this model; "
                    "make it with state(), control(), algebraic(), variable() or parameter()"
                )
            if role not in roles:
                raise ValueError(
                    f"{where} cannot take {symbol}, got {expression!s:.120}; {_TAKES[where]}"
                )
        return expression

    def _at(self, where: str, end: str, time: Any, expression: Any) -> Any:
        roles = ("state", "control", "schedule")
        expression = self._read(expression, where, (*roles, "time", *_CONSTANT))
        point = {role: self._declared.of(f"{end}_{role}") for role in roles}
        return self._declared.at({**point, "time": time}, expression)
