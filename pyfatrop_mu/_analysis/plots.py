"""Figures. They are drawn without pyplot, so they need no display and leave its state alone."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from pyfatrop_mu._arrays import Mask, Reals
from pyfatrop_mu._solver.result import Result

Path = str | os.PathLike[str]
_CURVES = ("objective", "primal_infeasibility", "dual_infeasibility", "mu", "step_norm")
_STYLES = ("-", "--", "-.", ":")
SIZE_BINS = (0, 15, 25, 35, 45, np.inf)  # of the square root of G_u's size
_FEWEST_IN_BIN = 5


def plot_convergence(
    results: Mapping[str, Result], differences: Mapping[str, Mapping[str, int | None]], path: Path
) -> None:
    figure = Figure(figsize=(7, 10), layout="constrained")
    panels = figure.subplots(len(_CURVES), sharex=True)
    for axes, name in zip(panels, _CURVES, strict=True):
        is_positive = name != "objective" or all((r.log[name] > 0).all() for r in results.values())
        for i, (mode, result) in enumerate(results.items()):
            values = result.log[name]
            shown = np.where(values > 0, values, np.nan) if is_positive else values
            style = {"color": f"C{i}", "linestyle": _STYLES[i % len(_STYLES)]}
            axes.plot(result.log["iteration"], shown, label=mode.replace("$", r"\$"), **style)
            if (first := differences.get(mode, {}).get(name)) is not None:
                axes.axvline(first, linewidth=1, **style)
        if is_positive and any((result.log[name] > 0).any() for result in results.values()):
            axes.set_yscale("log")
        axes.set_ylabel(name.replace("_", " "))
    panels[0].legend(ncols=2)
    panels[0].set_title("Vertical lines mark the first relative difference above 1e-10")
    panels[-1].set_xlabel("iteration")
    figure.savefig(path, dpi=110)


def plot_sparsity(before: Mask, after: Mask, zero_block: tuple[int, int], path: Path) -> None:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    panels = figure.subplots(1, 2)
    for axes, pattern, title in zip(
        panels, (before, after), ("as written", "rearranged"), strict=True
    ):
        if pattern.size:
            axes.imshow(pattern, cmap="Greys", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=f"$G_u$ {title}", xlabel="control", ylabel="equality")
    rows, cols = zero_block
    panels[1].add_patch(Rectangle((after.shape[1] - cols - 0.5, -0.5), cols, rows, alpha=0.3))
    figure.savefig(path, dpi=110)


def plot_lu_share(shares: Mapping[str, Reals], path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for mode, share in shares.items():
        label = f"{mode} (median {np.median(share):.0%})"
        axes.hist(100 * share, bins=50, range=(0, 100), alpha=0.6, label=label)
    axes.set(xlabel="the LU's share of the recursion's time (%)", ylabel="systems", xlim=(0, 100))
    axes.legend()
    figure.savefig(path, dpi=110)


def plot_gain(s_rel: Reals, size: Reals, changes: Mapping[str, Reals], path: Path) -> None:
    """A panel for each comparison, with a curve of mean changes for each bin of sizes."""
    figure = Figure(figsize=(5.5 * len(changes), 4), layout="constrained")
    which = np.minimum((s_rel * 10).astype(int), 9)
    panels = figure.subplots(1, len(changes), squeeze=False)[0]
    for axes, (title, change) in zip(panels, changes.items(), strict=True):
        for low, high in pairwise(SIZE_BINS):
            groups = [(size >= low) & (size < high) & (which == i) for i in range(10)]
            fewest = _FEWEST_IN_BIN if len(size) >= 1000 else 1
            points = [
                (s_rel[g].mean(), 100 * change[g].mean()) for g in groups if g.sum() >= fewest
            ]
            label = f"{low}-{high}" if np.isfinite(high) else f"{low}+"
            axes.plot(*np.reshape(points, (-1, 2)).T, marker="o", label=label)
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(
            title=title, xlabel=r"$S_\mathrm{rel}$", ylabel="change in the recursion's time (%)"
        )
    panels[0].legend(title=r"$\sqrt{S_\mathrm{total}}$")
    figure.savefig(path, dpi=110)
