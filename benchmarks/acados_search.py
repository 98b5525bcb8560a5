"""Finds acados's best setting for an MPC problem, changing one thing at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks.acados_mpc import Acados
from benchmarks.acados_settings import Setting
from benchmarks.acados_wheel import CannotRun
from benchmarks.closed_loop import Converged, Loop, Record
from pyfatrop_mu.problems._mpc import PLANTS

COST_MARGIN = 0.01
_SEARCH_STEPS, _TURN = 1200, 20  # short turns, as the machine's speed drifts
_CLEAR_GAIN = 1.03  # a smaller one may be noise

Changes = Sequence[Mapping[str, Any]]


def _each(**choices: Iterable[Any]) -> Changes:
    return [dict(zip(choices, own, strict=True)) for own in itertools.product(*choices.values())]


_REGULARISED = ("NO_REGULARIZE", "MIRROR", "PROJECT", "PROJECT_REDUC_HESS", "CONVEXIFY")
_LINE_SEARCHES = ("none", "merit", "merit, corrected")
_DAMPINGS = (0.01, 0.1, 1.0)
_OF_HPIPM = ("block", "mode", "square_root", "qp_mu0", "qp_tolerance", "qp_iterations")
_CODE = _each(dynamics=("ERK", "DISCRETE"), cost=("least squares", "external"))
_HESSIAN = [
    *_each(hessian=("GAUSS_NEWTON", *_REGULARISED), line_search=_LINE_SEARCHES, damping=[0.0]),
    *_each(hessian=("GAUSS_NEWTON", "NO_REGULARIZE"), line_search=["none"], damping=_DAMPINGS),
]
_HPIPM = [
    [
        *_each(qp=["PARTIAL_CONDENSING_HPIPM"], block=(1, 2, 3, 4, 5, 6, 8, 10, 15, 20)),
        *_each(qp=["FULL_CONDENSING_HPIPM"], block=[1]),
    ],
    _each(mode=("SPEED_ABS", "SPEED", "BALANCE", "ROBUST")),
    _each(square_root=(True, False)),
    _each(qp_warm_start=(0, 1, 2), qp_mu0=(0.01, 0.1, 1.0, 10.0, 100.0)),
]
# Last, because it has nothing to tune, and must meet HPIPM at its best.
_QPOASES = [
    change | {name: getattr(Setting, name) for name in _OF_HPIPM}
    for change in _each(qp=["FULL_CONDENSING_QPOASES"], qp_warm_start=(0, 1))
]
_CONVERGED_PASS = [
    _CODE,
    _HESSIAN,
    _each(step_length=(1.0, 0.9, 0.8, 0.7, 0.5)),
    *_HPIPM,
    _each(qp_tolerance=(1e-9, 1e-8), qp_iterations=(2, 3, 5, 10, 100)),
]
_REAL_TIME_PASS = [
    _each(shift=(False, True), damping=(0.0, *_DAMPINGS)),
    _CODE,
    *_HPIPM,
    _each(qp_tolerance=(1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1.0)),
    _each(qp_iterations=(1, 2, 3, 4, 6, 10, 100)),
]
_CONVERGED = [*_CONVERGED_PASS, *_CONVERGED_PASS, _QPOASES, _HESSIAN]
_REAL_TIME = [*_REAL_TIME_PASS, *_REAL_TIME_PASS, _QPOASES]


@dataclass(frozen=True)
class Score:
    miss: float  # 0 if the answer is good enough, and infinite if there is none
    seconds: float
    text: str

    def beats(self, other: Score) -> bool:
        return (self.miss, _CLEAR_GAIN * self.seconds) < (other.miss, other.seconds)


Trial = Callable[[Acados], Score]  # each call gives the peer a turn, and scores all turns so far


def _in_turns(
    settings: Iterable[Setting], start: Callable[[Setting], Acados], trial: Trial, turns: int
) -> dict[Setting, Score]:
    scores: dict[Setting, Score] = {}
    with ExitStack() as stack:
        peers: dict[Setting, Acados] = {}
        for _, setting in itertools.product(range(turns), dict.fromkeys(settings)):
            if setting in scores and math.isinf(scores[setting].miss):
                continue
            try:
                if setting not in peers:
                    peers[setting] = stack.enter_context(closing(start(setting)))
                scores[setting] = trial(peers[setting])
            except CannotRun as reason:
                scores[setting] = Score(math.inf, math.inf, str(reason))
    for setting, score in scores.items():
        print(f"  {score.text}  {setting}", flush=True)
    return scores


def _descend(
    best: Setting, stages: Sequence[Changes], rank: Callable[[list[Setting]], dict[Setting, Score]]
) -> list[Setting]:
    """Returns the settings that led at some time, the last one first."""
    leaders, hopeless = [best], set[Setting]()
    for changes in stages:
        others = [replace(best, **change) for change in changes]
        scores = rank([best, *(own for own in others if own not in hopeless)])
        hopeless |= {own for own, score in scores.items() if math.isinf(score.miss)}
        rival = min(scores, key=lambda own: (scores[own].miss, scores[own].seconds))
        if scores[rival].beats(scores[best]):
            leaders.insert(0, best := rival)
            print(f"Best so far: {best}", flush=True)
    return leaders


def search_converged(problem: str, optimum: float, folder: Path, cap: float) -> Setting:
    """The fastest that reaches the optimum, or else the fastest that converges at all."""
    times: dict[Acados, list[float]] = {}

    def trial(peer: Acados) -> Score:
        run = peer.solve()
        if run.status != "success":
            return Score(math.inf, math.inf, str(run))
        times.setdefault(peer, []).append(run.seconds)
        run = replace(run, seconds=geometric_mean(times[peer]))
        return Score(float(not run.reaches(optimum)), run.seconds, str(run))

    def rank(settings: list[Setting]) -> dict[Setting, Score]:
        return _in_turns(settings, lambda own: Acados(own, folder, cap), trial, 12)

    return _descend(Setting(problem, block=5), _CONVERGED, rank)[0]


def search_real_time(problem: str, folder: Path, cap: float, steps: int, seed: int) -> Setting:
    """The fastest in the median whose cost is within the margin, or else the nearest to it."""
    reference = Loop(PLANTS[problem](), Converged(problem), seed).run(steps)

    def score(record: Record) -> Score:
        excess = record.cost / reference.costs[: len(record.costs)].sum() - 1
        seconds = float(np.median(record.step))
        text = f"{1e6 * seconds:8.1f} us{excess:+10.2%}{record.failures:6} failures"
        # Rounded, so that it is the faster of two that miss alike.
        miss = 0.0 if excess <= COST_MARGIN else round(excess, 3)
        return Score(miss if excess < 100 else math.inf, seconds, text)

    def rank(settings: list[Setting], count: int = _SEARCH_STEPS) -> dict[Setting, Score]:
        turn = min(_TURN, steps)
        return _in_turns(
            settings,
            lambda own: Acados(own, folder, cap, seed),
            lambda peer: score(peer.run(turn)),
            min(count, steps) // turn,
        )

    start = Setting(problem, real_time=True, block=5, mode="SPEED", qp_tolerance=1e-4)
    leaders = _descend(start, _REAL_TIME, rank)
    print("The leaders on the whole loop:", flush=True)
    scores = rank(leaders, steps)
    return min(scores, key=lambda own: (scores[own].miss, scores[own].seconds))
