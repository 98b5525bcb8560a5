"""Derivatives of an engine's solutions, on flat vectors; see pfm_derivative."""

from __future__ import annotations

import dataclasses
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.description import Method
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._solver.engine import Engine, Run
from pyfatrop_mu._solver.first_stage import require_sure
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.outcome import name_place
from pyfatrop_mu._solver.progress import showing_progress
from pyfatrop_mu._structure.sparse_nlp import SparseNlp

_FLAWS = {
    native.WEAKLY_ACTIVE: "the bound of {} is only just active, so the solution has a kink here. "
    "These derivatives lie between those of its two sides; smoothing rounds the kink off",
    native.LOOSE: "the cost is so flat along {} that the barrier still holds it off the solution, "
    "so these derivatives are rough; lower the tolerance, or scale the cost up",
    native.NOT_UNIQUE: "the solution or its multipliers are not unique, as when a variable is "
    "unused or a row is repeated. These derivatives hold for whatever is determined",
    native.INCONSISTENT: "the solution has no derivative in this direction: the active constraints "
    "are dependent and cannot all follow it, or what is asked for is not determined",
    native.NO_MINIMUM: "the point is not a minimum with finite second derivatives, so it has no "
    "derivatives",
    native.NO_SOLUTION: "the point does not solve the problem, so it has no derivatives",
}
_GAIN_NEEDS = "the feedback gain needs"


class Derived(NamedTuple):
    rows: Reals  # one for each direction
    flaw: int
    culprit: int


class Differentiator:
    """Derivatives need our own KKT solvers and the exact Hessian, whatever found the solution."""

    def __init__(self, engine: Engine) -> None:
        self._given = engine
        variables, rows, self.parameters = engine.description.sizes
        self.places = variables + rows
        self.inputs = self.parameters + 2 * self.places
        self.outputs = self.inputs + 1
        self._nlp = engine.nlp
        # An arrangement, and its gain's shape.
        self._first: tuple[object, tuple[int, ...]] = None, ()

    def _engine_with(self, nlp: SparseNlp | None, *, expand: bool) -> Engine:
        given = self._given
        method = Method() if given.options.method.uses_fatrop else given.options.method
        options = dataclasses.replace(
            given.options,
            method=method,
            hessian="exact",
            expand=expand,
            finds_lam_p=False,
            verify="never",
        )
        return Engine(given.problem, options, nlp)

    def _follow_engine(self) -> None:
        """A check may have handed part of the model to CasADi."""
        if self._nlp is not self._given.nlp:
            self._nlp = self._given.nlp
            for name in ("_exact", "_with_parameters"):
                vars(self).pop(name, None)

    @property
    def exact(self) -> Engine:
        """Its Hessian is still a model if the problem has no second derivatives."""
        self._follow_engine()
        return self._exact

    @property
    def with_parameters(self) -> tuple[Engine, SparseNlp | None]:
        """An engine, and its products if they can be had."""
        self._follow_engine()
        return self._with_parameters

    @cached_property
    def _exact(self) -> Engine:
        given = self._given
        is_best = given.options.hessian == "exact"
        if is_best and not given.options.method.uses_fatrop:
            return given
        return self._engine_with(given.nlp if is_best else None, expand=given.options.expand)

    @cached_property
    def _with_parameters(self) -> tuple[Engine, SparseNlp | None]:
        engine = self.exact
        with SET_UP_LOCK, showing_progress():
            products = engine.nlp.find_products(engine.nlp) if self.parameters else None
            if products is None and self.parameters and engine.nlp.evaluation.lifted:
                engine = self._engine_with(None, expand=False)
                products = engine.nlp.find_products(engine.nlp)
        return engine, products

    def require_exact(self) -> None:
        if self.exact.nlp.hessian_model != "exact":
            raise ValueError(
                "sensitivities need the exact Hessian, and this model has no second derivatives; "
                "give them to its Callback or its NumpyStage"
            )

    def require_products(self) -> None:
        if self.parameters and self.with_parameters[1] is None:
            raise ValueError(
                "the model has no derivatives by its parameters, as it is in NumPy or calls a "
                "function without them; write it with CasADi's operations"
            )

    def apply(
        self,
        run: Run,
        mu: float,
        seeds: Reals,
        *,
        is_adjoint: bool,
        uses_parameters: bool,
        wants_lam_p: bool = False,
    ) -> Derived:
        engine, products = self.with_parameters if uses_parameters else (self.exact, None)
        found = np.zeros((len(seeds), self.inputs if is_adjoint else self.outputs))
        vectors = (found, seeds) if is_adjoint else (seeds, found)
        request = native.Derivative(mu=mu, directions=len(seeds), is_adjoint=is_adjoint)
        request.inputs, request.outputs = map(address, vectors)
        request.products = products and products.functions.handle
        request.wants_parameter_multipliers = wants_lam_p
        _differentiate(engine, run, request)
        return Derived(found, request.flaw, request.culprit)

    def feedback_gain(self) -> Reals:
        """du0/dx0 at the last solution."""
        given = self._given
        run = given.last_solution(_GAIN_NEEDS)
        if self._first[0] is not run.arrangement:
            first = require_sure(given.first_stage(run.arrangement), _GAIN_NEEDS)
            self._first = run.arrangement, (len(first.controls), len(first.states))
        if self.exact is not given:  # a Hessian that is learnt stays with its own engine
            self.require_exact()
        gain = np.zeros(self._first[1])
        request = native.Derivative(mu=given.options.mu_target, gain=address(gain))
        _differentiate(self.exact, run, request)
        if request.flaw >= native.INCONSISTENT:
            why = self.explain(request.flaw, request.culprit)
            if request.flaw > native.INCONSISTENT:
                raise RuntimeError(f"there is no feedback gain: {why}")
            warnings.warn(why, RuntimeWarning, stacklevel=3)
        return gain

    def explain(self, flaw: int, culprit: int) -> str:
        if flaw == native.NO_MINIMUM and (why := native.why_missing(native.SPARSE_ADDON)):
            return why
        return _FLAWS[flaw].format(name_place(self._given.description, culprit))


def _differentiate(engine: Engine, run: Run, request: native.Derivative) -> None:
    lower, values, row = address(run.bounds), address(run.point), run.point.strides[0]
    request.lower, request.upper, request.parameters = lower, lower + row, address(run.parameters)
    request.values, request.multipliers = values, values + row
    with engine:
        request.callback = engine.listener.callback
        engine.request(library.pfm_engine_differentiate, request, _GAIN_NEEDS)
