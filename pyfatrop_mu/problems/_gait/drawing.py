"""Stick figures of a solved gait. Matplotlib is slow to import, so only drawing imports it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pyfatrop_mu.problems._gait.analysis import Array, GaitCycle, gait_cycle
from pyfatrop_mu.problems._gait.skeleton import BODY_WEIGHT, FORWARD

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEG_COLOURS = ("tab:red", "tab:blue")  # right, left
_METRES_PER_BODY_WEIGHT = 0.5
_STRIP_POSES = 10
_STRIP_SPACING = 0.9  # m
_FRAMES_PER_SECOND = 25


def save_gait_strip(x: Array, u: Array, path: str | Path) -> None:
    """Save ten poses of one cycle side by side.

    Args:
        x, u: those of a solved `gait`.
        path: the image file to write.
    """
    from matplotlib.figure import Figure

    cycle = gait_cycle(x, u)
    figure = Figure(figsize=(10, 2.3), layout="constrained")
    axes = figure.subplots()
    samples = _evenly_timed_samples(cycle, _STRIP_POSES)
    places = _STRIP_SPACING * np.arange(_STRIP_POSES)
    for sample, place in zip(samples, places, strict=True):
        _draw_pose(axes, cycle, sample, shift=place - cycle.q[sample, FORWARD])
    _draw_ground(axes, -0.5, places[-1] + 0.5)
    axes.set_xticks(places, [f"{cycle.time[sample]:.2f} s" for sample in samples])
    figure.savefig(path, dpi=100)


def save_gait_animation(x: Array, u: Array, path: str | Path) -> None:
    """Save a GIF of two cycles in real time.

    Args:
        x, u: those of a solved `gait`.
        path: the file to write.
    """
    from matplotlib.animation import PillowWriter
    from matplotlib.figure import Figure

    cycle = gait_cycle(x, u)
    figure = Figure(figsize=(6, 3))
    axes = figure.add_axes((0.02, 0.1, 0.96, 0.88))
    samples = _evenly_timed_samples(cycle, round(_FRAMES_PER_SECOND * cycle.duration))
    writer = PillowWriter(fps=_FRAMES_PER_SECOND)
    with writer.saving(figure, str(path), dpi=80):
        for shift in (0.0, cycle.stride_length):
            for sample in samples:
                axes.clear()
                _draw_pose(axes, cycle, sample, shift)
                _draw_ground(axes, -0.5, 2 * cycle.stride_length + 0.5)
                writer.grab_frame()


def _evenly_timed_samples(cycle: GaitCycle, count: int) -> list[int]:
    times = np.linspace(0, cycle.duration, count, endpoint=False)
    return [int(np.abs(cycle.time - time).argmin()) for time in times]


def _draw_pose(axes: Axes, cycle: GaitCycle, sample: int, shift: float) -> None:
    from matplotlib.patches import Circle

    offset = np.array([shift, 0.0])
    for foot, colour in enumerate(_LEG_COLOURS):
        hip, knee, ankle = cycle.joints[sample, foot] + offset
        soles, forces = cycle.soles[sample, foot] + offset, cycle.forces[sample, foot]
        axes.plot(*np.transpose([hip, knee, ankle, *soles, ankle]), color=colour, linewidth=2)
        if forces[:, 1].sum() > 0.05 * BODY_WEIGHT:
            centre_of_pressure = np.average(soles, axis=0, weights=forces[:, 1])
            tip = centre_of_pressure + forces.sum(axis=0) * _METRES_PER_BODY_WEIGHT / BODY_WEIGHT
            axes.plot(*np.transpose([centre_of_pressure, tip]), color="tab:green", linewidth=1)
    shoulder = cycle.shoulder[sample] + offset
    axes.plot(*np.transpose([hip, shoulder]), color="0.2", linewidth=3)
    axes.add_patch(Circle(tuple(shoulder + 0.15 * (shoulder - hip)), 0.09, color="0.2"))


def _draw_ground(axes: Axes, left: float, right: float) -> None:
    axes.axhspan(-0.08, 0, color="0.85", linewidth=0)
    axes.set(xlim=(left, right), ylim=(-0.08, 1.7), aspect="equal", yticks=[])
    axes.spines[:].set_visible(False)
