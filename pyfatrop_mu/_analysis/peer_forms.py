"""The ways in which a CasADi user can hand the same staged NLP to a compiler."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._analysis.peers import called_functions
from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._solver.problem import Problem, blocks_of, description_of
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block
from pyfatrop_mu._symbolic.graphs import rebuild_sx

_Part = tuple[Any, Ints, Ints]  # a column of values, with the row and the column of each


def expanded(function: ca.Function, order: int) -> tuple[list[Any], list[Any]]:
    """Its inputs and outputs in SX. Unless the order is 0, derivatives are right only up to it.

    CasADi looks a table up anew for each direction of a derivative. As a Taylor polynomial about
    its own argument, it is looked up once for each order.
    """

    def taylor(table: ca.Function, arguments: list[Any]) -> list[Any]:
        if not order or (table.nnz_in(), table.nnz_out()) != (1, 1):
            return list(table.call(arguments))
        terms = [table(at := ca.MX.sym("at"))]
        for _ in range(order):
            terms.append(ca.jacobian(terms[-1], at))
        frozen = _frozen(at, ca.vertcat(at, *terms))
        centre, *values = frozen(*arguments).elements()
        total = values[order]
        for n in range(order, 0, -1):
            total = values[n - 1] + (arguments[0] - centre) / n * total
        return [total]

    flat = function.expand()
    inputs = flat.sx_in()
    return inputs, [ca.cse(output) for output in rebuild_sx(flat, inputs, taylor)]


def _frozen(argument: Any, values: Any) -> ca.Function:
    """A function whose derivatives are zero. With `is_diff_in`, SX would make them NaN."""
    x, y = ca.SX.sym("x"), ca.SX.sym("y", values.numel())
    zeros = {
        name: ca.Function(name, [x, y, ca.SX.sym("seed", seed.numel())], [ca.SX.zeros(own.numel())])
        for name, seed, own in (("fwd1_frozen", x, y), ("adj1_frozen", y, x))
    }
    return ca.Function("frozen", [argument], [values], {"cache": zeros, "never_inline": True})


class Forms:
    """The NLP as loops over its stages. Each form gives the functions that Fatrop calls."""

    def __init__(self, problem: Problem, options: dict[str, Any]) -> None:
        self._blocks, self._options = blocks_of(problem), options
        self._variables, self._rows, parameters = description_of(problem).sizes
        self._x, self._p = ca.MX.sym("x", self._variables), ca.MX.sym("p", parameters)
        self._lam_f, self._lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", self._rows)
        f, g = self._objective(), self._constraints(with_jacobian=False)[0]
        self.nlp = {"x": self._x, "p": self._p, "f": f, "g": g}

    def by_name(self) -> dict[str, Callable[[], list[ca.Function]]]:
        return {
            "derivatives by stage": self._derivatives_by_stage,
            "MX calls": lambda: called_functions(self.nlp, self._options),
            "expanded SX": lambda: called_functions(self.nlp, self._options | {"expand": True}),
        }

    def last_call(self) -> ca.Function:
        """The plugin calls it after a solve, and without calc_lam_p reads only f and g."""
        gradients = [ca.MX.zeros(symbols.numel()) for symbols in (self._x, self._p)]
        inputs = [self._x, self._p, self._lam_f, self._lam_g]
        return ca.Function("nlp_grad", inputs, [self.nlp["f"], self.nlp["g"], *gradients])

    def _derivatives_by_stage(self) -> list[ca.Function]:
        """As short as the calls' code, and as sparse as the expanded one."""
        point, multipliers = [self._x, self._p], [self._lam_f, self._lam_g]
        return [
            ca.Function("nlp_f", point, [self.nlp["f"]]),
            ca.Function("nlp_g", point, [self.nlp["g"]]),
            ca.Function("nlp_grad_f", point, [self._gradient()]),
            ca.Function("nlp_jac_g", point, self._constraints(with_jacobian=True)),
            ca.Function("nlp_hess_l", point + multipliers, self._lagrangian()),
        ]

    def _objective(self) -> Any:
        total = ca.MX(0)
        for block in self._blocks:
            stage = _Stage(block)
            total += ca.sum1(self._across(stage, [stage.cost])[0])
        return total

    def _gradient(self) -> Any:
        parts = []
        for stage in map(_Stage, self._blocks):
            (values,) = self._across(stage, [ca.densify(ca.gradient(stage.cost, stage.x))])
            parts.append(_vector(values, stage.block.variables))
        return ca.densify(_summed(parts, self._variables, 1))

    def _constraints(self, *, with_jacobian: bool) -> list[Any]:
        vectors, matrices = [], []
        for stage in (_Stage(block, int(with_jacobian)) for block in self._blocks):
            jacobians = [ca.jacobian(stage.g, stage.x)] if with_jacobian else []
            values, *entries = self._across(stage, [stage.g, *jacobians])
            vectors.append(_vector(values, stage.rows))
            for own, jacobian in zip(entries, jacobians, strict=True):
                matrices.append(_matrix(own, jacobian, stage.rows, stage.block.variables))
        g = ca.densify(_summed(vectors, self._rows, 1))
        return [g, _summed(matrices, self._rows, self._variables)] if with_jacobian else [g]

    def _lagrangian(self) -> list[Any]:
        vectors, matrices = [], []
        for stage in (_Stage(block, 2) for block in self._blocks):
            places = stage.block.variables
            lagrangian = stage.lam_f * stage.cost + ca.dot(stage.lam_g, stage.g)
            hessian, gradient = ca.hessian(lagrangian, stage.x)
            values, entries = self._across(stage, [ca.densify(gradient), hessian], weighted=True)
            vectors.append(_vector(values, places))
            matrices.append(_matrix(entries, hessian, places, places))
        size = self._variables
        return [ca.densify(_summed(vectors, size, 1)), _summed(matrices, size, size)]

    def _across(self, stage: _Stage, outputs: list[Any], *, weighted: bool = False) -> list[Any]:
        """The nonzeros of each output, for one use of the stage after the other."""
        block, symbols = stage.block, [stage.x, stage.p]
        inputs = [_picked(self._x, block.variables), _picked(self._p, block.parameters)]
        if weighted:
            symbols += [stage.lam_f, stage.lam_g]
            inputs += [self._lam_f, _picked(self._lam_g, stage.rows)]
        columns = [ca.vertcat(ca.SX(0, 1), *output.nonzeros()) for output in outputs]
        function = ca.Function("stage", symbols, columns, {"cse": True})
        return [ca.vec(own) for own in function.map(len(block.variables)).call(inputs)]


