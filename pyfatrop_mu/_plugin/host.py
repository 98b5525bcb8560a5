"""Answers the plugin's questions: it sets solvers up, and puts their outcomes into words."""

from __future__ import annotations

import ctypes as c
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.library import ITERATION, Solve, log_rows
from pyfatrop_mu._casadi import plugin
from pyfatrop_mu._modelling.nlp import Nlp
from pyfatrop_mu._modelling.plugin_options import make_engine
from pyfatrop_mu._modelling.plugin_stats import plugin_stats
from pyfatrop_mu._solver.clock import Clock, Usage
from pyfatrop_mu._solver.differentiator import Differentiator
from pyfatrop_mu._solver.engine import Run
from pyfatrop_mu._solver.lock import SET_UP_LOCK
from pyfatrop_mu._solver.reporting import print_ending, print_iteration
from pyfatrop_mu._solver.result import NOT_CHECKED
from pyfatrop_mu._solver.verification import joined
from pyfatrop_mu._structure.sparse_nlp import FAILS_TOO

_INTERRUPTED, _FAILED, _ANSWERED = range(3)
Details = dict[str, Any]


class Watcher(Protocol):
    def __call__(self, run: Run, guess: Reals, seconds: float) -> None:
        """After each solve of one solver. `guess` is the point that it started from.

        The time leaves out printing and callbacks.
        """


class HostedSolver:
    """Python's part of one plugin solver. Each method answers the topic of its name."""

    # Each new solver gets a watcher from each of these.
    watch: ClassVar[list[Callable[[HostedSolver], Watcher]]] = []

    def __init__(self, details: Details) -> None:
        started = time.perf_counter()
        self.name, self.role = details["name"], details["role"]
        self.oracle = plugin.function_at(details["oracle"])
        functions = {
            name: plugin.function_at(address) for name, address in details["functions"].items()
        }
        self.opts = {**details["options"], **functions}
        # The plugin calls that one itself.
        self.opts.pop("iteration_callback", None)
        self.plugin_options, self.engine = make_engine(Nlp(self.oracle), self.opts, self.role)
        self._differentiator = Differentiator(self.engine)
        self._lent: list[object] = []  # the plugin may still hold what a check has replaced
        self.set_up_seconds = time.perf_counter() - started
        self._watchers = [watch(self) for watch in HostedSolver.watch]

    def release(self) -> None:
        self._watchers.clear()  # they refer to this solver

    def settings(self) -> Details:
        options = self.engine.options
        return {
            **self._trust(),
            "max_wall_time": options.max_wall_time,
            "warm_start": options.warm_start,
            "prints": options.verbose,
            "is_watched": bool(self._watchers),
            "finds_lam_p": options.finds_lam_p,
            "maximises": options.maximises,
        }

    def _trust(self) -> Details:
        engine = self.engine
        if engine.native not in self._lent:
            self._lent.append(engine.native)
        return {
            "engine": engine.native.handle,
            "verifies": engine.verifier.is_on,
            "is_check_due": engine.verifier.is_due,
        }

    def verify(self, details: Details) -> Details:
        """If the engine is another one afterwards, the solve is repeated."""
        engine, solve = self.engine, Solve.from_address(details["solve"])
        finding = details["verification"] or NOT_CHECKED
        with SET_UP_LOCK:
            engine.follow_verifier()  # a warning may have been raised before that
            if details["engine"] == engine.native.handle:
                values, bounds = self._pair_at(solve.values)[0], self._pair_at(solve.lower)
                parameters = _read(solve.parameters, self._differentiator.parameters)
                found = engine.verifier.check(engine.nlp, solve, values, bounds, parameters)
                if found.startswith(FAILS_TOO) and self.opts.get("show_eval_warnings", True):
                    print(f"{self.name}: {found}", file=sys.stderr)  # as CasADi's solvers do
                finding = joined(finding, found)
                engine.follow_verifier()
            return {"verification": finding, **self._trust()}

    def _pair_at(self, address: int | None) -> Reals:
        return _read(address, 2 * self._differentiator.places).reshape(
            2, -1 if self._differentiator.places else 0
        )

    def _run(self, details: Details) -> Run:
        solve, clock = Solve.from_buffer_copy(Solve.from_address(details["solve"])), Clock()
        point, bounds = self._pair_at(solve.values), self._pair_at(solve.lower)
        clock.total, clock.of_event[ITERATION] = (
            Usage(wall, processor, int(calls))
            for wall, processor, calls in (details["total"], details["callback"])
        )
        parameters = _read(solve.parameters, self._differentiator.parameters)
        verification = details["verification"] or NOT_CHECKED
        return self.engine.run_of(solve, point, bounds, parameters, clock, None, verification)

    def stats(self, details: Details) -> Details:
        return plugin_stats(self._run(details), self.plugin_options)

    def print(self, details: Details) -> None:
        solve = Solve.from_address(details["solve"])
        print_iteration(log_rows(solve, solve.log_size - 1)[0], self.engine.options)

    def conclude(self, details: Details) -> None:
        run = self._run(details)
        if self.engine.options.verbose:
            print_ending(run.result)
        seconds = details["total"][0] - details["callback"][0] - details["printing"]
        for watcher in self._watchers:
            watcher(run, self._pair_at(details["guess"]), seconds)

    def refuse(self, details: Details) -> None:
        self.engine.set_up(self._pair_at(details["bounds"]))

    def differentiate(self, _: Details) -> Details:
        self._differentiator.require_exact()
        engine, products = self._differentiator.with_parameters
        self._lent += [lent for lent in (engine.native, products) if lent not in self._lent]
        try:
            self._differentiator.require_products()
        except ValueError as error:
            warnings.warn(
                f"{self.name}: {error}. Until then they are NaN", RuntimeWarning, stacklevel=_USER
            )
        return {
            "engine": engine.native.handle,
            "products": products.functions.handle if products else 0,
            "mu": self.engine.options.mu_target,
        }

    def warn(self, details: Details) -> None:
        reason = self._differentiator.explain(details["flaw"], details["culprit"])
        warnings.warn(f"{self.name}: {reason}", RuntimeWarning, stacklevel=_USER)


_USER = 5  # frames above a method here: beyond the dispatch, and CasADi's wrapper
_solvers: dict[int, HostedSolver] = {}
_numbers = itertools.count()


def _read(address: int | None, count: int) -> Reals:
    return np.frombuffer(bytearray(c.string_at(address or 0, 8 * count)))


def _dispatch(details: Details) -> Details:
    topic = details["topic"]
    if topic == "set_up":
        solver = _solvers[number := next(_numbers)] = HostedSolver(details)
        return {"solver": number, **solver.settings()}
    if topic == "release":
        _solvers.pop(details["solver"]).release()
        return {}
    return getattr(_solvers[details["solver"]], topic)(details) or {}


def answer(reply: int, question: bytes) -> None:
    try:
        outcome, text = _ANSWERED, plugin.encode(_dispatch(plugin.decode(question)))
    except KeyboardInterrupt:
        outcome, text = _INTERRUPTED, b""
    except BaseException as error:
        outcome, text = (
            _FAILED,
            f"fatrop_mu: {error or type(error).__name__}".encode(errors="replace"),
        )
    plugin.call("reply", reply, outcome, text)
