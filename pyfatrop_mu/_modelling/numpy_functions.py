"""Calls the functions of a NumpyStage, and puts their values where a solve reads them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Mask, Reals, as_reals
from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, VALUES
from pyfatrop_mu._modelling.stage_base import StagePlaces
from pyfatrop_mu._structure.sparse_nlp import CONSTANT, MemoryPlan, TermList

Function = Callable[..., Any]
PARTS = ("dynamics", "equality", "inequality", "cost")
DERIVATIVE = {part: f"{part}_jacobian" for part in PARTS} | {"cost": "gradient"}


@dataclass(frozen=True)
class StageFunctions:
    """The user's callbacks as functions of z = (x, u), with their results checked."""

    nx: int
    nu: int
    heights: Mapping[str, int]  # by part
    callbacks: Mapping[str, Function | None]
    zero_block: tuple[int, int]

    def _call(self, name: str, shape: tuple[int, ...], z: Reals, p: Reals, *more: Any) -> Reals:
        if (callback := self.callbacks[name]) is None:
            return np.zeros(shape)
        x, u = np.split(z.copy(), [self.nx])
        value = as_reals(callback(x, u, p.copy(), *more), f"the value of {name}")
        if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(f"{name} must return shape {shape}, got {value.shape}")
        return value.reshape(shape)

    def values(self, z: Reals, p: Reals) -> Reals:
        """The dynamics, equalities, inequalities and cost."""
        return np.concatenate([self._call(part, (n,), z, p) for part, n in self.heights.items()])

    def jacobian(self, z: Reals, p: Reals) -> Reals:
        parts = self.heights.items()
        return np.vstack([self._call(DERIVATIVE[part], (n, len(z)), z, p) for part, n in parts])

    def hessian(self, z: Reals, p: Reals, weights: Reals) -> Reals:
        *multipliers, weight = np.split(weights, np.cumsum(list(self.heights.values()))[:-1])
        return self._call("hessian", (len(z), len(z)), z, p, float(weight[0]), *multipliers)

    def declared_zero(self) -> Mask:
        rows, cols = self.zero_block
        zero = np.zeros((sum(self.heights.values()), self.nx + self.nu), bool)
        zero[self.heights["dynamics"] :][:rows, self.nx + self.nu - cols :] = True
        return zero


class StageUse:
    """A stage at one place in the horizon. Its dynamics rows are x_next - dynamics."""

    def __init__(
        self,
        k: int,
        stage: StageFunctions,
        at: StagePlaces,
        plan: MemoryPlan,
        values: TermList,
        jacobian: TermList,
        hessian: TermList,
    ) -> None:
        self._k, self._stage, self.first_place = k, stage, plan.size
        self._z, self._p = np.r_[at.x, at.u], plan.parameters_at + at.p
        rows = np.r_[at.dynamics, at.equality, at.inequality, plan.rows]
        self._weights = plan.weights_at + rows
        self._signs = np.where(np.arange(len(rows)) < len(at.dynamics), -1.0, 1.0)
        self._zero = stage.declared_zero()
        height, width = self._zero.shape
        self._outputs = {
            event: plan.reserve(size) + np.arange(size)
            for event, size in ((VALUES, height), (JACOBIAN, height * width), (HESSIAN, width**2))
        }
        values.add(rows, 0, self._outputs[VALUES], self._signs)
        values.add(at.dynamics, 0, at.x_next)
        i, j = np.nonzero(~self._zero)
        jacobian.add(rows[i], self._z[j], self._outputs[JACOBIAN][i * width + j], self._signs[i])
        jacobian.add(at.dynamics, at.x_next, CONSTANT)
        # Each off-diagonal pair is the mean of the two triangles.
        i, j = np.divmod(np.arange(width**2), max(width, 1))
        hessian.add(self._z[i], self._z[j], self._outputs[HESSIAN], np.where(i == j, 1.0, 0.5))

    def evaluate(self, event: int, memory: Reals) -> None:
        stage, z, p = self._stage, memory[self._z], memory[self._p]
        if event == VALUES:
            memory[self._outputs[event]] = stage.values(z, p)
        elif event == HESSIAN:
            weights = self._signs * memory[self._weights]
            memory[self._outputs[event]] = stage.hessian(z, p, weights).ravel()
        elif event == JACOBIAN:
            jacobian = stage.jacobian(z, p)
            if jacobian[self._zero].any():
                i, j = np.argwhere(self._zero & (jacobian != 0))[0]
                raise ValueError(
                    f"stage {self._k} declares zero_block={stage.zero_block}, but entry "
                    f"({i - stage.heights['dynamics']}, {j}) of equality_jacobian is "
                    f"{jacobian[i, j]}; declare a smaller block"
                )
            memory[self._outputs[event]] = jacobian.ravel()
