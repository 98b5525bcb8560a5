"""Random KKT systems with the paper's micro-structure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._binding.linear import LqOutcome
from pyfatrop_mu._linear.lq import LqBlocks

_LARGEST_BLOCK = 30


@dataclass(frozen=True)
class Sizes:
    """G_u is [M1 0; M2 M3], with M1 n_h by n_u and M3 n_v by n_z. n_g counts inequalities."""

    K: int
    n_u: int
    n_h: int
    n_z: int
    n_v: int
    n_g: int
    n_x: int

    @staticmethod
    def draw(rng: np.random.Generator) -> Sizes:
        n_u, n_h, n_z, n_v, n_g, n_y = rng.integers(0, _LARGEST_BLOCK + 1, 6).tolist()
        return Sizes(int(rng.integers(2, 13)), n_u, n_h, n_z, n_v, n_g, n_z + n_y)

    def carried_rows(self) -> list[int] | None:
        """How many rows each stage receives, or None if the constraints must be dependent."""
        received, carried = [], 0
        first_rank = min(self.n_h, self.n_u)
        for _ in range(self.K):
            received.append(carried)
            second_rank = min(self.n_v + carried, self.n_u - first_rank + self.n_z)
            carried += self.n_h + self.n_v - first_rank - second_rank
            if carried > self.n_x:
                return None
        return received if self.n_x + self.n_u else None


class RandomSystem:
    """K stages of dense normal blocks with x+ = (z, f3), a final cost and a free initial state."""

    def __init__(self, sizes: Sizes, rng: np.random.Generator) -> None:
        controls = sizes.n_u + sizes.n_z
        self.stages = [self._stage(sizes, controls, rng) for _ in range(sizes.K)]
        self.stages.append(self._stage(Sizes(0, 0, 0, 0, 0, 0, sizes.n_x), 0, rng))

    @staticmethod
    def _stage(sizes: Sizes, controls: int, rng: np.random.Generator) -> LqBlocks:
        width = controls + sizes.n_x
        heights = sizes.n_h + sizes.n_v, sizes.n_x if sizes.K else 0, sizes.n_g
        # At this scale the cost-to-go neither explodes nor vanishes along the horizon.
        root, equality, dynamics, inequality = (
            rng.standard_normal((rows, width)) / np.sqrt(max(width, 1))
            for rows in (width, *heights)
        )
        equality[: sizes.n_h, sizes.n_u : controls] = 0
        dynamics[: sizes.n_z] = np.eye(sizes.n_z, width, sizes.n_u)
        g, b, c = (rng.standard_normal(rows) for rows in heights)
        return LqBlocks(
            controls=controls,
            hessian=(root + root.T) / 4 + np.eye(width) * 1.5,
            gradient=rng.standard_normal(width),
            equality=equality,
            dynamics=dynamics,
            inequality=inequality,
            residuals=(g, b, c),
            damping=rng.uniform(0.5, 2, sizes.n_g),
            zero_block=(sizes.n_h, sizes.n_z),
        )

    def residual(self, outcome: LqOutcome) -> float:
        """The KKT residual's largest entry, over that of the solution or 1."""
        stages = self.stages
        steps = np.split(outcome.step, np.cumsum([len(s.gradient) for s in stages])[:-1])
        heights = [len(s.residuals[part]) for part in range(3) for s in stages]
        parts = np.split(outcome.multipliers, np.cumsum(heights)[:-1])
        errors: list[Reals] = []
        for k, (s, w) in enumerate(zip(stages, steps, strict=True)):
            lam, costate, nu = parts[k :: len(stages)]
            gradient = s.hessian @ w + s.gradient + lam @ s.equality + costate @ s.dynamics
            gradient += nu @ s.inequality
            if k > 0:
                gradient[s.controls :] -= parts[len(stages) + k - 1]
            g, b, c = s.residuals
            errors += [gradient, s.equality @ w + g, s.inequality @ w + c - s.damping * nu]
            if k + 1 < len(stages):
                errors.append(s.dynamics @ w + b - steps[k + 1][stages[k + 1].controls :])
        size = np.abs(np.r_[outcome.step, outcome.multipliers]).max(initial=1)
        return float(np.abs(np.concatenate(errors)).max() / size)
