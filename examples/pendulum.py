"""Bring the paper's chain of 8 pendulums to rest, and draw its motion.

python examples/pendulum.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import pyfatrop_mu as pf
from pyfatrop_mu import problems

MASSES, STEPS, DURATION = 8, 100, 3.0

result = pf.Solver(problems.pendulum(masses=MASSES, steps=STEPS, duration=DURATION)).solve()
print(f"{result.status} in {result.iterations} iterations, objective {result.objective:.7f}")

# The problem is a plain NLP. Each stage's variables start with the velocities, then the positions.
per_stage = (len(result.x) - 6 * MASSES) // STEPS
positions = [result.x[k * per_stage + 3 * MASSES :][: 3 * MASSES] for k in range(STEPS + 1)]
chains = np.pad(np.reshape(positions, (-1, MASSES, 3)), ((0, 0), (1, 0), (0, 0)))

figure = Figure(figsize=(9, 5), layout="constrained")
colours = colormaps["viridis"]
for axes, across in zip(figure.subplots(1, 2, sharey=True), (0, 1), strict=True):
    for k in range(0, STEPS + 1, 10):
        label = f"{k * DURATION / STEPS:.1f} s"
        axes.plot(*chains[k, :, [across, 2]], "o-", color=colours(k / STEPS), label=label)
    axes.set(xlabel=f"{'xy'[across]} (m)", xlim=(-2, 2), aspect="equal")
figure.axes[0].set_ylabel("z (m)")
figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
path = Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "pendulum.png"
path.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(path, dpi=90)
print("saved", path)
