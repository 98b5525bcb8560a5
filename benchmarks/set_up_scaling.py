"""Set-up time and memory at ten times the horizon, each in a new process."""

from __future__ import annotations

import argparse

from pyfatrop_mu._analysis.first_answer import run_alone
from pyfatrop_mu._analysis.first_answer_run import OURS
from pyfatrop_mu._analysis.tables import format_table

HORIZONS = {
    "single_shooting": 40,
    "neural_dynamics": 30,
    "delayed": 2000,
    "contact_schedule": 20,
    "mapped_rk4": 50,
    "rk_integrator": 50,
    "cvodes": 50,
    "track_table": 60,
    "soft_obstacles": 40,
    "opti_sprint": 100,
    "sx_cart_pole": 300,
    "mx_calls_sx": 400,
    "quadrotor": 50,
    "radau_chain": 40,
    "pendulum": 100,
}


def set_up(name: str, steps: int, rounds: int) -> tuple[float, float]:
    """Milliseconds and megabytes."""
    runs = [run_alone(name, f"{OURS} without iterations", 600, steps) for _ in range(rounds)]
    return min(1e3 * run.first for run in runs if run), min(
        run.added_megabytes for run in runs if run
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=HORIZONS)
    parser.add_argument("--rounds", type=int, default=2)
    chosen = parser.parse_args()
    rows = [["", "steps", "set-up (ms)", "at 10x", "ratio", "memory (MB)", "at 10x", "ratio"]]
    for name in chosen.problems:
        short, long = (set_up(name, factor * HORIZONS[name], chosen.rounds) for factor in (1, 10))
        figures = [own for a, b in zip(short, long, strict=True) for own in (a, b, b / a)]
        rows.append([name, str(HORIZONS[name]), *(f"{own:.1f}" for own in figures)])
    print(format_table(rows))


if __name__ == "__main__":
    main()
