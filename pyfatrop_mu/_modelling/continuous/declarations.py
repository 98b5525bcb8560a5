"""What a model has been told: its symbols, equations, constraints and costs."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals
from pyfatrop_mu._symbolic.tape import UnsupportedGraphError, as_scalar_function

# Every symbol has a role. A signal has a value at each time; the others have one for the horizon.
SIGNALS = ("state", "der", "next", "control", "rate", "algebraic", "schedule", "time")
ENDS = tuple(f"{end}_{role}" for end in ("first", "last") for role in ("state", "control"))
GIVEN = ("parameter", "first_schedule", "last_schedule", "final_time")
ROLES = (*SIGNALS, *ENDS, *GIVEN, "variable", "integral")

_UNUSED, _SMOOTH, _JUMPS = range(3)
_STEPS = (ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT)

Point = Mapping[str, Any]  # an expression for each role


@dataclass(frozen=True)
class Quantity:
    """Something with a name. A "schedule" is a parameter with a value for each interval."""

    name: str
    role: str
    size: int
    bounds: Reals
    value: Reals | None  # the guess, or a parameter's value
    initial: Reals | None = None


@dataclass(frozen=True)
class Constraint:
    name: str | None
    expression: Any
    bounds: Reals


@dataclass(frozen=True)
class Equation:
    residual: Any
    origin: str  # the user's file and line


@dataclass
class Declarations:
    kind: Any  # casadi.SX or casadi.MX
    quantities: list[Quantity] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    costs: list[Any] = field(default_factory=list)
    integrands: list[Any] = field(default_factory=list)
    symbols: dict[str, list[Any]] = field(default_factory=lambda: {role: [] for role in ROLES})
    _role_of: dict[int, str] = field(default_factory=dict)

    def new_symbol(self, role: str, name: str, size: int) -> Any:
        symbol = self.kind.sym(name, size)
        self.symbols[role].append(symbol)
        self._role_of |= dict.fromkeys(map(hash, ca.symvar(symbol)), role)
        return symbol

    def stack(self, parts: list[Any]) -> Any:
        return ca.vertcat(self.kind(0, 1), *parts)

    def of(self, *roles: str) -> Any:
        """All the symbols of these roles, as one column."""
        return self.stack([symbol for role in roles for symbol in self.symbols[role]])

    def size(self, role: str) -> int:
        return sum(symbol.numel() for symbol in self.symbols[role])

    def entry_names(self, *roles: str) -> list[str]:
        return [
            own.name if own.size == 1 else f"{own.name}[{i}]"
            for role in roles
            for own in self.quantities
            if own.role == role
            for i in range(own.size)
        ]

    def used_by(self, expression: Any) -> dict[str | None, str]:
        """The roles in an expression, each with one symbol's name. None stands for foreign ones."""
        return {self._role_of.get(hash(s)): s.name() for s in ca.symvar(expression)}

    def rows_using(self, expression: Any, *roles: str) -> Mask:
        symbols = self.of(*roles)
        if not symbols.numel() or not expression.numel():
            return np.zeros(expression.numel(), bool)
        return np.array(ca.which_depends(expression, symbols, 1, True), bool)

    def at(self, point: Point, expression: Any) -> Any:
        """The expression with the point's values in place of the symbols of their roles."""
        function = ca.Function("at", [self.of(role) for role in ROLES], [expression])
        arguments = [self.kind(point.get(role, self.of(role))) for role in ROLES]
        return ca.densify(function.call(arguments, True, False)[0])

    def lone_terms(self, expression: Any, role: str) -> tuple[Ints, Ints, Reals]:
        """(row, entry, factor) for rows that use just one entry of the role, times a number."""
        jacobian = ca.jacobian(expression, self.of(role))
        row, col = (np.array(index, np.int64) for index in jacobian.sparsity().get_triplet())
        if not len(row):
            return row, col, np.zeros(0)
        factors = ca.sparsity_cast(jacobian, ca.Sparsity.dense(len(row)))
        lone = np.flatnonzero((np.bincount(row)[row] == 1) & ~self.rows_using(factors, *ROLES))
        numbers = self.at_zero(entries(factors, lone))
        has_jump = self.rows_with_jumps(expression, role)[row[lone]]
        usable = np.isfinite(numbers) & (numbers != 0) & ~has_jump
        return row[lone[usable]], col[lone[usable]], numbers[usable]

    def rows_with_jumps(self, expression: Any, role: str) -> Mask:
        """Rows that use the role in sign(), floor() or a comparison, which no derivative shows."""
        inputs = [self.of(role), self.of(*(other for other in ROLES if other != role))]
        try:
            function = as_scalar_function(ca.Function("rows", inputs, [expression]))
        except UnsupportedGraphError:
            return np.zeros(expression.numel(), bool)
        level, found = [_UNUSED] * function.sz_w(), np.zeros(expression.numel(), bool)
        for i in range(function.n_instructions()):
            operation, read = function.instruction_id(i), function.instruction_input(i)
            if operation == ca.OP_INPUT:
                own = _SMOOTH if read[0] == 0 else _UNUSED
            else:
                own = max((level[register] for register in read), default=_UNUSED)
            for written in function.instruction_output(i)[-1:]:
                if operation == ca.OP_OUTPUT:
                    found[written] = own == _JUMPS
                else:
                    level[written] = _JUMPS if own and operation in _STEPS else own
        return found

    def at_zero(self, expression: Any) -> Reals:
        function = ca.Function("at_zero", [self.of(*ROLES)], [expression])
        return np.asarray(function(0).full().ravel())


def entries(column: Any, index: Any) -> Any:
    """Always a column, which CasADi's indexing does not give for a scalar or for no entries."""
    return column[np.asarray(index).tolist(), 0] if len(index) else type(column)(0, 1)


def caller() -> str:
    """Where the function that asks was called."""
    frame = sys._getframe(2)
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"
