"""The common form of every CasADi model: functions, each applied at many places."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints

OBJECTIVE = -1


@dataclass(frozen=True)
class Block:
    """`function` maps (variables, parameters) to one vector. Each index array has a row a use.

    Outputs that go to the same row of the NLP, or to OBJECTIVE, are added up.
    """

    function: ca.Function
    variables: Ints
    parameters: Ints
    rows: Ints


def column(expression: Any, kind: type) -> Any:
    """A dense column of the given symbolic type; None is empty and a list is stacked."""
    return ca.densify(sparse_column(expression, kind))


def sparse_column(expression: Any, kind: type) -> Any:
    if expression is None:
        return kind(0, 1)
    if isinstance(expression, list | tuple):
        return ca.vertcat(kind(0, 1), *(sparse_column(part, kind) for part in expression))
    try:
        return ca.vec(kind(without_struct(expression)))
    except (NotImplementedError, TypeError) as error:
        raise TypeError(
            f"expected a casadi.{kind.__name__} expression or numbers, got "
            f"{type(expression).__name__}; a model must use either SX or MX throughout"
        ) from error


def without_struct(expression: Any) -> Any:
    """The structs of casadi.tools keep their entries in `cat`."""
    return getattr(expression, "cat", expression)


def entries_of(sparsity: ca.Sparsity) -> tuple[Ints, Ints]:
    """The row and the column of each nonzero."""
    row, col = sparsity.get_triplet()
    return np.array(row, np.int64), np.array(col, np.int64)


def make_function(what: str, variables: Any, parameters: Any, outputs: Any) -> ca.Function:
    """Raises a ValueError that names any symbol which the outputs use without declaring it.

    Of sparse parameters, the function takes the nonzeros.
    """
    for role, symbols in (("variables", variables), ("parameters", parameters)):
        if not symbols.is_valid_input():
            raise ValueError(f"the {role} of {what} must be plain symbols, got {symbols!s:.200}")
    try:
        function = ca.Function("block", [variables, parameters], [outputs], {"allow_free": True})
    except RuntimeError as error:
        raise ValueError(f"the symbols of {what} must be distinct: {error}") from error
    if function.has_free():
        raise ValueError(
            f"{what} uses symbols that are neither its variables nor its parameters: "
            f"{', '.join(function.get_free()[:10])}"
        )
    if parameters.is_dense():
        return function
    given = type(parameters).sym("p", parameters.nnz())
    arguments = [variables, ca.sparsity_cast(given, parameters.sparsity())]
    return ca.Function("block", [variables, given], function.call(arguments, True, False))
