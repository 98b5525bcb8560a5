"""What a model has been told: its symbols, equations, constraints and costs."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals
from pyfatrop_mu._symbolic.graphs import nonzeros, operation_codes
from pyfatrop_mu._symbolic.outline import outline

# Every symbol has a role. A signal has a value at each time; the others have one for the horizon.
SIGNALS = ("state", "der", "next", "control", "rate", "algebraic", "schedule", "time")
ENDS = tuple(f"{end}_{role}" for end in ("first", "last") for role in ("state", "control"))
GIVEN = ("parameter", "first_schedule", "last_schedule", "final_time")
ROLES = (*SIGNALS, *ENDS, *GIVEN, "variable", "integral")

_UNUSED, _SMOOTH, _JUMPS = range(3)
# The operands in which an operation jumps.
_STEPS = {
    **dict.fromkeys(operation_codes("SIGN FLOOR CEIL NOT IF_ELSE_ZERO"), (0,)),
    **dict.fromkeys(operation_codes("LT LE EQ NE AND OR FMOD REMAINDER"), (0, 1)),
    ca.OP_COPYSIGN: (1,),
}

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
    weights: Reals | None = None  # if some rows are soft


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

    def rows_with_slope(self, expression: Any, *roles: str) -> Mask:
        """Rows that may have a derivative by these roles. Others may still use them as an index."""
        symbols = self.of(*roles)
        if not symbols.numel() or not expression.numel():
            return np.zeros(expression.numel(), bool)
        return np.array(ca.which_depends(expression, symbols, 1, True), bool)

    def rows_using(self, expression: Any, *roles: str) -> Mask:
        """All other rows are proved not to change with these roles."""
        point, rows = self._outline(expression)
        return self.rows_with_slope(expression, *roles) | _depends(rows, point, roles)

    def entries_used(self, expression: Any, role: str) -> Mask:
        point, rows = self._outline(expression)
        return _depends(rows, point, (role,), by_row=False)

    def slopes_using(self, expression: Any, by: str, *roles: str) -> Mask:
        """The entries of a Jacobian that may change with these roles, in rows without jumps."""
        point, rows = self._outline(expression)
        slopes = ca.densify(ca.vec(ca.jacobian(expression, self.of(by))))
        outlined = ca.densify(ca.vec(ca.jacobian(rows, point[by])))
        varies = self.rows_with_slope(slopes, *roles) | _depends(outlined, point, roles)
        return varies.reshape(expression.numel(), -1, order="F")

    def _outline(self, expression: Any) -> tuple[Point, ca.SX]:
        """SX symbols for the roles, and rows that show all that the expression depends on."""
        function = outline(ca.Function("rows", [self.of(role) for role in ROLES], [expression]))
        symbols = function.sx_in()
        return dict(zip(ROLES, symbols, strict=False)), ca.densify(function.call(symbols)[0])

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
        varies = self.slopes_using(expression, role, *ROLES)[row, col]
        has_jump = self.rows_with_jumps(expression, role)[row]
        lone = np.flatnonzero((np.bincount(row)[row] == 1) & ~varies & ~has_jump)
        numbers = self.at_zero(entries(nonzeros(jacobian), lone))
        usable = np.isfinite(numbers) & (numbers != 0)
        return row[lone[usable]], col[lone[usable]], numbers[usable]

    def rows_with_jumps(self, expression: Any, role: str) -> Mask:
        """Rows that use the role in a way that no derivative shows, as floor() or an index do."""
        point, rows = self._outline(expression)
        function = ca.Function("rows", [point[role]], [rows], {"allow_free": True})
        level, found = [_UNUSED] * function.sz_w(), np.zeros(expression.numel(), bool)
        for i in range(function.n_instructions()):
            operation, read = function.instruction_id(i), function.instruction_input(i)
            if operation == ca.OP_INPUT:
                own = _SMOOTH
            elif any(level[read[operand]] for operand in _STEPS.get(operation, ())):
                own = _JUMPS
            else:
                own = max((level[register] for register in read), default=_UNUSED)
            for written in function.instruction_output(i)[-1:]:
                if operation == ca.OP_OUTPUT:
                    found[written] = own == _JUMPS
                else:
                    level[written] = own
        return found

    def at_zero(self, expression: Any) -> Reals:
        function = ca.Function("at_zero", [self.of(*ROLES)], [expression])
        return np.asarray(function(0).full().ravel())


def _depends(rows: ca.SX, point: Point, roles: tuple[str, ...], *, by_row: bool = True) -> Mask:
    """On an SX graph without calls, CasADi's test misses nothing."""
    symbols = ca.vertcat(*(point[role] for role in roles))
    if not symbols.numel() or not rows.numel():
        return np.zeros((rows if by_row else symbols).numel(), bool)
    return np.array(ca.which_depends(rows, symbols, 1, by_row), bool)


def entries(column: Any, index: Any) -> Any:
    """Always a column, which CasADi's indexing does not give for a scalar or for no entries."""
    return column[np.asarray(index).tolist(), 0] if len(index) else type(column)(0, 1)


def caller() -> str:
    """Where the function that asks was called."""
    frame = sys._getframe(2)  # noqa: SLF001
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"
