"""The nodes of an MX graph that are not expanded, and how each is wired in."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._casadi.proof import NotNativeError
from pyfatrop_mu._casadi.tables import are_searches_even, has_outer_index, read_spline
from pyfatrop_mu._symbolic.block import entries_of
from pyfatrop_mu._symbolic.graphs import input_patterns, nonzeros, operation_codes, output_patterns
from pyfatrop_mu._symbolic.interpolants import define_table
from pyfatrop_mu._symbolic.reading import MOST_UNKNOWNS, Reading
from pyfatrop_mu._symbolic.wiring import MEANINGS, Wiring, split

_CUT = """CALL MTIMES SOLVE BSPLINE LOW GETNONZEROS_PARAM ASSERTION LOGSUMEXP
    SETNONZEROS_PARAM ADDNONZEROS_PARAM FIND MONITOR DUMP CONVEXIFY"""
IS_CUT = np.isin(np.arange(len(MEANINGS)), list(operation_codes(_CUT)))
_NAMES = {code: name.lower() for name in _CUT.split() for code in operation_codes(name)}

# The operands that it reads, and a function from their slots to those of its results.
_Connection = tuple[list[ca.MX], Callable[[list[Ints]], Ints]]


class Pattern:
    """A sparsity, with what is asked of it at every call at hand."""

    def __init__(self, sparsity: ca.Sparsity) -> None:
        self._sparsity, self.size = sparsity, sparsity.nnz()
        self._is_column = sparsity.shape == (self.size, 1)

    def flatten(self, matrix: ca.MX) -> ca.MX:
        return matrix if self._is_column else nonzeros(matrix)

    def shape(self, column: ca.MX) -> ca.MX:
        return column if self._is_column else ca.sparsity_cast(column, self._sparsity)


class Cut(NamedTuple):
    operands: list[ca.MX]  # dense columns
    operand_slots: Ints
    results: list[ca.MX]
    patterns: list[Pattern]  # of the results
    result_slots: Ints


class _Signature(NamedTuple):
    """Of the inputs and outputs that are not empty."""

    arguments: int
    inputs: dict[int, Pattern]
    outputs: dict[int, Pattern]


class Nodes:
    def __init__(self, reader: Reading) -> None:
        self._reader, self._builder = reader, reader.builder
        self._signatures: dict[int, tuple[_Signature, ca.Function]] = {}
        self._has_even_searches: dict[int, tuple[bool, ca.Function]] = {}
        self._callees: dict[Hashable, Callee] = {}

    def cut(self, graph: ca.Function, number: int, operation: int, wiring: Wiring) -> Cut | None:
        """Takes an instruction. None if it is to be expanded after all."""
        self._graph, node = graph, graph.instruction_MX(number)
        if operation == ca.OP_CALL:
            return self._call(node, wiring)
        operands, name = [node.dep(i) for i in range(node.n_dep())], _NAMES[operation]
        try:
            if (connect := getattr(self, f"_{name}", None)) is None:
                raise NotNativeError("it has no native form")
            with self._reader.standing_in(f"{name} node"):
                connection = connect(node, operands, wiring)
        except NotNativeError as error:
            connection = self._foreign(node, operands, wiring, name, str(error))
        if connection is None or not node.nnz():
            return None
        operands, results_from = connection
        sizes = [own.nnz() for own in operands]
        slots = wiring.reserve(sum(sizes))
        results = results_from(split(slots, sizes)).ravel()
        return Cut(
            [nonzeros(own) for own in operands], slots, [node], [Pattern(node.sparsity())], results
        )

    def _call(self, node: ca.MX, wiring: Wiring) -> Cut:
        function = node.which_function()
        if (key := hash(function)) not in self._signatures:
            inputs, outputs = (
                {i: Pattern(one) for i, one in enumerate(side(function)) if one.nnz()}
                for side in (input_patterns, output_patterns)
            )
            self._signatures[key] = _Signature(function.nnz_in(), inputs, outputs), function
        own, callee = self._signatures[key][0], self._reader.callee_of(function)
        operands = [pattern.flatten(node.dep(i)) for i, pattern in own.inputs.items()]
        slots, results = wiring.reserve(own.arguments), [node.get_output(i) for i in own.outputs]
        return Cut(operands, slots, results, list(own.outputs.values()), wiring.call(callee, slots))

    def _once(self, key: Hashable, define: Callable[[], Callee]) -> Callee:
        """Equal nodes share a callee, so that their elements can share kernels."""
        if key not in self._callees:
            self._callees[key] = define()
        return self._callees[key]

    def _foreign(
        self, node: ca.MX, operands: list[ca.MX], wiring: Wiring, name: str, why: str
    ) -> _Connection:
        symbols = [ca.MX.sym("operand", own.sparsity()) for own in operands]
        function = ca.Function(
            "node", symbols, [ca.project(node.eval_mx(symbols)[0], node.sparsity())]
        )
        callee = self._once(
            function.serialize(),
            lambda: self._reader.leave_to_casadi(function, f"{name} node", why),
        )
        self._reader.fallible_calls += 1
        return operands, lambda slots: wiring.call(callee, *slots)

    def _assertion(self, _: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection:
        self._reader.fallible_calls += 1
        return [operands[0], ca.densify(operands[1])], lambda slots: wiring.apply("checked", *slots)

    def _mtimes(self, node: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection | None:
        offset, left, right = operands
        if max(left.nnz(), right.nnz()) < native.DENSE_PRODUCT or not all(
            own.is_dense() for own in (node, left, right)
        ):
            return None
        (rows, inner), cols = left.shape, right.size2()
        self._reader.parts["dense products"] = "natively"
        if left.is_constant() and left.nnz() >= native.DENSE_PRODUCT:
            read, matrix = [right], self._matrix(left.to_DM().full())
        elif right.is_constant() and right.nnz() >= native.DENSE_PRODUCT:
            read, matrix = [left], self._matrix(right.to_DM().full().T)
        else:
            read, sizes = [left, right], (rows, inner, cols)
            matrix = self._once(
                sizes, lambda: self._builder.define("product", *sizes, outputs=rows * cols)
            )
        has_offset = not offset.is_zero()

        def connect(slots: list[Ints]) -> Ints:
            if len(read) == 2:
                product = wiring.call(matrix, *slots[:2])
            elif read[0] is right:
                product = wiring.call_on_rows(matrix, slots[0].reshape(cols, inner))
            else:
                product = wiring.call_on_rows(matrix, slots[0].reshape(inner, rows).T).T
            return wiring.apply("add", slots[-1], product.ravel()) if has_offset else product

        return read + [offset] * has_offset, connect

    def _matrix(self, entries: Reals) -> Callee:
        keep, (rows, cols) = native.Borrowed(), entries.shape
        return self._builder.define("matrix", rows, cols, keep.reals(entries.T), outputs=rows)

    def _solve(self, node: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection | None:
        given, matrix = operands
        if "LinsolCall" not in node.class_name():  # a triangular one
            return None
        if matrix.size1() > MOST_UNKNOWNS or not matrix.is_square() or not given.is_dense():
            raise NotNativeError(f"it is not a square system of up to {MOST_UNKNOWNS} unknowns")
        row, col = entries_of(matrix.sparsity())[:: -1 if node.info()["tr"] else 1]
        keep = native.Borrowed()
        callee = self._once(
            (row.tobytes(), col.tobytes(), given.shape),
            lambda: self._builder.define(
                "solve",
                given.size1(),
                keep.ints(row),
                keep.ints(col),
                given.size2(),
                outputs=given.nnz(),
            ),
        )
        self._reader.parts["linear solves"] = "natively"
        return [matrix, given], lambda slots: wiring.call(callee, *slots)

    def _bspline(self, node: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection:
        spline = read_spline(node)
        callee = self._once(spline.key(), lambda: define_table(self._builder, spline))
        return list(map(ca.densify, operands)), lambda slots: wiring.call(callee, *slots)

    def _is_even_search(self, node: ca.MX) -> bool:
        """Few are, and asking a node means reading all that it is computed from."""
        if (key := hash(self._graph)) not in self._has_even_searches:
            self._has_even_searches[key] = any(are_searches_even(self._graph)), self._graph
        if not self._has_even_searches[key][0]:
            return False
        return are_searches_even(ca.Function("low", ca.symvar(node), [node]))[-1]

    def _low(self, node: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection:
        search = operands[0].nnz(), self._is_even_search(node)
        callee = self._once(
            ("low", *search), lambda: self._builder.define("search", *search, outputs=1)
        )
        return operands, lambda slots: np.array(
            [wiring.call(callee, slots[0], x) for x in slots[1][:, None]]
        )

    def _getnonzeros_param(self, node: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection:
        """An index is a number, plus an entry of an inner operand, plus one of an outer one."""
        entries, count = operands[0].nnz(), node.nnz()
        probes = [
            ca.DM(operands[0].sparsity(), ca.DM(np.arange(entries))),
            *(ca.DM.zeros(own.sparsity()) for own in operands[1:]),
        ]
        offsets = np.array(ca.evalf(node.eval_mx(list(map(ca.MX, probes)))[0]).nonzeros())
        if not np.isfinite(offsets).all():
            raise NotNativeError("its slice leaves the matrix")
        is_outer = len(operands) == 2 and 1 < operands[1].nnz() < count and has_outer_index(node)
        callee = self._builder.define("lookup", entries, count, outputs=count)

        def connect(slots: list[Ints]) -> Ints:
            index, (zero, end, nan) = wiring.numbers(offsets), wiring.numbers([0, entries, np.nan])
            for i, own in enumerate(slots[1:]):
                whole = wiring.apply(
                    "copysign", wiring.apply("floor", wiring.apply("fabs", own)), own
                )
                spread = (
                    np.repeat(whole, count // len(own))
                    if i or is_outer
                    else np.resize(whole, count)
                )
                index = wiring.apply("add", index, wiring.apply("frozen", spread))
            is_inside = wiring.apply(
                "logic_and", wiring.apply("le", zero, index), wiring.apply("lt", index, end)
            )
            outside = wiring.apply("if_else_zero", wiring.apply("logic_not", is_inside), nan)
            return wiring.apply("add", wiring.call(callee, slots[0], index), outside)

        return operands, connect

    def _logsumexp(self, _: ca.MX, operands: list[ca.MX], wiring: Wiring) -> _Connection:
        def connect(slots: list[Ints]) -> Ints:
            if len(slots[0]) == 1:
                return slots[0]
            shift = wiring.apply("frozen", wiring.fold("fmax", slots[0]))
            terms = wiring.apply("exp", wiring.apply("sub", slots[0], shift))
            # The largest term is 1, beside which the others would lose their digits.
            is_largest = wiring.apply("eq", slots[0], shift)
            ties = wiring.apply("sub", wiring.fold("add", is_largest), wiring.numbers([1]))
            rest = wiring.fold("add", wiring.apply("sub", terms, is_largest))
            return wiring.apply(
                "add", shift, wiring.apply("log1p", wiring.apply("add", rest, ties))
            )

        return [ca.densify(operands[0])], connect
