"""An NLP as the solver sees it: sparsity, and where to find each number."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Mask, Reals, join
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Listing
from pyfatrop_mu._binding.description import QuasiNewtonBlocks
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._casadi.symbols import casadi_symbol, share_gil

CONSTANT = -1  # the source of a term that is just its weight
FREE, EQUALITY, INEQUALITY = range(3)
_CALL_OPERATOR = "_ZNK6casadi8FunctionclEPPKdPPdPxS4_"
_NO_BOUND = 1e19  # as in Ipopt, whose users write 1e20 for infinity
_BYTES_AN_ENTRY = 400  # of a Hessian, over set-up and factorisation

# For a model in Python. Given the memory, returns a function that fills it in for one event.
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

    def to_native(self, keep: native.Borrowed) -> native.Terms:
        indices = map(keep.ints, (self.row, self.col, self.source))
        return native.Terms(*indices, keep.reals(self.weight))


class TermList:
    def __init__(self) -> None:
        self._parts: list[tuple[Any, ...]] = []

    def add(self, row: Any, col: Any, source: Any, weight: Any = 1.0) -> None:
        self._parts.append(tuple(np.broadcast_arrays(row, col, source, weight)))

    def finish(self) -> Terms:
        row, col, source = (join([part[i] for part in self._parts]) for i in range(3))
        return Terms(row, col, source, join([part[3] for part in self._parts], np.float64))


class MemoryPlan:
    """Lays out the one array that evaluation reads and writes."""

    def __init__(self, variables: int, rows: int, parameters: int) -> None:
        self.variables, self.rows, self.parameters = variables, rows, parameters
        self.weights_at = variables  # of the rows, and then of the objective
        self.parameters_at = variables + rows + 1
        self.size = self.parameters_at + parameters
        self.stored: tuple[Ints, Reals] = np.zeros(0, np.int64), np.zeros(0)  # places and numbers

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count


@dataclass(frozen=True)
class Call:
    """A CasADi function that native code evaluates; see pfm_call."""

    function: Any
    event: int
    arguments: Sequence[int]
    result: int
    failure: int = -1

    def to_native(self, keep: native.Borrowed) -> native.Call:
        function = self.function
        share_gil()
        return native.Call(
            *(int(function.this), casadi_symbol(_CALL_OPERATOR)),
            *(
                function.sz_arg(),
                function.sz_res(),
                function.sz_iw(),
                function.sz_w(),
                keep.ints(self.arguments),
            ),
            *(self.event, self.result, function.nnz_out(0), self.failure),
        )


@dataclass
class Evaluation:
    """How a model is evaluated, for reports."""

    is_native: bool = False  # all but the parts that say otherwise
    parts: dict[str, str] = field(default_factory=dict)  # what evaluates each
    lifted: int = 0  # of the plan's variables and rows; see native/host/model/functions.hpp
    elements: int = 0
    shapes: int = 0  # the distinct elements
    instructions: int = 0
    compiled: int = 0  # instructions
    seconds: dict[str, float] = field(default_factory=dict)
    listings: dict[int, Listing] = field(default_factory=dict)  # that an export will compile
    stand_ins: tuple[str, ...] = ()  # the parts that CasADi could take over, the inner ones first
    loosest_tolerance: float = 0.0  # of a method among those that differs from CasADi's


class Claim(NamedTuple):
    """How a solve ended. Values and bounds are of the rows followed by the variables."""

    values: Reals
    objective: float
    bounds: Reals
    parameters: Reals
    invalid_order: int | None  # of the derivative that is not finite, if that ended it


FAILS_TOO = "CasADi fails there too"  # the start of a finding, which its reason follows


class Verdict(NamedTuple):
    finding: str
    warning: str = ""
    distrusted: tuple[str, ...] = ()  # if CasADi is to take over some more parts
    nlp: SparseNlp | None = None  # in which it does


# Holds an NLP's claim against the model as CasADi evaluates it.
Referee = Callable[["SparseNlp", Claim], Verdict]


class SparseNlp:
    """Row number `plan.rows` is the objective. The Hessian has each pair in one triangle only."""

    def __init__(
        self,
        plan: MemoryPlan,
        terms: Sequence[Terms | native.Terms],  # of the values, the Jacobian and the Hessian
        evaluation: Evaluation,
        evaluator: EvaluatorFactory | None = None,
        hessian_model: str = "exact",
        quasi_newton: QuasiNewtonBlocks | None = None,
        *,
        kernels: NativeObject | None = None,
        calls: Sequence[Call] = (),
        sweep: native.Sweep | None = None,
    ) -> None:
        self.plan, self.evaluation, self.evaluator = plan, evaluation, evaluator
        self.hessian_model, self.calls = hessian_model, calls
        # Gives what the parameters do to this NLP's optimality conditions, if that can be found.
        self.find_products: Callable[[SparseNlp], SparseNlp | None] = lambda _: None
        self.referee: Referee | None = None  # unless the user's own functions are what runs
        keep, size = native.Borrowed(), plan.size + 1
        listed = (native.Call * len(calls))(*(call.to_native(keep) for call in calls))
        described = native.Functions(
            *(plan.variables, plan.rows, plan.parameters, evaluation.lifted, size),
            *(part.to_native(keep) if isinstance(part, Terms) else part for part in terms),
            quasi_newton.to_native(keep, size) if quasi_newton else native.QuasiNewton(),
            *(keep.ints(plan.stored[0]), keep.reals(plan.stored[1])),
            *(ctypes.addressof(listed), len(calls)),
            sweep or native.Sweep(),
        )
        self.functions = NativeObject(
            native.library.pfm_functions_create(described, kernels and kernels.handle)
        )

    def constraint_entries(self) -> tuple[Ints, Ints, Reals]:
        """The Jacobian's rows and columns, and each entry if it is constant and otherwise 0."""
        functions = self.functions
        return functions.ints("row"), functions.ints("col"), functions.reals("coefficient")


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
