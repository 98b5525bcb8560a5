"""Reads CasADi functions as native callees, each function once however often it is called."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, join
from pyfatrop_mu._binding.builder import Builder, Callee
from pyfatrop_mu._binding.library import OPERATIONS
from pyfatrop_mu._casadi.function_options import is_differentiable, special_option_of
from pyfatrop_mu._casadi.proof import NotNativeError, pass_on_interrupt
from pyfatrop_mu._casadi.solvers import INTEGRATORS, ROOTFINDERS
from pyfatrop_mu._casadi.tape import read_tape
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._symbolic import integrators, interpolants, maps, rootfinders, switches
from pyfatrop_mu._symbolic.foreign import ForeignParts
from pyfatrop_mu._symbolic.graphs import nonzeros, outputs_of
from pyfatrop_mu._symbolic.nodes import IS_CUT, Nodes, Pattern
from pyfatrop_mu._symbolic.reading import Reading
from pyfatrop_mu._symbolic.wiring import MEANINGS, Wiring, input_sizes, output_sizes

_LONG_VECTOR = 20  # scalar operations to one that was written
_DEEPEST = 60  # which stays within Python's limit on recursion
_PLAIN = {"live_variables": False, "max_io": 0}


class UnreadableError(Exception):
    """Only CasADi can evaluate the whole model."""


class _Known(NamedTuple):
    callee: Callee
    function: ca.Function  # which keeps its hash its own
    is_fallible: bool


class Reader(Reading):
    def __init__(self, builder: Builder, foreign: ForeignParts, options: Options) -> None:
        super().__init__(builder, options)
        self._foreign = foreign
        self._known: dict[int, _Known] = {}
        self._operations: dict[int, Callee] = {}
        self._nodes = Nodes(self)
        self._written = self._expanded = 0  # instructions
        self._has_solvers, self._depth = False, 0

    @property
    def is_vectorised(self) -> bool:
        """Whether what was read is mostly matrix operations, which CasADi evaluates well."""
        return not self._has_solvers and self._expanded > _LONG_VECTOR * self._written

    @contextmanager
    def tentatively(self) -> Iterator[None]:
        before = dict(self.parts), dict(self._known)
        try:
            yield
        except NotNativeError:
            self.parts, self._known = before
            raise

    def callee_of(self, function: ca.Function) -> Callee:
        if (known := self._known.get(key := hash(function))) is not None:
            self.fallible_calls += known.is_fallible
            return known.callee
        name, before = _name_of(function), self.fallible_calls
        self._depth += 1
        try:
            if self._depth > _DEEPEST:
                raise NotNativeError(f"it is nested more than {_DEEPEST} calls deep")
            with self.standing_in(name):
                callee = self._with_flags(function, self._read(function))
        except NotNativeError as error:
            callee = self.leave_to_casadi(function, name, str(error))
        self._depth -= 1
        self._known[key] = _Known(callee, function, self.fallible_calls > before)
        return callee

    def leave_to_casadi(self, function: ca.Function, name: str, why: str) -> Callee:
        self.fallible_calls += 1
        outputs = function.nnz_out()
        callee = self.builder.define("foreign", function.nnz_in(), outputs, outputs=outputs)
        self._foreign.add(callee.number, function, name)
        self.parts[name] = f"CasADi, as {why}"
        return callee

    def _read(self, function: ca.Function) -> Callee:
        kind = function.class_name()
        if kind in ("SXFunction", "MXFunction"):
            if why := special_option_of(function):
                raise NotNativeError(why)
            return self.graph_of(function)
        if kind in maps.KINDS:
            return maps.read(self, function)
        if kind == "Switch":
            return switches.read(self, function)
        if kind.endswith("Interpolant"):
            callee, how = interpolants.read(self, function)
        elif kind in ROOTFINDERS:
            callee, how = rootfinders.read(self, function)
        elif kind in INTEGRATORS:
            if self.options.integrators == "casadi":
                raise NotNativeError("the option integrators asks for it")
            callee, how = integrators.read(self, function)
        else:
            raise NotNativeError("it has no native form")
        self.parts[_name_of(function)] = how
        self._has_solvers |= not kind.endswith("Interpolant")
        return callee

    def _with_flags(self, function: ca.Function, callee: Callee) -> Callee:
        if is_differentiable(function):
            return callee
        wiring = Wiring(self.builder, function.nnz_in())

        def freeze(slots: Ints, flags: list[bool], sizes: list[int]) -> Ints:
            slots, is_frozen = slots.copy(), ~np.repeat(np.array(flags, bool), sizes)
            slots[is_frozen] = wiring.apply("frozen", slots[is_frozen])
            return slots

        results = wiring.call(
            callee, freeze(wiring.inputs, function.is_diff_in(), input_sizes(function))
        )
        return wiring.finish(freeze(results, function.is_diff_out(), output_sizes(function)))

    def graph_of(self, function: ca.Function) -> Callee:
        wiring = Wiring(self.builder, function.nnz_in())
        outputs = wiring.reserve(function.nnz_out())
        given, taken = [wiring.inputs], [outputs]
        self._written += function.n_instructions()
        if function.is_a("MXFunction"):
            function = self._expand(function, wiring, given, taken)
        tape = read_tape(function)
        self._expanded += len(tape.operations)
        callees = []
        if len(calls := np.flatnonzero(MEANINGS[tape.operations] == OPERATIONS["call"])):
            nodes = function.instructions_sx()
            callees = [self._callee_in_sx(nodes.nz[i]).number for i in calls.tolist()]
        wiring.add_tape(function, tape, callees, join(given), join(taken))
        return wiring.finish(outputs)

    def _callee_in_sx(self, node: ca.SX) -> Callee:
        if node.is_call():
            return self.callee_of(node.which_function())
        if (operation := node.op()) not in self._operations:
            operands = [ca.SX.sym("a") for _ in range(node.n_dep())]
            result = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
            function = ca.Function("operation", operands, [result])
            self._operations[operation] = self.leave_to_casadi(
                function, str(result), "it has no native form"
            )
        self.fallible_calls += 1
        return self._operations[operation]

    def _expand(
        self, function: ca.Function, wiring: Wiring, given: list[Ints], taken: list[Ints]
    ) -> ca.Function:
        """Expands all but the nodes that stay whole.

        Their results become a further input and their operands a further output, whose slots are
        added to `given` and `taken`.
        """
        results, operands, patterns = [], [], []
        operations = read_tape(function, has_operands=False).operations
        for i in np.flatnonzero(IS_CUT[operations]).tolist():
            if cut := self._nodes.cut(function, i, int(operations[i]), wiring):
                results += cut.results
                patterns += cut.patterns
                operands += cut.operands
                given.append(cut.result_slots)
                taken.append(cut.operand_slots)
        # A new function has none of the old one's options, such as never_inline or jit.
        inputs, outputs = function.mx_in(), [nonzeros(*outputs_of(function))]
        try:
            if results:
                ends = np.cumsum([0, *(pattern.size for pattern in patterns)]).tolist()
                inputs.append(ca.MX.sym("results", ends[-1]))
                stand_ins = list(map(Pattern.shape, patterns, ca.vertsplit(inputs[-1], ends)))
                outputs = ca.graph_substitute([*outputs, ca.vcat(operands)], results, stand_ins)
            rest = ca.Function("rest", inputs, list(map(ca.densify, outputs)), _PLAIN)
            if rest.nnz_out() != sum(map(len, taken)):
                raise UnreadableError("its sparsity changed when it was read")
            return rest.expand("expanded", _PLAIN)
        except RuntimeError as error:
            pass_on_interrupt(error)
            raise UnreadableError("a part of it cannot be expanded") from error


def _name_of(function: ca.Function) -> str:
    return f"{function.name()} ({function.class_name()})"
