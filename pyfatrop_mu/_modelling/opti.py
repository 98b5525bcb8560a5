"""Solves a casadi.Opti, or the one behind a rockit model, without CasADi's own call of a solver."""

from __future__ import annotations

import sys
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals, join
from pyfatrop_mu._modelling.nlp import Nlp
from pyfatrop_mu._modelling.nlpsol import NlpSolver
from pyfatrop_mu._modelling.opti_settings import (
    leave_solved,
    opti_callback,
    shared,
    warn_of_solver_options,
)
from pyfatrop_mu._modelling.plugin_options import IterationCallback, read_pace
from pyfatrop_mu._solver.options import as_flag
from pyfatrop_mu._solver.result import Result

_PER_CALL = ("warm_start", "max_wall_time")


class _Snapshot:
    """A private copy of an Opti. Its NLP is in the scaled variables and rows, as in CasADi."""

    def __init__(self, opti: ca.Opti) -> None:
        self.copy = copy = opti.advanced
        copy.bake()
        self.x_scale, self.x_offset, self.g_scale = (
            _flat([own])
            for own in (copy.x_linear_scale, copy.x_linear_scale_offset, copy.g_linear_scale)
        )
        self.f_scale = float(copy.f_linear_scale)
        self.nodes = [copy.objective(), *copy.constraints()]
        for symbol in copy.active_symvar(ca.OPTI_VAR):
            if copy.get_meta(symbol).domain != ca.OPTI_DOMAIN_REAL:
                raise ValueError(f"integer variables are not supported: {copy.describe(symbol)}")

    def fingerprint(self) -> tuple[Any, ...]:
        """Nodes are told apart by their address, so `nodes` must live as long as this is used."""
        scales = np.r_[self.x_scale, self.x_offset, self.g_scale, self.f_scale]
        return tuple(map(hash, self.nodes)), scales.tobytes()

    def functions(self) -> dict[str, ca.MX]:
        copy = self.copy
        for constraint in self.nodes[1:]:
            kind = copy.get_meta_con(constraint).type
            if kind == ca.OPTI_UNKNOWN:
                raise ValueError(
                    f"constraint type unknown: expected ==, <= or >=, got {constraint!s:.120}; "
                    "give each comparison to subject_to on its own"
                )
            if kind == ca.OPTI_PSD:
                raise ValueError(
                    f"matrix inequalities are not supported, got {constraint!s:.120}; use "
                    "casadi.vec on both sides to compare entry by entry"
                )
        x, p, f, g = copy.x, copy.p, copy.f, copy.g
        if (self.x_scale != 1).any() or self.x_offset.any():
            unscaled = ca.Function("unscaled", [x, p], [f, g])
            x = ca.MX.sym("x", copy.nx)
            f, g = unscaled.call([x * self.x_scale + self.x_offset, p], True, False)
        g = g / self.g_scale if (self.g_scale != 1).any() else g
        return {"x": x, "p": p, "f": f / self.f_scale, "g": g}

    def bounds_function(self) -> ca.Function:
        return ca.Function("bounds", [self.copy.p], [self.copy.lbg, self.copy.ubg])

    def arguments(self, bounds: ca.Function) -> dict[str, Reals]:
        copy = self.copy
        values = copy.active_values(ca.OPTI_PAR)
        parameters = _flat(values)
        if np.isnan(parameters).any():
            unset = next(i for i, value in enumerate(values) if np.isnan(value.full()).any())
            symbol = copy.active_symvar(ca.OPTI_PAR)[unset]
            raise ValueError(f"call opti.set_value first for the {copy.describe(symbol).strip()}")
        given = ca.DM(bounds.sparsity_in(0), parameters.tolist())
        lower, upper = (_flat([side]) / self.g_scale for side in bounds(given))
        guess = (_flat(copy.active_values(ca.OPTI_VAR)) - self.x_offset) / self.x_scale
        return {"x0": guess, "p": parameters, "lbg": lower, "ubg": upper}

    def multipliers(self) -> Reals:
        return _flat(self.copy.active_values(ca.OPTI_DUAL_G)) * self.g_scale / self.f_scale


def _flat(matrices: list[ca.DM]) -> Reals:
    return join([matrix.nonzeros() for matrix in matrices], np.float64)


@dataclass(frozen=True)
class _Kept:
    """Must not refer to its Opti, or that would never be freed."""

    key: tuple[Any, ...]
    nodes: list[ca.MX]
    solver: NlpSolver
    bounds: ca.Function


_kept: weakref.WeakKeyDictionary[Any, _Kept] = weakref.WeakKeyDictionary()


