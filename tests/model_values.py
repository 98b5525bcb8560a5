"""Evaluates a problem as the solver is told to: from its kernels and terms."""

import casadi as ca
import numpy as np

from pyfatrop_mu._binding.library import HESSIAN, JACOBIAN, LANES, PREPARE, VALUES
from pyfatrop_mu._solver.options import parse_options
from pyfatrop_mu._symbolic.tape import CONSTANT, FETCH, INPUT, NATIVE_OPERATION, OUTPUT

_CASADI_OPERATION = {ours: theirs for theirs, ours in NATIVE_OPERATION.items()}


def formulated(problem, **options):
    return problem._formulate(parse_options({"compile": False, **options}))


def evaluate(nlp, x, p, weights):
    """The rows and then the objective, their Jacobian, and the Hessian of their weighted sum."""
    plan, memory = nlp.plan, nlp.plan.allocate()
    memory[: plan.parameters_at + plan.parameters] = np.r_[x, weights, p]
    by_casadi = nlp.evaluator and nlp.evaluator(memory)
    for event in (PREPARE, VALUES, JACOBIAN, HESSIAN):
        for kernel in nlp.kernels:
            if kernel.event == event:
                _run(kernel, memory)
        if by_casadi:
            by_casadi(event)

    def add_up(terms, *shape):
        total = np.zeros(shape)
        with np.errstate(all="ignore"):
            np.add.at(total, (terms.row, terms.col), terms.weight * memory[terms.source])
        return total

    half = add_up(nlp.hessian, plan.variables, plan.variables)
    return (
        add_up(nlp.values, plan.rows + 1, 1).ravel(),
        add_up(nlp.jacobian, plan.rows + 1, plan.variables),
        np.where(np.eye(plan.variables), half, half + half.T),
    )


def _run(kernel, memory):
    blocks, held = len(kernel.gather), {}
    outputs = memory[kernel.output_offset :][: blocks * kernel.outputs * LANES]
    for native, result, a, b in kernel.code.tolist():
        operation = _CASADI_OPERATION[native]
        if operation == CONSTANT:
            held[result] = ca.DM(np.full(blocks * LANES, kernel.constants[a]))
        elif operation == INPUT:
            held[result] = ca.DM(memory[kernel.gather[:, a].ravel()])
        elif operation == OUTPUT:
            outputs.reshape(blocks, -1, LANES)[:, result] = held[a].full().reshape(blocks, LANES)
        elif operation == FETCH:
            held[result] = ca.DM(memory[held[a].full().astype(int).ravel()])
        else:  # a unary operation ignores its second operand
            held[result] = ca.DM.binary(operation, held[a], held[b])
