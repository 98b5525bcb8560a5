"""Holds the end of a solve against CasADi's own evaluation of the model that the user wrote."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import FAILS_TOO, FREE, Claim, SparseNlp, Verdict, kinds_of
from pyfatrop_mu._symbolic.block import Block
from pyfatrop_mu._symbolic.foreign import Substitute
from pyfatrop_mu._symbolic.splines import with_safe_splines

WHOLE_MODEL = "the whole model"
AGREES = Verdict("f and g at the final point agree with CasADi's")
IS_INVALID_TOO = Verdict("CasADi finds an invalid number there too")
# Of a value, or of 1 if that is more. An integrator's error adds up over its steps.
_TIGHTEST, _LOOSEST, _STEPS_WORTH = 1e-6, 1e-4, 100


class Formulator(Protocol):
    def __call__(self, options: Options, substitute: Substitute | None = None) -> SparseNlp: ...


class Comparison:
    """Of the rows and then the objective, at one point."""

    def __init__(self, claim: Claim, theirs: Reals, tolerance: float) -> None:
        rows = len(theirs) - 1
        self.theirs, self.counts = (
            theirs,
            np.append(kinds_of(*claim.bounds[:, :rows]) != FREE, True),
        )
        self.allowed = tolerance * np.maximum(np.abs(theirs), 1)

    def is_valid(self, values: Reals) -> bool:
        return bool(np.isfinite(values[self.counts]).all())

    def excess(self, ours: Reals) -> Reals:
        """Above 1 where they disagree. A failure leaves nothing else to compare."""
        is_valid = self.is_valid(ours), self.is_valid(self.theirs)
        if not any(is_valid):
            return np.zeros(len(ours))
        with np.errstate(invalid="ignore"):
            ratios = np.abs(ours - self.theirs) / self.allowed
        matters = np.isfinite(self.theirs) | self.counts
        return np.where(matters, np.where(np.isnan(ratios), np.inf, ratios), 0)

    def accepts(self, ours: Reals) -> bool:
        return bool(self.excess(ours).max() <= 1)


class Referee:
    def __init__(self, blocks: Sequence[Block], options: Options, formulate: Formulator) -> None:
        self._blocks, self.options, self.formulate = blocks, options, formulate

    def __call__(self, nlp: SparseNlp, claim: Claim) -> Verdict:
        rows = nlp.plan.rows - nlp.evaluation.lifted
        tolerance = max(_TIGHTEST, _STEPS_WORTH * nlp.evaluation.loosest_tolerance)
        tolerance = min(tolerance, self.options.native.get("constr_viol_tol", _LOOSEST))
        x, order = claim.values[rows:], claim.invalid_order
        theirs, failure = self.evaluate(x, claim.parameters, rows)
        comparison = Comparison(claim, theirs, tolerance)
        if order is None and comparison.accepts(np.append(claim.values[:rows], claim.objective)):
            return AGREES
        if order is not None and not (
            comparison.is_valid(comparison.theirs) and self._has_derivatives(x, claim, order)
        ):
            return Verdict(f"{FAILS_TOO}: {failure}") if failure else IS_INVALID_TOO
        from pyfatrop_mu._symbolic.blame import Inquiry  # few solves come to this

        return Inquiry(self, nlp, claim, comparison).verdict()

    def evaluate(self, x: Reals, p: Reals, rows: int) -> tuple[Reals, str]:
        """The rows and then the objective; or NaN, and CasADi's words for its failure."""
        total = np.zeros(rows + 1)
        for block in self._blocks:
            if isinstance(found := _call(block.function, block, x, p), str):
                return total + np.nan, found
            with np.errstate(invalid="ignore"):
                np.add.at(total, block.rows, found.T)
        return total, ""

    def _has_derivatives(self, x: Reals, claim: Claim, order: int) -> bool:
        """One direction shows any NaN. CasADi may find a Jacobian in either mode."""
        for block, modes in zip(self._blocks, self._directional if order else (), strict=False):
            found = (_call(own, block, x, claim.parameters) for own in modes[order - 1])
            if not any(not isinstance(own, str) and np.isfinite(own).all() for own in found):
                return False
        return True

    @cached_property
    def _directional(self) -> list[tuple[list[ca.Function], list[ca.Function]]]:
        """For each block, its first and its second derivatives in the ways that it has them."""
        return [_directional_derivatives(block.function) for block in self._blocks]

    @cached_property
    def whole_model(self) -> SparseNlp:
        """Kept, as a control loop may meet the same invalid number again and again."""
        return self.formulate(self.options.distrusting([WHOLE_MODEL]))


def _call(function: ca.Function, block: Block, x: Reals, p: Reals) -> Reals | str:
    """A column for each use, or why that failed."""
    uses = len(block.rows)
    given = x[block.variables], p[block.parameters]
    try:
        mapped = function.map(uses) if uses > 1 else function
        return np.asarray(mapped.call([own.T if own.size else ca.DM() for own in given])[0].full())
    except RuntimeError as error:
        pass_on_interrupt(error)
        return re.sub(r"^\S+:\d+: ", "", str(error).strip().rpartition("\n")[2]) or "it failed"


def _directional_derivatives(function: ca.Function) -> tuple[list[ca.Function], list[ca.Function]]:
    x, p = (ca.MX.sym("a", function.sparsity_in(i)) for i in range(2))
    outputs, ones = with_safe_splines(function).call([x, p])[0], ca.DM.ones(x.shape)
    first: list[ca.Function] = []
    second: list[ca.Function] = []
    for made, derivative in (
        (first, lambda: ca.gradient(ca.sum1(outputs), x)),
        (first, lambda: ca.jtimes(outputs, x, ones)),
        (second, lambda: ca.jtimes(ca.gradient(ca.sum1(outputs), x), x, ones)),
    ):
        try:
            made.append(ca.Function("directional", [x, p], [derivative()]))
        except RuntimeError as error:  # some function lacks that mode
            pass_on_interrupt(error)
    return first, second