class OptiSolution:
    """Like casadi.OptiSol. `result` is in the scaled variables, if the Opti has scales."""

    def __init__(self, solved: Any, rockit_ocp: Any, result: Result, stats: dict[str, Any]) -> None:
        self._solved, self._rockit_ocp = solved, rockit_ocp
        self.result, self._stats = result, stats

    def value(self, expression: Any) -> Any:
        """A float or an array. A variable that the problem does not use keeps its initial value."""
        solved = self._solved
        if isinstance(expression, ca.SX):
            raise TypeError("expected an MX expression in the Opti's symbols, got SX")
        expression = ca.MX(expression)
        if self._rockit_ocp is not None:
            expression = self._rockit_ocp.value(expression)
        active = set(map(hash, solved.active_symvar(ca.OPTI_VAR)))
        unused = [
            symbol
            for symbol in solved.symvar(expression, ca.OPTI_VAR)
            if hash(symbol) not in active
        ]
        if unused:
            initial = solved.initial()
            guesses = [ca.reshape(ca.MX(solved.value(s, initial)), s.shape) for s in unused]
            expression = ca.substitute([expression], unused, guesses)[0]
        return solved.value(expression)

    def __getattr__(self, name: str) -> Any:
        """The rest of a casadi.OptiSol, or of a rockit solution."""
        if name in ("value_variables", "value_parameters"):
            return getattr(self._solved, name)
        if name == "opti":
            return self._solved
        if name.startswith("_") or self._rockit_ocp is None:
            raise AttributeError(f"'OptiSolution' object has no attribute {name!r}")
        plain = OptiSolution(self._solved, None, self.result, self._stats)
        stage = self._rockit_ocp._transcribed  # noqa: SLF001
        wrapped = sys.modules["rockit.direct_method"].OptiSolWrapper(stage._method.opti, plain)  # noqa: SLF001
        return getattr(sys.modules["rockit.solution"].OcpSolution(wrapped, stage), name)

    def stats(self) -> dict[str, Any]:
        """CasADi's statistics, with `status` and `message`."""
        return dict(self._stats)


def solve_opti(opti: Any, opts: Mapping[str, Any] | None = None) -> OptiSolution:
    """In place of `opti.solve()`.

    Like that, it raises a RuntimeError if the solve fails, unless `error_on_fail` is False. The
    solver is built again only when the problem or the options have changed.

    Args:
        opti: a casadi.Opti or a rockit.Ocp.
        opts: as for `nlpsol`.
    """
    if not isinstance(opts, Mapping | None):
        raise TypeError(f"opts must be a dict, got {opts!r:.80}")
    opts = {"calc_lam_p": False, **(opts or {})}
    must_succeed = as_flag("error_on_fail", opts.pop("error_on_fail", True))
    per_call = {name: opts.pop(name) for name in _PER_CALL if name in opts}
    callback = opts.get("iteration_callback")
    if not isinstance(callback, ca.Function):
        opts.pop("iteration_callback", None)
    opti, rockit_ocp = _unwrap(opti)
    snapshot = _Snapshot(opti)
    key = snapshot.fingerprint(), _frozen(opts)
    kept = _kept.pop(opti, None)
    if kept is None or kept.key != key:
        solver = NlpSolver("opti", Nlp(snapshot.functions()), opts)
        if kept is None:
            warn_of_solver_options(opti, rockit_ocp)
        shared(opti).mark_problem_dirty(True)  # new scales do not, and it must have ours
        kept = _Kept(key, snapshot.nodes, solver, snapshot.bounds_function())
    try:
        arguments: dict[str, Any] = snapshot.arguments(kept.bounds)
        if (multipliers := snapshot.multipliers()).any():
            arguments["lam_g0"] = multipliers
        pace, own_callback = read_pace(opts), opti_callback(opti)
        per_call["callback"] = _both(pace.applied_to(own_callback), pace.applied_to(callback))
        outputs = kept.solver(**arguments, **per_call)
        result, stats = kept.solver.result(), kept.solver.stats()
        snapshot.copy.res(outputs)
        leave_solved(opti, outputs, stats)
        if must_succeed and not result.success:
            raise RuntimeError(f"opti failed with {result.status}: {result.message}")
        return OptiSolution(snapshot.copy, rockit_ocp, result, stats)
    finally:
        if "iteration_callback" not in opts:  # a casadi.Callback may refer to the Opti
            _kept[opti] = kept


def _both(
    first: IterationCallback | None, second: IterationCallback | None
) -> IterationCallback | None:
    if first is None or second is None:
        return first or second
    return lambda row, iterate: first(row, iterate) or second(row, iterate)


def opti_as_nlp(opti: Any) -> Nlp:
    """With the current guess, parameters and bounds of a casadi.Opti or a rockit.Ocp."""
    snapshot = _Snapshot(_unwrap(opti)[0])
    return Nlp(snapshot.functions(), **snapshot.arguments(snapshot.bounds_function()))


def is_opti(problem: Any) -> bool:
    """Whether it is a casadi.Opti or a rockit.Ocp."""
    return isinstance(problem, ca.Opti) or any(
        (base.__module__, base.__name__) == ("rockit.ocp", "Ocp") for base in type(problem).__mro__
    )


def _unwrap(problem: Any) -> tuple[ca.Opti, Any]:
    if not is_opti(problem):
        raise TypeError(f"expected a casadi.Opti or a rockit.Ocp, got {type(problem).__name__}")
    if isinstance(problem, ca.Opti):
        return problem, None
    # rockit has no public way to its Opti.
    return problem._transcribed._method.opti, problem  # noqa: SLF001


def _frozen(value: Any) -> Any:
    """A copy of an option that compares with ==."""
    if isinstance(value, Mapping):
        return {name: _frozen(own) for name, own in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist()
    return [_frozen(own) for own in value] if isinstance(value, list | tuple) else value
