"""An MPC loop whose equal bounds move at every step, beside one where they stay, and Ipopt."""

from __future__ import annotations

import argparse
import time
from typing import Any

import casadi as ca
import numpy as np

import pyfatrop_mu as pf
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu.problems._demanding import contact_bounds, contact_schedule


def schedules(horizon: int, steps: int) -> dict[str, list[np.ndarray]]:
    rng, times = np.random.default_rng(0), np.arange(horizon)[:, None] + [0, 10]
    return {
        "periodic": [(times + step) % 20 < 12 for step in range(steps)],
        "never the same": [
            np.c_[np.ones(horizon), rng.random(horizon) < 0.6] for _ in range(steps)
        ],
    }


def as_rows(nlp: dict, schedule: list[dict]) -> tuple[dict, list[dict]]:
    """The forces' bounds as constraints, which is how Opti passes them."""
    forces, gaps = np.flatnonzero(np.isfinite(schedule[0]["ubx"])), np.zeros(nlp["g"].numel())
    with_rows = nlp | {"g": ca.vertcat(nlp["g"], nlp["x"][forces.tolist()])}
    return with_rows, [
        {f"{side}g": np.r_[gaps, own[f"{side}x"][forces]] for side in ("lb", "ub")}
        for own in schedule
    ]


def timed(solver: Any, arguments: dict) -> float:
    started = time.perf_counter()
    solver(**arguments)
    seconds = time.perf_counter() - started
    assert solver.stats()["success"]
    return seconds


def measure(nlp: dict, schedule: list[dict]) -> list[str]:
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    ours, ipopt = pf.nlpsol("s", nlp), ca.nlpsol("s", "ipopt", nlp, quiet)
    # The second solve with each pattern is what it would cost if the pattern were fixed.
    moving, fixed = np.mean([(timed(ours, own), timed(ours, own)) for own in schedule], axis=0)
    theirs = np.mean([timed(ipopt, own) for own in schedule[:30]])
    return [f"{own:.2f}" for own in (1e3 * moving, 1e3 * fixed, moving / fixed, 1e3 * theirs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    steps = parser.parse_args().steps
    rows = [["schedule", "of", "horizon", "moving (ms)", "fixed (ms)", "ratio", "Ipopt (ms)"]]
    for horizon in (20, 100):
        nlp = contact_schedule(horizon)[0]
        for name, touches in schedules(horizon, steps).items():
            schedule = list(map(contact_bounds, touches))
            rows.append([name, "variables", str(horizon), *measure(nlp, schedule)])
            rows.append([name, "rows", str(horizon), *measure(*as_rows(nlp, schedule))])
    print(format_table(rows))


if __name__ == "__main__":
    main()
