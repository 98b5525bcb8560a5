"""One stage of an optimal control problem, from CasADi expressions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._modelling.soft import read_weights, slack_block, slack_bounds
from pyfatrop_mu._modelling.stage_base import StageBase, StagePlaces
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import SparseNlp
from pyfatrop_mu._symbolic.block import (
    OBJECTIVE,
    Block,
    column,
    make_function,
    sparse_column,
    without_struct,
)
from pyfatrop_mu._symbolic.formulate import formulate


class Stage(StageBase):
    """One stage of an Ocp, in CasADi's expressions.

    Args:
        x, u, p: the symbols of the state, the controls and the parameters, all SX or all MX.
        cost: the stage's term of the objective.
        dynamics: the next state; or with `x_next`, a residual f(u, x, x_next) that must be zero.
        x_next: the symbol of the next state, for implicit dynamics.
        equality: must be zero.
        inequality: must keep `inequality_bounds`, which by default means at most zero.
        soft: (linear, quadratic) lets the inequality be violated by v, at the cost linear * v +
            quadratic * v**2. Each weight is one number or one a row; an infinite one keeps its row
            hard. One number in place of the pair is the linear weight.
        inequality_bounds, x_bounds, u_bounds: each is (lower, upper). None leaves a side open.
    """

    _weights: Reals | None = None

    def __init__(
        self,
        x: Any,
        u: Any = None,
        p: Any = None,
        *,
        cost: Any = 0,
        dynamics: Any = None,
        x_next: Any = None,
        equality: Any = None,
        inequality: Any = None,
        inequality_bounds: tuple[Any, Any] = (None, 0),
        soft: tuple[Any, Any] | float | None = None,
        x_bounds: tuple[Any, Any] = (None, None),
        u_bounds: tuple[Any, Any] = (None, None),
    ) -> None:
        parts = (x, u, x_next, cost, dynamics, equality, inequality)
        is_mx = any(isinstance(without_struct(part), ca.MX) for part in (*parts, p))
        kind, is_explicit = ca.MX if is_mx else ca.SX, x_next is None
        x, u, x_next, cost, dynamics, equality, inequality = (column(part, kind) for part in parts)
        p = sparse_column(p, kind)
        if cost.numel() != 1:
            raise ValueError(f"a stage's cost must be a scalar, got {cost.numel()} entries")
        if is_explicit:
            x_next = kind.sym("x_next", dynamics.numel())
            dynamics = x_next - dynamics
        outputs = ca.vertcat(dynamics, equality, inequality, cost)
        self._function = make_function("the stage", ca.vertcat(x, u, x_next), p, outputs)
        self._weights = read_weights(soft, inequality.numel())
        super().__init__(
            *(part.nnz() for part in (x, u, p, x_next, dynamics, equality, inequality)),
            x_bounds=x_bounds,
            u_bounds=u_bounds,
            inequality_bounds=inequality_bounds,
            slack_bounds=None if self._weights is None else slack_bounds(self._weights),
        )

    @staticmethod
    def _formulate(
        stages: Sequence[Any],
        places: Sequence[StagePlaces],
        sizes: tuple[int, int, int],
        options: Options,
    ) -> SparseNlp:
        return formulate(Stage._blocks(stages, places), *sizes, options)

    @staticmethod
    def _blocks(stages: Sequence[Any], places: Sequence[StagePlaces]) -> list[Block]:
        uses: dict[Stage, list[StagePlaces]] = {}
        for stage, own in zip(stages, places, strict=True):
            uses.setdefault(stage, []).append(own)
        return [block for stage, own in uses.items() for block in Stage._blocks_at(stage, own)]

    def _blocks_at(self, places: Sequence[StagePlaces]) -> list[Block]:
        block = Block(
            self._function,
            np.array([np.r_[at.x, at.u, at.x_next] for at in places]),
            np.array([at.p for at in places]),
            np.array([np.r_[at.dynamics, at.equality, at.inequality, OBJECTIVE] for at in places]),
        )
        if self._weights is None:
            return [block]
        slacks = np.array([at.slack for at in places])
        rows = np.array([at.inequality for at in places])
        return [block, slack_block(self._weights, slacks, rows)]
