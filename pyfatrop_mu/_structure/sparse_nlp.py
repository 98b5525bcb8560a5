"""An NLP as the solver sees it: sparsity, and where to find each number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals, distinct, join
from pyfatrop_mu._binding.description import Kernel, LinearMap

CONSTANT = -1  # the source of a term that is just its weight
FREE, EQUALITY, INEQUALITY = range(3)
_NO_BOUND = 1e19  # as in Ipopt, whose users write 1e20 for infinity

# Given the memory, returns a function that fills in its numbers for one event.
EvaluatorFactory = Callable[[Reals], Callable[[int], None]]


@dataclass(frozen=True)
class Terms:
    """Entry (row, col) is the sum of its terms, each weight * memory[source]."""

    row: Ints
    col: Ints
    source: Ints
    weight: Reals

    def select(self, chosen: Mask) -> Terms:
        return Terms(self.row[chosen], self.col[chosen], self.source[chosen], self.weight[chosen])


class TermList:
    def __init__(self) -> None:
        self._parts: list[tuple[Any, ...]] = []

    def add(self, row: Any, col: Any, source: Any, weight: Any = 1.0) -> None:
        self._parts.append(tuple(np.broadcast_arrays(row, col, source, weight)))

    def finish(self) -> Terms:
        row, col, source = (join([part[i] for part in self._parts]) for i in range(3))
        return Terms(row, col, source, join([part[3] for part in self._parts], np.float64))


def linear_map(size: int, target: Ints, source: Ints, weight: Reals) -> LinearMap:
    constant = source == CONSTANT
    base = np.bincount(target[constant], weight[constant], size).astype(np.float64)
    return LinearMap(base, target[~constant], source[~constant], weight[~constant])


class MemoryPlan:
    """Lays out the one array that evaluation reads and writes."""

    def __init__(self, variables: int, rows: int, parameters: int) -> None:
        self.variables, self.rows, self.parameters = variables, rows, parameters
        self.weights_at = variables  # of the rows, and then of the objective
        self.parameters_at = variables + rows + 1
        self.size = self.parameters_at + parameters
        self._constants: list[tuple[int, Reals]] = []

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def store(self, values: Reals) -> Ints:
        """Reserves places that hold these values."""
        offset = self.reserve(values.size)
        self._constants.append((offset, values.ravel()))
        return offset + np.arange(values.size).reshape(values.shape)

    def allocate(self) -> Reals:
        memory: Reals = np.r_[np.zeros(self.size), 1.0]  # constant terms read the 1
        for offset, values in self._constants:
            memory[offset : offset + values.size] = values
        return memory


@dataclass(frozen=True)
class Incidence:
    """The constraint Jacobian's distinct entries, sorted by row, and the Hessian's couplings."""

    row: Ints
    col: Ints
    coefficient: Reals  # the entry if it is constant, and otherwise 0
    pairs: Ints  # (count, 2)


@dataclass(frozen=True)
class SparseNlp:
    """Row number `plan.rows` is the objective. The Hessian has each pair in one triangle only."""

    plan: MemoryPlan
    values: Terms
    jacobian: Terms
    hessian: Terms
    kernels: list[Kernel] = field(default_factory=list)
    evaluator: EvaluatorFactory | None = None

    @cached_property
    def incidence(self) -> Incidence:
        width = self.plan.variables
        terms = self.jacobian.select(self.jacobian.row < self.plan.rows)
        keys, entry = np.unique(terms.row * width + terms.col, return_inverse=True)
        varies = np.bincount(entry, terms.source != CONSTANT, len(keys)) > 0
        total = np.bincount(entry, terms.weight, len(keys))
        coefficient = np.where(varies | ~np.isfinite(total), 0.0, total)
        low = np.minimum(self.hessian.row, self.hessian.col)
        high = np.maximum(self.hessian.row, self.hessian.col)
        pairs = distinct((low * width + high)[low != high])
        return Incidence(*np.divmod(keys, width), coefficient, np.stack(np.divmod(pairs, width), 1))


def kinds_of(lower: Reals, upper: Reals) -> Ints:
    bounded = (lower > -_NO_BOUND) | (upper < _NO_BOUND)
    return np.where(lower == upper, EQUALITY, np.where(bounded, INEQUALITY, FREE))
