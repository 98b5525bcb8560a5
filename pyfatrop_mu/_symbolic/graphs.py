"""Looks inside CasADi functions, and rebuilds their graphs with some nodes replaced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import starts_of
from pyfatrop_mu._casadi.tape import read_tape


def operation_codes(names: str) -> frozenset[int]:
    """Leaves out those that this version of CasADi does not have."""
    return frozenset(getattr(ca, f"OP_{n}") for n in names.split() if hasattr(ca, f"OP_{n}"))


# These only move entries about, negate them or add them up.
SUMMING = operation_codes("""
    ADD SUB NEG TWICE TRANSPOSE HORZCAT VERTCAT DIAGCAT HORZSPLIT VERTSPLIT DIAGSPLIT RESHAPE
    GETNONZEROS ADDNONZEROS SETNONZEROS PROJECT HORZREPMAT HORZREPSUM SPARSITY_CAST""")
# These pass their first operand on, and check or print something on the way.
WATCHING = operation_codes("ASSERTION MONITOR DUMP")


def nonzeros(*matrices: Any) -> Any:
    """Of all the matrices, as one dense column."""
    return (
        _as_column(matrices[0]) if len(matrices) == 1 else ca.vcat(list(map(_as_column, matrices)))
    )


def _as_column(matrix: Any) -> Any:
    if matrix.is_dense() and matrix.is_column():
        return matrix
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz()))


def _shaped_like(result: ca.MX, node: ca.MX) -> ca.MX:
    """Simplifying can change a result's sparsity."""
    return result if result.is_dense() and node.is_dense() else ca.project(result, node.sparsity())


def as_matrices(column: Any, patterns: Sequence[ca.Sparsity]) -> list[Any]:
    """The inverse of `nonzeros`."""
    parts = ca.vertsplit(column, starts_of(np.array([own.nnz() for own in patterns])).tolist())
    return [ca.sparsity_cast(part, own) for part, own in zip(parts, patterns, strict=True)]


def input_patterns(function: ca.Function) -> list[ca.Sparsity]:
    return [function.sparsity_in(i) for i in range(function.n_in())]


def output_patterns(function: ca.Function) -> list[ca.Sparsity]:
    return [function.sparsity_out(i) for i in range(function.n_out())]


def results_of(node: ca.MX) -> list[ca.MX]:
    return [node.get_output(i) for i in range(node.n_out())] if node.has_output() else [node]


def operations_of(function: ca.Function) -> list[int]:
    return list(read_tape(function, has_operands=False).operations.tolist())


def nodes_of(function: ca.Function, operation: int) -> list[ca.MX]:
    """The nodes of one kind in an MX function."""
    operations = operations_of(function)
    return [function.instruction_MX(i) for i, own in enumerate(operations) if own == operation]


def outputs_of(function: ca.Function) -> list[ca.MX]:
    """An MX function's outputs in its own `mx_in()`, even if it refuses to be inlined."""
    outputs = list(function.call(function.mx_in()))
    calls = (own.dep(0) for own in outputs if own.is_output())
    if not any(own.is_call() and hash(own.which_function()) == hash(function) for own in calls):
        return outputs
    pieces: list[list[ca.MX]] = [[ca.MX(0, 1)] for _ in range(function.n_out())]
    for node in sorted(nodes_of(function, ca.OP_OUTPUT), key=lambda node: node.info()["offset"]):
        pieces[node.info()["ind"]].append(node.dep(0))
    return [
        ca.sparsity_cast(nonzeros(*own), pattern)
        for own, pattern in zip(pieces, output_patterns(function), strict=True)
    ]


def mapped(function: ca.Function) -> tuple[ca.Function, int] | None:
    """For a map, its function and how many times it calls that."""
    if function.class_name() not in ("Map", "OmpMap", "ThreadMap"):
        return None
    return function.info()["f"], int(function.info()["n"])


def apply_again(node: ca.MX, operands: list[ca.MX]) -> list[ca.MX]:
    """The results of the node's operation on other operands."""
    if all(hash(operand) == hash(node.dep(i)) for i, operand in enumerate(operands)):
        return results_of(node)
    return list(node.eval_mx(operands))


def rebuild_mx(
    roots: Sequence[ca.MX],
    rebuild: Callable[[ca.MX, list[ca.MX]], list[ca.MX]],
    cut: Callable[[ca.MX], list[ca.MX] | None] = lambda _: None,
) -> list[ca.MX]:
    """`rebuild` gives a node's new results from its new operands.

    If `cut` gives them instead, the node's operands are not visited.
    """
    done: dict[int, list[ca.MX]] = {}
    pending: list[tuple[ca.MX, list[ca.MX] | None]] = [(root, None) for root in roots]
    while pending:
        node, operands = pending.pop()
        key = hash(node)
        if operands is None:
            if key in done:
                continue
            if not (count := node.n_dep()):
                done[key] = [node]
            elif not node.is_output() and (results := cut(node)) is not None:
                done[key] = results
            else:
                operands = [node.dep(i) for i in range(count)]
                pending += [(node, operands), *((operand, None) for operand in operands)]
            continue
        if node.is_output():
            result = done[hash(operands[0])][node.which_output()]
            done[key] = [_shaped_like(result, node)]
        else:
            results = rebuild(node, [done[hash(operand)][0] for operand in operands])
            done[key] = results if node.has_output() else [_shaped_like(results[0], node)]
    return [done[hash(root)][0] for root in roots]


def rebuild_sx(
    function: ca.Function,
    arguments: list[ca.SX],
    call: Callable[[ca.Function, list[ca.SX]], list[ca.SX]],
) -> list[ca.SX]:
    """An SX function's outputs for these arguments, with `call` in place of each call in it."""
    nodes = function.instructions_sx().nonzeros()
    callees = (node.which_function() for node in nodes if node.is_call())
    inputs = [argument.nonzeros() for argument in arguments]
    outputs = [ca.SX.zeros(pattern) for pattern in output_patterns(function)]
    held: dict[int, Any] = {}
    for i, operation in enumerate(operations_of(function)):
        read, written = function.instruction_input(i), function.instruction_output(i)
        if operation == ca.OP_OUTPUT:
            outputs[written[0]].nz[written[1]] = held[read[0]]
        elif operation == ca.OP_INPUT:
            held[written[0]] = inputs[read[0]][read[1]]
        elif operation == ca.OP_CONST:
            held[written[0]] = ca.SX(function.instruction_constant(i))
        elif operation == ca.OP_CALL:
            callee, given = next(callees), ca.vertcat(ca.SX(0, 1), *(held[r] for r in read))
            results = call(callee, as_matrices(given, input_patterns(callee)))
            held.update(zip(written, nonzeros(*results).nonzeros(), strict=True))
        else:
            apply = ca.SX.unary if len(read) == 1 else ca.SX.binary
            held[written[0]] = apply(operation, *(held[r] for r in read))
    return outputs
