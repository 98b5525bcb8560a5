"""When a solve is checked against the user's own model, and what follows for the solver."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._solver.result import NOT_CHECKED
from pyfatrop_mu._structure.sparse_nlp import Claim, SparseNlp

_CUT_SHORT = native.TIME_LIMIT, native.STOPPED
_INVALID_ORDER = {native.INVALID_JACOBIAN: 1, native.INVALID_HESSIAN: 2}
_PACKAGE = Path(__file__).parent.parent


class Verifier:
    """One serves all the engines of a solver. They solve `nlp`, which a check may replace."""

    def __init__(self, nlp: SparseNlp, options: Options) -> None:
        self.nlp, self.distrusted, self._when = nlp, options.distrusted, options.verify
        self.is_on = self.is_due = self._when != "never" and nlp.referee is not None
        self._told: set[str] = set()

    def check(
        self, nlp: SparseNlp, solve: native.Solve, values: Reals, bounds: Reals, parameters: Reals
    ) -> str:
        """Says what was found. If that replaces the NLP, the solve must be repeated."""
        if solve.status in _CUT_SHORT or nlp.referee is None:  # there is no time for it
            return NOT_CHECKED
        order = (
            _INVALID_ORDER.get(solve.cause, 0) if solve.status == native.INVALID_NUMBER else None
        )
        with SET_UP_LOCK:
            if nlp is not self.nlp:  # another thread was quicker
                return NOT_CHECKED
            verdict = nlp.referee(nlp, Claim(values, solve.objective, bounds, parameters, order))
            if verdict.nlp is not None:
                self.nlp, self.distrusted = verdict.nlp, verdict.distrusted
                self.is_on = self.is_due = verdict.nlp.referee is not None
            elif order is None:
                self.is_due = self._when == "always"
            if verdict.warning and verdict.finding not in self._told:
                self._told.add(verdict.finding)
                warnings.warn(verdict.warning, RuntimeWarning, stacklevel=_depth_of_user())
        return verdict.finding


def joined(before: str, finding: str) -> str:
    """The findings of a solve and of its repetition."""
    if NOT_CHECKED in (before, finding):
        return finding if before == NOT_CHECKED else before
    return f"{before}; {finding}"


def _depth_of_user() -> int:
    frame, depth = inspect.currentframe(), 0
    while frame and (
        (path := Path(frame.f_code.co_filename)).is_relative_to(_PACKAGE)
        or path.name == "casadi.py"
    ):
        frame, depth = frame.f_back, depth + 1
    return depth
