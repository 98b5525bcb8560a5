"""Puts a problem's blocks together as one CasADi expression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._solver.problem import Problem, blocks_of, description_of
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block
from pyfatrop_mu._symbolic.splines import with_safe_splines


def assemble(
    blocks: Sequence[Block], variables: int, rows: int, parameters: int, *, as_mx: bool = False
) -> tuple[Any, Any, Any]:
    """The symbols x and p, and the rows followed by the objective."""
    kind = (
        ca.SX if not as_mx and all(block.function.is_a("SXFunction") for block in blocks) else ca.MX
    )
    x, p = kind.sym("x", variables), kind.sym("p", parameters)

    def pick(symbols: Any, index: Ints) -> Any:
        return ca.vec(symbols[index.tolist()]) if len(index) else kind(0, 1)

    outputs, targets = [], []
    for block in blocks:
        function = with_safe_splines(block.function)
        for own_x, own_p, own_rows in zip(
            block.variables, block.parameters, block.rows, strict=True
        ):
            outputs += function.call([pick(x, own_x), pick(p, own_p)], True, False)
            targets += np.where(own_rows == OBJECTIVE, rows, own_rows).tolist()
    stacked = ca.vertcat(*outputs)
    if targets == list(range(rows + 1)):
        return x, p, stacked
    pattern = ca.Sparsity.triplet(rows + 1, len(targets), targets, list(range(len(targets))))
    return x, p, ca.densify(ca.mtimes(ca.DM(pattern, 1.0), stacked))


def as_casadi(problem: Problem) -> tuple[dict[str, Any], dict[str, Reals]]:
    """The dict and the arguments for casadi.nlpsol."""
    description = description_of(problem)
    x, p, outputs = assemble(blocks_of(problem), *description.sizes)
    (lbg, ubg), (lbx, ubx) = np.split(description.bounds, [description.rows], axis=1)
    arguments = {"x0": description.guess, "p": description.parameters}
    arguments |= {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    return {"x": x, "p": p, "f": outputs[-1], "g": outputs[:-1, :]}, arguments
