"""The outcome of a solve, and the iterates on its way."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding.library import address, library, native_error, read_counters
from pyfatrop_mu._files.log_file import write_log
from pyfatrop_mu._files.result_file import METHOD, StoredResult, read_result, write_result
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.series import Series, look_up

STATUSES = (
    *("success", "acceptable", "max_iterations", "time_limit", "stopped"),
    *("infeasible", "diverged", "line_search_failed", "invalid_number", "step_failed"),
)
NOT_CHECKED = "not checked"
_WAITING, _NATIVE = ("timings", "counters"), "_native_counters"


class Timing(NamedTuple):
    seconds: float
    calls: int


class Residuals(NamedTuple):
    """The largest error in each optimality condition, in the user's units."""

    violation: float = math.nan
    stationarity: float = math.nan
    complementarity: float = math.nan


@dataclass(frozen=True, eq=False)
class Result:
    """A solution, or the last iterate of a solve that ended without one.

    `result[name]` is the value of a variable or constraint, and `result.multipliers(name)` its
    multipliers: an array with a row a stage, or a list of arrays if the stages differ in size.
    """

    status: str
    message: str
    objective: float
    log: NDArray[np.void] = field(repr=False)
    timings: Mapping[str, Timing] = field(repr=False)
    counters: Mapping[str, float] = field(repr=False)
    _values: Reals = field(repr=False)
    _multipliers: Reals = field(repr=False)
    _names: Mapping[str, Series] = field(repr=False)
    _shift_moves: tuple[Ints, Ints] = field(repr=False)
    residuals: Residuals = field(default=Residuals(), repr=False)
    kkt: str = field(default="riccati", repr=False)  # "sparse" if that solver ran at all
    kkt_reason: str = field(default="", repr=False)
    hessian: str = field(default="exact", repr=False)  # the model of it that was used
    verification: str = field(default=NOT_CHECKED, repr=False)  # against CasADi's evaluation

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """Reading the native counters would be much of a short solve, so it waits."""
            if name not in _WAITING or _NATIVE not in vars(self):
                raise AttributeError(f"'Result' object has no attribute {name!r}")
            timers, counts = read_counters(vars(self)[_NATIVE])
            timings = {name: Timing(*timer) for name, timer in timers.items()}
            vars(self).update(timings=timings, counters=counts)
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {member.name: getattr(self, member.name) for member in fields(self)}

    @property
    def success(self) -> bool:
        """Whether the status is "success" or "acceptable"."""
        return self.status in STATUSES[:2]

    @property
    def iterations(self) -> int:
        return int(self.log["iteration"][-1]) if len(self.log) else 0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._names)

    @property
    def x(self) -> Any:
        return self["x"]

    @property
    def u(self) -> Any:
        return self["u"]

    def __getitem__(self, name: str) -> Any:
        return look_up(self._names, name, "name").read(self._values)

    def multipliers(self, name: str) -> Any:
        """With CasADi's signs: positive at an upper bound. For a variable, those of its bounds.

        Args:
            name: one of `names`.
        """
        return look_up(self._names, name, "name").read(self._multipliers)

    def shifted(self) -> Result:
        """The result one stage later, as the guess for the next solve. The last stage repeats."""
        _, *moves = vars(self).get("_native_moves") or native_moves(*self._shift_moves)
        point = np.empty((2, len(self._values)))
        point[0], point[1] = self._values, self._multipliers
        if library.pfm_shift(address(point), len(self._values), *moves):
            raise native_error()
        return quick_result(vars(self) | {"_values": point[0], "_multipliers": point[1]})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a .npz file that `pyfatrop_mu.load` reads.

        Args:
            path: the file, which is replaced if it exists. No suffix is added.
        """
        save(self, path)

    def log_to_csv(self, path: str | os.PathLike[str]) -> None:
        """Writes the log, with a header line and a row for each iteration.

        Args:
            path: the file, which is replaced if it exists.
        """
        write_log(self.log, path)

    def _as_stored(self) -> StoredResult:
        return StoredResult(
            status=self.status,
            message=self.message,
            objective=self.objective,
            log=self.log,
            timings=self.timings,
            counters=self.counters,
            values=self._values,
            multipliers=self._multipliers,
            names={name: (series.index, series.sizes) for name, series in self._names.items()},
            shift_moves=self._shift_moves,
            residuals=self.residuals._asdict(),
            method={name: getattr(self, name) for name in METHOD},
        )


class Iterate:
    """The variables during a solve, or in a plan: `iterate[name]`, as on a Result."""

    def __init__(self, point: Reals, names: Mapping[str, Series]) -> None:
        self._values, self._multipliers = point
        self._names = names

    def __getitem__(self, name: str) -> Any:
        return look_up(self._names, name, "variable").read(self._values)


def iterate_of(point: Reals, description: Description) -> Iterate:
    return Iterate(point, description.variable_names)


def native_moves(to: Ints, source: Ints) -> tuple[Any, int, int, int]:
    """The arrays that must stay alive, and then the arguments of pfm_shift."""
    moves = np.array([to, source], np.int64)
    return moves, address(moves[0]), address(moves[1]), len(to)


def quick_result(given: dict[str, Any]) -> Result:
    """Takes every field, or `_native_counters` for the timings and the counters.

    A frozen class's own constructor would be much of a short solve.
    """
    result = object.__new__(Result)
    vars(result).update(given)
    return result


def point_of(holder: Result | Iterate) -> tuple[Reals, Reals]:
    """The values and the multipliers of the rows, followed by those of the variables."""
    return holder._values, holder._multipliers  # noqa: SLF001


def save(result: Result, path: str | os.PathLike[str], *, durable: bool = True) -> None:
    write_result(result._as_stored(), path, durable=durable)  # noqa: SLF001


def load(path: str | os.PathLike[str]) -> Result:
    """Reads a file that `Result.save` wrote. Raises a ValueError if it is anything else.

    Args:
        path: the file.
    """
    stored = read_result(path)
    return Result(
        status=stored.status,
        message=stored.message,
        objective=stored.objective,
        log=stored.log,
        timings={name: Timing(*timing) for name, timing in stored.timings.items()},
        counters=stored.counters,
        _values=stored.values,
        _multipliers=stored.multipliers,
        _names={name: Series(*places) for name, places in stored.names.items()},
        _shift_moves=stored.shift_moves,
        residuals=Residuals(*(stored.residuals.get(name, math.nan) for name in Residuals._fields)),
        **stored.method,
    )
