"""Derivatives by the parameters from CasADi's own graph, where there are no native ones."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from pyfatrop_mu._binding import library as native
from pyfatrop_mu._casadi.proof import pass_on_interrupt
from pyfatrop_mu._structure.sparse_nlp import Call, MemoryPlan
from pyfatrop_mu._symbolic.assemble import assemble
from pyfatrop_mu._symbolic.block import Block


def sweep_by_casadi(
    blocks: Sequence[Block], plan: MemoryPlan, lifted: int, *, order: int
) -> tuple[native.Sweep | None, list[Call]]:
    """See native/core/evaluation/sweep.hpp. Only order 1 allows for lifted variables."""
    rows, size = plan.rows - lifted, plan.parameters_at + plan.parameters
    x, p, outputs = assemble(blocks, plan.variables - lifted, rows, plan.parameters)
    symbol = type(x).sym
    of_rows, of_objective = symbol("w", rows), symbol("w")
    symbols = [x, of_rows, of_objective, p]
    starts = [0, plan.weights_at, plan.parameters_at - 1, plan.parameters_at]
    sweep = native.Sweep(*(plan.reserve(size) for _ in range(2 * order - 1)))
    try:
        lagrangian = ca.dot(ca.vertcat(of_rows, of_objective), outputs)
        if order == 1:
            found, place = ca.gradient(lagrangian, p), sweep.gradient + plan.parameters_at
        else:
            everything, direction = ca.vertcat(*symbols), symbol("direction", size)
            found, place = (
                ca.jtimes(ca.gradient(lagrangian, everything), everything, direction),
                sweep.product,
            )
            symbols, starts = [*symbols, direction], [*starts, sweep.direction]
        function = ca.Function("sweep", symbols, [ca.densify(found)])
    except RuntimeError as error:  # some function has no derivative
        pass_on_interrupt(error)
        return None, []
    return sweep, [Call(function, native.SWEEP, starts, place)]