class _Stage:
    """A block in SX, with its cost apart from its rows."""

    def __init__(self, block: Block, order: int = 0) -> None:
        (self.x, self.p), (outputs,) = expanded(block.function, order)
        self.block, outputs = block, ca.densify(outputs)
        is_cost = block.rows[0] == OBJECTIVE
        self.rows = block.rows[:, ~is_cost]
        self.g = outputs[np.flatnonzero(~is_cost).tolist(), 0]
        self.cost = ca.densify(ca.sum1(outputs[np.flatnonzero(is_cost).tolist(), 0]))
        self.lam_f, self.lam_g = ca.SX.sym("lam_f"), ca.SX.sym("lam_g", self.g.numel())


def _picked(symbols: Any, places: Ints) -> Any:
    """A column for each row of places."""
    if not places.size:
        return ca.MX(*places.T.shape)
    return ca.reshape(symbols[places.ravel().tolist()], *places.T.shape)


def _vector(values: Any, rows: Ints) -> _Part:
    return values, rows.ravel(), np.zeros(rows.size, np.int64)


def _matrix(values: Any, like: Any, rows: Ints, columns: Ints) -> _Part:
    own_rows, own_columns = like.sparsity().get_triplet()
    return values, rows[:, own_rows].ravel(), columns[:, own_columns].ravel()


def _summed(parts: Sequence[_Part], height: int, width: int) -> Any:
    """The sparse matrix with these entries."""
    values = ca.vertcat(*(part[0] for part in parts))
    rows, columns = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
    keys, first, target = np.unique(columns * height + rows, return_index=True, return_inverse=True)
    pattern = ca.Sparsity.triplet(height, width, rows[first].tolist(), columns[first].tolist())
    if len(keys) == len(target):
        return ca.sparsity_cast(values[first.tolist()], pattern)
    adding = ca.Sparsity.triplet(len(keys), len(target), target.tolist(), list(range(len(target))))
    return ca.sparsity_cast(ca.mtimes(ca.DM(adding, 1.0), values), pattern)
