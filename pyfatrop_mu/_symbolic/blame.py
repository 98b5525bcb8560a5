"""Finds the part of a model on which we and CasADi disagree, and who is to give way."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.events import Events
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._casadi.solvers import ROOTFINDERS, SUNDIALS, read_integrator, read_rootfinder
from pyfatrop_mu._structure.sparse_nlp import Claim, SparseNlp, Verdict
from pyfatrop_mu._symbolic.foreign import Substitute
from pyfatrop_mu._symbolic.referee import AGREES, IS_INVALID_TOO, WHOLE_MODEL, Comparison, Referee

_NUDGE, _NUDGES, _ROUNDING_MARGIN = 4 * np.finfo(float).eps, 4, 16
_TIGHT = {"abstol": 1e-12, "reltol": 1e-11, "quad_err_con": True, "max_num_steps": 1_000_000}
_LEAST_STEPS = 200  # to each output, so that Sundials does not step over a pulse
_NO_ROOT = 1e-3  # a residual


class Inquiry:
    def __init__(
        self, referee: Referee, nlp: SparseNlp, claim: Claim, comparison: Comparison
    ) -> None:
        self._referee, self._nlp, self._claim, self._comparison = referee, nlp, claim, comparison
        self._rows = len(comparison.theirs) - 1
        self._order = claim.invalid_order or 0

    def verdict(self) -> Verdict:
        self._allow_for_rounding()
        ours, has_derivatives = self._measure(self._nlp)
        if has_derivatives and self._comparison.accepts(ours):
            return AGREES
        parts = list(self._nlp.evaluation.stand_ins)
        if parts and self._is_mended_by(parts):
            parts = self._fewest(parts, [])
        elif self._measure(self._referee.whole_model)[1]:
            parts = [WHOLE_MODEL]
        else:
            return IS_INVALID_TOO
        names, symptom = " and ".join(parts), self._symptom(ours)
        if excuse := self._excuse(parts, ours):
            return Verdict(
                f"CasADi differs in {names}, as {excuse}",
                f"{symptom}. The cause is CasADi's evaluation of {names}: {excuse}. "
                "The result stands",
            )
        options = self._referee.options.distrusting(parts)
        return Verdict(
            f"CasADi differed in {names}, and now evaluates that",
            f"{symptom}. The cause is our evaluation of {names}, so CasADi takes that over, which "
            "is slower, and the solve is repeated",
            options.distrusted,
            self._referee.whole_model if WHOLE_MODEL in parts else self._referee.formulate(options),
        )

    def _allow_for_rounding(self) -> None:
        """Terms may cancel, or a long chain may be chaotic. Then CasADi's own digits are unsure."""
        claim, comparison = self._claim, self._comparison
        rng, spread = np.random.default_rng(0), np.zeros(self._rows + 1)
        for _ in range(_NUDGES):
            x, p = (
                own * (1 + _NUDGE * rng.uniform(-1, 1, len(own)))
                for own in (claim.values[self._rows :], claim.parameters)
            )
            with np.errstate(invalid="ignore"):
                change = np.abs(self._referee.evaluate(x, p, self._rows)[0] - comparison.theirs)
            spread = np.fmax(spread, np.where(np.isfinite(change), change, 0))
        comparison.allowed += _ROUNDING_MARGIN * spread

    def _measure(self, nlp: SparseNlp) -> tuple[Reals, bool]:
        """Its values, and whether the derivatives in question are finite."""
        plan, rows, claim = nlp.plan, self._rows, self._claim
        given = np.zeros(plan.parameters_at + plan.parameters)
        given[: len(claim.values) - rows] = claim.values[rows:]
        places = np.r_[:rows, plan.rows]
        given[plan.weights_at + places] = self._comparison.counts
        given[plan.parameters_at :] = claim.parameters
        values, slopes, curvature = np.zeros(plan.rows + 1), np.zeros(plan.rows + 1), np.zeros(1)
        with Events(lambda _: False) as events:
            results = map(address, (values, slopes, curvature))
            events.check(
                library.pfm_functions_measure(
                    nlp.functions.handle, address(given), self._order, events.callback, *results
                )
            )
        slopes[np.flatnonzero(~self._comparison.counts)] = 0
        return values[places], bool(np.isfinite(np.r_[slopes, curvature]).all())

    def _trial(self, parts: Sequence[str], substitute: Substitute | None = None) -> SparseNlp:
        options = self._referee.options.distrusting(parts)
        quick = dataclasses.replace(options, compile=None, finds_lam_p=False, is_for_export=False)
        return self._referee.formulate(quick, substitute)

    def _is_mended_by(self, parts: Sequence[str]) -> bool:
        values, has_derivatives = self._measure(self._trial(parts))
        return has_derivatives and self._comparison.accepts(values)

    def _fewest(self, parts: list[str], others: list[str]) -> list[str]:
        """By halves. All of these mend it, together with the others."""
        if len(parts) == 1:
            return parts
        inner, outer = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        for half in (inner, outer):
            if self._is_mended_by(half + others):
                return self._fewest(half, others)
        needed = self._fewest(inner, others + outer)
        return needed + self._fewest(outer, others + needed)

    def _symptom(self, ours: Reals) -> str:
        comparison = self._comparison
        if comparison.accepts(ours):
            which = "a first" if self._order == 1 else "a second"
            return f"{which} derivative is NaN or infinite, but not in CasADi"
        row = int(comparison.excess(ours).argmax())
        name = "the objective" if row == self._rows else f"row {row} of the constraints"
        theirs = comparison.theirs[row]
        return f"{name} is {ours[row]:.9g} at the last point, but {theirs:.9g} in CasADi"

    def _excuse(self, parts: list[str], ours: Reals) -> str | None:
        """Why CasADi's values are the wrong ones, if they are."""
        comparison = self._comparison
        kinds = {part.rpartition("(")[2].rstrip(")") for part in parts}
        if not kinds <= {*SUNDIALS, *ROOTFINDERS} or comparison.accepts(ours):
            return None
        if not comparison.is_valid(comparison.theirs):
            return "it fails there"
        trial = self._trial(parts, lambda name, own: _strict(own) if name in parts else own)
        strict = self._measure(trial)[0]
        if kinds <= set(ROOTFINDERS):
            return None if comparison.is_valid(strict) else "what it gives there is no root"
        if not (comparison.is_valid(strict) and comparison.is_valid(ours)):
            return None
        with np.errstate(invalid="ignore"):
            allowed = comparison.allowed + np.abs(comparison.theirs - strict) / 2
            if (np.abs(ours - strict) > allowed).any():
                return None
        return (
            "Sundials' own tolerance is too loose, and with a tight one it comes to our values; "
            "lower the integrator's abstol and reltol, and set quad_err_con"
        )


def _strict(function: ca.Function) -> ca.Function:
    """An integrator with tight tolerances, or a rootfinder that fails rather than pass a NaN."""
    if function.class_name() in SUNDIALS:
        times = read_integrator(function).times
        longest = np.abs(np.diff(times)).max() / _LEAST_STEPS
        plugin = function.class_name().removesuffix("Interface").lower()
        options = _TIGHT | {"max_step_size": longest, "disable_internal_warnings": True}
        return ca.integrator("tight", plugin, function.oracle(), times[0], times[1:], options)
    unknown, residual, error_on_fail, _ = read_rootfinder(function)
    if not error_on_fail:
        return function
    inputs = [ca.MX.sym("a", function.sparsity_in(i)) for i in range(function.n_in())]
    outputs = function.call(inputs)
    at_root = [outputs[residual] if i == unknown else own for i, own in enumerate(inputs)]
    is_root = ca.sum1(ca.fabs(function.oracle().call(at_root)[residual])) < _NO_ROOT
    return ca.Function("strict", inputs, [own.attachAssert(is_root) for own in outputs])
