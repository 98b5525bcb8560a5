"""A stand-in for casadi.nlpsol(name, "fatrop", nlp, opts)."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._modelling.arguments import (
    ARGUMENTS,
    MatrixSeries,
    check_argument_names,
    split_calls,
)
from pyfatrop_mu._modelling.nlp import Nlp, reader_of, with_arguments
from pyfatrop_mu._modelling.plugin_options import make_engine
from pyfatrop_mu._modelling.plugin_stats import plugin_stats, timing_table
from pyfatrop_mu._solver.base import SolverBase
from pyfatrop_mu._solver.engine import Run
from pyfatrop_mu._solver.options import GROUPS, as_flag, as_seconds, unknown_name
from pyfatrop_mu._solver.problem import casadi_patterns_of, description_of
from pyfatrop_mu._solver.real_time import BUDGET
from pyfatrop_mu._solver.result import Iterate, Result
from pyfatrop_mu._solver.sensitivity import Names, Quantity, moved
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._solver.solver import as_hook

_OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
_CHANGEABLE = ("p", "lbx", "ubx", "lbg", "ubg")


def nlpsol(name: str, nlp: Any, opts: Any = None, *more: Any) -> NlpSolver:
    """In place of `casadi.nlpsol`, for numbers. It finds the stages itself.

    Args:
        name: the solver's name, for messages.
        nlp: the dict with x, f, g and p.
        opts: our options, or those of CasADi's Fatrop or Ipopt plugin.
        *more: lets the plugin's name stay in the call, as in nlpsol(name, "fatrop", nlp, opts).
    """
    if isinstance(nlp, str) and len(more) < 2:
        if nlp not in GROUPS:
            raise ValueError(
                f"expected the solver 'fatrop' or 'ipopt', got {nlp!r}; leave the name out"
            )
        plugin, nlp, opts = nlp, opts, more[0] if more else None
        if plugin == "ipopt" and isinstance(opts, Mapping | None):
            opts = {"ipopt": {}, **(opts or {})}
    elif more:
        raise TypeError("nlpsol takes (name, nlp, opts)")
    has_p = "p" in nlp if isinstance(nlp, Mapping) else True
    return NlpSolver(name, Nlp(nlp), {} if opts is None else opts, has_p)


class NlpSolver(SolverBase):
    """Called like the function that casadi.nlpsol returns, with numbers."""

    def __init__(
        self, name: str, problem: Nlp, opts: Mapping[str, Any], has_p: bool = True
    ) -> None:
        self._name, self._problem, self._has_p = name, problem, has_p
        self._plugin, self._engine = make_engine(problem, opts)
        # A pickle and a batch's hash read these later, when the caller may have changed them.
        self._opts = {key: dict(value) if key in GROUPS else value for key, value in opts.items()}
        self._reader = reader_of(problem)
        self._last: Run | None = None
        self._last_arguments: Mapping[str, Any] = {}
        self._warnings: set[str] = set()
        self._check_for_stages()
        if not self._engine.nlp.evaluation.is_native:
            for option in self._plugin.asked_for_speed:
                self._warn_once(
                    f"CasADi evaluates this model, so the option {option!r} has no effect"
                )

    def __reduce__(self) -> tuple[Any, ...]:
        return NlpSolver, (self._name, self._problem, self._opts, self._has_p)

    def _warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            warnings.warn(message, stacklevel=4)

    def _check_for_stages(self) -> None:
        """Fails now if there are none. The real ones depend on each call's bounds."""
        engine, is_equality = self._engine, self._plugin.equality
        variables, rows, _ = engine.description.sizes
        if engine.options.needs_stages and variables > engine.options.max_stage_size:
            lower = np.r_[np.zeros(rows), np.full(variables, -np.inf)]
            upper = np.r_[np.zeros(rows) if is_equality is None else ~is_equality, -lower[rows:]]
            engine.set_up(np.array([lower, upper]), only_arranges=True)

    def __call__(
        self,
        *positional: Any,
        warm_start: bool | None = None,
        max_wall_time: float | None = None,
        callback: Callable[[np.void, Iterate], object] | None = None,
        **arguments: Any,
    ) -> Any:
        """Solves, and returns a dict of DM.

        Args:
            *positional: all eight arguments in CasADi's order. The result is then a tuple.
            warm_start: whether to use lam_x0 and lam_g0.
            max_wall_time, callback: as for `Solver.solve`.
            **arguments: x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0.
        """
        if positional:
            if arguments or len(positional) != len(ARGUMENTS):
                raise TypeError(f"give the arguments by name, or all of {ARGUMENTS} in order")
            arguments = dict(zip(ARGUMENTS, positional, strict=True))
        check_argument_names(arguments)
        solutions = []
        for call in split_calls(arguments, self._reader.shapes):
            result = (run := self._solve(call, warm_start, max_wall_time, callback)).result
            if self._plugin.print_time:
                print(timing_table(self._name, result))
            if self._plugin.error_on_fail and not result.success:
                raise RuntimeError(f"{self._name} failed with {result.status}: {result.message}")
            solutions.append(self._outputs(run))
        outputs = solutions[0]
        if len(solutions) > 1:
            outputs = {
                name: ca.horzcat(*(solution[name] for solution in solutions)) for name in _OUTPUTS
            }
        return tuple(outputs.values()) if positional else outputs

    def _solve(
        self,
        arguments: Mapping[str, Any],
        warm_start: bool | None = None,
        max_wall_time: float | None = None,
        callback: Callable[[np.void, Iterate], object] | None = None,
    ) -> Run:
        check_argument_names(arguments)
        reader, engine, given = self._reader, self._engine, arguments.get
        options, rows = engine.options, engine.description.rows
        bounds, parameters = reader.bounds(arguments), reader.parameters(arguments).copy()
        point = np.zeros(bounds.shape)
        for name, place in (
            ("x0", point[0, rows:]),
            ("lam_x0", point[1, rows:]),
            ("lam_g0", point[1, :rows]),
        ):
            if name in arguments:
                place[:] = reader.finite(arguments, name)
        if warm_start is None and not self._plugin.sets_warm_start and point[1].any():
            self._warn_once("lam_x0 and lam_g0 have no effect unless warm_start is True")
        if self._plugin.warn_initial_bounds:
            if ((point[0] < bounds[0]) | (point[0] > bounds[1]))[rows:].any():
                self._warn_once("x0 is not within lbx and ubx")
        seconds = options.max_wall_time if max_wall_time is None else as_seconds(max_wall_time)
        warm = options.warm_start if warm_start is None else as_flag("warm_start", warm_start)
        self._last = engine.solve(
            point,
            bounds,
            parameters,
            warm_start=warm and (given("lam_g0") is not None or given("lam_x0") is not None),
            max_wall_time=seconds,
            hook=as_hook(callback or self._plugin.callback, engine.description),
            is_clocked=True,
            keeps_failure=not self._plugin.error_on_fail,
        )
        self._last_arguments = arguments
        return self._last

    def prepare(
        self, *, iterations: int = BUDGET, shift: bool | None = None, **arguments: Any
    ) -> None:
        """The first half of a real-time iteration.

        Args:
            iterations, shift: as for `Solver.prepare`.
            **arguments: p, lbx, ubx, lbg and ubg. They stay as they last were unless they are
                given.
        """
        for name in arguments.keys() - _CHANGEABLE:
            raise unknown_name("argument", name, _CHANGEABLE)

        def changes(in_force: Callable[[str], Reals]) -> tuple[Reals | None, Reals | None]:
            reader, has_bounds = self._reader, arguments.keys() - {"p"}
            return (
                reader.changed_bounds(arguments, in_force("bounds")) if has_bounds else None,
                None if arguments.get("p") is None else reader.parameters(arguments).copy(),
            )

        self._real_time.prepare(lambda: self._solve(arguments), changes, iterations, shift)

    def export(
        self, folder: str | os.PathLike[str], *, name: str | None = None, **arguments: Any
    ) -> Path:
        """As `Solver.export`. `casadi.external(name, library)` is then called like this solver.

        Args:
            folder: where to write it.
            name: of the library. By default it is this solver's own.
            **arguments: those of a call, by default the last one. The bounds say which rows are
                equalities.
        """
        from pyfatrop_mu._export.export import export
        from pyfatrop_mu._export.names import usable_library_name

        if not arguments and self._last is None and self._engine.description.rows:
            raise ValueError(
                "an export must know which rows are equalities; pass lbg=, ubg= and the other "
                "arguments of a call, or call the solver first"
            )
        called = as_called(self, arguments or None)
        patterns = casadi_patterns_of(called) or {}
        return export(
            self._engine,
            description_of(called),
            folder,
            usable_library_name(self._name) if name is None else name,
            patterns if self._has_p else patterns | {"p": [0, 0, 1]},
            follows_last_solve=not arguments,
            raises_on_failure=self._plugin.error_on_fail,
        )

    def _outputs(self, run: Run) -> dict[str, ca.DM]:
        rows, shapes = self._engine.description.rows, self._reader.shapes
        result, both = run.result, run.point
        x, lam_x = (_like(part[rows:], shapes["x"]) for part in both)
        g, lam_g = (_like(part[:rows], shapes["g"]) for part in both)
        found = run.parameter_multipliers
        if found is None or not np.isfinite(result.objective):
            found = np.zeros(len(run.parameters))
        elif np.isnan(found).any() and result.status != "time_limit":
            self._warn_once(
                "lam_p could not be evaluated, so it has NaN; calc_lam_p=False skips it"
            )
        lam_p = _dm(found)
        outputs = x, ca.DM(result.objective), g, lam_x, lam_g, self._like_parameters(lam_p)
        return dict(zip(_OUTPUTS, outputs, strict=True))

    def _like_parameters(self, column: ca.DM) -> ca.DM:
        shape = self._reader.shapes["p"] if self._has_p else (0, 0)
        if sparse := self._reader.sparse_parameters:
            return ca.DM(ca.Sparsity.nonzeros(*shape, sparse.entries.tolist()), column)
        return column if shape[1] == 1 else ca.reshape(column, *shape)

    def _require_last(self) -> Run:
        if self._last is None:
            raise RuntimeError("the solver has not been called yet")
        return self._last

    def stats(self) -> dict[str, Any]:
        """CasADi's statistics of the last call, with `status` and `message`."""
        return plugin_stats(self._require_last(), self._plugin)

    def result(self) -> Result:
        """The last call's result, with its log and timings."""
        return self._require_last().result

    def shifted(self) -> dict[str, Reals]:
        """x0, lam_x0 and lam_g0 for the next call: the last solution, one stage later."""
        result = self.result().shifted()
        return {
            "x0": result.x,
            "lam_x0": result.multipliers("x"),
            "lam_g0": result.multipliers("g"),
        }

    @cached_property
    def _names(self) -> Names:
        description, differentiator = self._engine.description, self._differentiator
        p = self._reader.sparse_parameters or MatrixSeries(
            np.arange(differentiator.parameters), matrix_shape=self._reader.shapes["p"]
        )
        inputs = {"p": Quantity(p)}
        outputs = {
            "f": Quantity(Series(np.array([differentiator.inputs])), is_scalar=True),
            "lam_p": moved(p, 2 * differentiator.places),
        }
        for name, series in description.names.items():
            inputs |= {
                f"lb{name}": moved(series, differentiator.parameters),
                f"ub{name}": moved(series, differentiator.parameters + differentiator.places),
            }
            outputs |= {name: Quantity(series), f"lam_{name}": moved(series, differentiator.places)}
        return Names(inputs, outputs)

    def name(self) -> str:
        return self._name


def solve_for_result(solver: NlpSolver, arguments: Mapping[str, Any], **controls: Any) -> Result:
    """A call that neither prints, nor raises on a failure, nor builds CasADi's outputs."""
    return solver._solve(arguments, **controls).result  # noqa: SLF001


def as_called(solver: NlpSolver, arguments: Mapping[str, Any] | None) -> Nlp:
    """Its NLP with these arguments, or else with those of its last call."""
    nlp, last = solver._problem, solver._last_arguments  # noqa: SLF001
    return with_arguments(nlp, last if arguments is None else arguments)


def _dm(vector: Reals) -> ca.DM:
    # From a list is the quickest way in.
    return ca.DM(vector.tolist()) if vector.size else ca.DM(0, 1)


def _like(vector: Reals, shape: tuple[int, int]) -> ca.DM:
    """A row stays a row. A matrix, which CasADi refuses, comes back as a column."""
    return _dm(vector).T if shape[0] == 1 < shape[1] else _dm(vector)
