"""An NLP as the solver sees it: sparsity, and where to find each number."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals, join, starts_of
from pyfatrop_mu._binding.description import (
    Kernel,
    LinearMap,
    ModelDescription,
    QuasiNewtonBlocks,
    Sparsity,
)

CONSTANT = -1  # the source of a term that is just its weight
FREE, EQUALITY, INEQUALITY = range(3)
_NO_BOUND = 1e19  # as in Ipopt, whose users write 1e20 for infinity
_BYTES_AN_ENTRY = 400  # of a Hessian, over set-up and factorisation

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
    steady_part: Reals  # the sum of its constant terms
    pairs: Ints  # (count, 2), sorted, and each with the lower variable first

    def select(self, chosen: Mask) -> Incidence:
        row, col = self.row[chosen], self.col[chosen]
        return Incidence(row, col, self.coefficient[chosen], self.steady_part[chosen], self.pairs)

    def active(self, row_kinds: Ints) -> Incidence:
        """Without the rows that have no bounds."""
        return self.select(row_kinds[self.row] != FREE)


@dataclass(frozen=True)
class SparseNlp:
    """Row number `plan.rows` is the objective. The Hessian has each pair in one triangle only."""

    plan: MemoryPlan
    values: Terms
    jacobian: Terms
    hessian: Terms
    kernels: list[Kernel] = field(default_factory=list)
    evaluator: EvaluatorFactory | None = None
    hessian_model: str = "exact"
    quasi_newton: QuasiNewtonBlocks | None = None

    @cached_property
    def _jacobian_entries(self) -> tuple[Ints, Ints]:
        """The distinct entries as row * variables + col, and the entry of each term."""
        return np.unique(
            self.jacobian.row * self.plan.variables + self.jacobian.col, return_inverse=True
        )

    @cached_property
    def _hessian_entries(self) -> tuple[Ints, LinearMap]:
        """The distinct pairs as low * variables + high, and the map to the diagonal and them."""
        terms, width = self.hessian, self.plan.variables
        low, high = np.minimum(terms.row, terms.col), np.maximum(terms.row, terms.col)
        pairs, entry = np.unique((low * width + high)[low != high], return_inverse=True)
        low[low != high] = width + entry
        return pairs, linear_map(width + len(pairs), low, terms.source, terms.weight)

    @cached_property
    def incidence(self) -> Incidence:
        width, terms = self.plan.variables, self.jacobian
        keys, entry = self._jacobian_entries
        is_constant = terms.source == CONSTANT
        varies = np.bincount(entry, ~is_constant, len(keys)) > 0
        steady = np.bincount(entry[is_constant], terms.weight[is_constant], len(keys)).astype(float)
        steady[~np.isfinite(steady)] = 0
        row, col = np.divmod(keys, width)
        pairs = np.stack(np.divmod(self._hessian_entries[0], width), 1)
        whole = Incidence(row, col, np.where(varies, 0.0, steady), steady, pairs)
        return whole.select(row < self.plan.rows)

    @cached_property
    def hessian_diagonal(self) -> Mask:
        """Which variables have an entry there."""
        on_diagonal = self.hessian.row[self.hessian.row == self.hessian.col]
        return np.bincount(on_diagonal, minlength=self.plan.variables) > 0

    def describe(self, row_kinds: Ints) -> ModelDescription:
        """For the native library. Its Jacobian has the entries of incidence.active(row_kinds)."""
        plan, terms, incidence = self.plan, self.jacobian, self.incidence
        keys, entry = self._jacobian_entries
        is_active = row_kinds[incidence.row] != FREE
        entries = int(is_active.sum())
        gradient = entries + keys[len(is_active) :] % plan.variables
        target = np.r_[np.where(is_active, np.cumsum(is_active) - 1, -1), gradient][entry]
        used = target >= 0
        return ModelDescription(
            variables=plan.variables,
            rows=plan.rows,
            kernels=self.kernels if self.evaluator is None else None,
            jacobian_sparsity=_by_rows(
                incidence.row[is_active], incidence.col[is_active], plan.rows
            ),
            hessian_sparsity=_by_rows(incidence.pairs[:, 0], incidence.pairs[:, 1], plan.variables),
            values=linear_map(
                plan.rows + 1, self.values.row, self.values.source, self.values.weight
            ),
            jacobian=linear_map(
                entries + plan.variables, target[used], terms.source[used], terms.weight[used]
            ),
            hessian=self._hessian_entries[1],
            quasi_newton=self.quasi_newton,
        )


def _by_rows(row: Ints, col: Ints, rows: int) -> Sparsity:
    return Sparsity(starts_of(np.bincount(row, minlength=rows)), col)


def require_room(hessian_entries: float, megabytes: float) -> None:
    """Refuses a Hessian from an estimate of its size, as even listing its entries would be slow."""
    if (needed := hessian_entries * _BYTES_AN_ENTRY / 1e6) > megabytes:
        raise ValueError(
            f"the Hessian has about {hessian_entries:,.0f} entries, which need {needed:,.0f} MB, "
            f"and max_factor_memory allows {megabytes:,.0f}. Raise it, or give the sums that tie "
            "many variables together variables of their own."
        )


def kinds_of(lower: Reals, upper: Reals) -> Ints:
    bounded = (lower > -_NO_BOUND) | (upper < _NO_BOUND)
    return np.where(lower == upper, EQUALITY, np.where(bounded, INEQUALITY, FREE))
