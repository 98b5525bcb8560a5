"""The paper's experiment on random systems."""

from __future__ import annotations

import csv
import dataclasses
import math
from itertools import pairwise
from pathlib import Path

import numpy as np
from tqdm import tqdm

from pyfatrop_mu._analysis.plots import SIZE_BINS, plot_gain, plot_lu_share
from pyfatrop_mu._analysis.random_systems import RandomSystem, Sizes
from pyfatrop_mu._analysis.tables import format_table
from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.linear import NativeLq
from pyfatrop_mu._linear.lq import pack

# The LU, and whether the recursion is ours.
_MODES = {lu: (lu, False) for lu in ("standard", "dense", "structured", "auto")}
_MODES["fast"] = ("auto", True)
_ROUNDS = 2
_SINGULAR = 1e-8  # a draw counts as having no solution if Fatrop's own residual is above this
RESIDUAL_LIMIT = 1e-5


def _measure(sizes: Sizes, rng: np.random.Generator) -> dict[str, float] | None:
    """None if the draw has no solution: by its sizes, or by the result of Fatrop's own code."""
    if (carried := sizes.carried_rows()) is None:
        return None
    system = RandomSystem(sizes, rng)
    structure, data = pack(system.stages)
    solvers = {
        mode: NativeLq(structure, lu=lu, own_recursion=own) for mode, (lu, own) in _MODES.items()
    }
    area = (sizes.n_u + sizes.n_z) * (sizes.n_h + sizes.n_v + float(np.mean(carried)))
    row: dict[str, float] = dataclasses.asdict(sizes) | {
        "n_c": float(np.mean(carried)),
        "S_rel": sizes.n_h * sizes.n_z / area if area else 0.0,
        "size": math.sqrt(area),
    }
    for mode, solver in solvers.items():  # this also warms up each solver's memory
        outcome = solver.solve(data)
        residual = system.residual(outcome) if outcome.verdict == "solved" else math.inf
        if mode == "standard" and residual > _SINGULAR:
            return None
        row[f"residual_{mode}"] = residual
    timings: dict[str, list[tuple[float, float]]] = {mode: [] for mode in _MODES}
    for _ in range(_ROUNDS):
        for mode in rng.permutation(list(_MODES)).tolist():
            timers = solvers[mode].solve(data).timers
            timings[mode].append((timers["total"][0], timers["lu"][0]))
    for mode, runs in timings.items():
        row[f"time_{mode}"], row[f"time_lu_{mode}"] = np.min(runs, axis=0).tolist()
    return row


def run_study(systems: int, folder: Path, seed: int) -> tuple[str, bool]:
    """Writes the CSV and the figures. Returns a summary, and whether every residual was small."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    rows: list[dict[str, float]] = []
    draws = 0
    with (
        (folder / "systems.csv").open("w", newline="") as stream,
        tqdm(total=systems, unit="system") as bar,
    ):
        writer = csv.writer(stream)
        while len(rows) < systems:
            draws += 1
            if row := _measure(Sizes.draw(rng), rng):
                writer.writerows([row.values()] if rows else [row.keys(), row.values()])
                rows.append(row)
                bar.update()
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    shares = {mode: table[f"time_lu_{mode}"] / table[f"time_{mode}"] for mode in _MODES}
    plot_lu_share(
        {mode: shares[mode] for mode in ("standard", "structured")}, folder / "lu_share.png"
    )
    changes = {
        f"structured against {title}": table["time_structured"] / table[f"time_{mode}"] - 1
        for mode, title in (("standard", "Fatrop's LU"), ("dense", "dense, on the same kernels"))
    }
    plot_gain(table["S_rel"], table["size"], changes, folder / "relative_gain.png")
    worst = max(table[f"residual_{mode}"].max() for mode in _MODES)
    heading = f"{systems} systems from {draws} draws with seed {seed}; the rest had no solution."
    return f"{heading}\n\n{_summarise(table, shares)}", bool(worst <= RESIDUAL_LIMIT)


def _summarise(table: dict[str, Reals], shares: dict[str, Reals]) -> str:
    rows: list[list[object]] = [["time over standard's", "systems", *_MODES]]
    bins = [(f"size {low}-{high}", low, high) for low, high in pairwise(SIZE_BINS)]
    for label, low, high in [*bins, ("all", 0, math.inf)]:
        inside = (table["size"] >= low) & (table["size"] < high)
        if inside.any():
            totals = [table[f"time_{mode}"][inside].sum() for mode in _MODES]
            rows.append(
                [
                    label.replace("-inf", "+"),
                    inside.sum(),
                    *(f"{t / totals[0]:.3f}" for t in totals),
                ]
            )
    rows.append(["median share of the LU", "", *(f"{np.median(s):.1%}" for s in shares.values())])
    rows.append(["worst residual", "", *(f"{table[f'residual_{m}'].max():.1e}" for m in _MODES)])
    return format_table(rows)
