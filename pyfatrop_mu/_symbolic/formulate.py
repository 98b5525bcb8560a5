"""From blocks of CasADi functions to a sparse NLP."""

from __future__ import annotations

import gc
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import CONSTANT as NO_SOURCE
from pyfatrop_mu._structure.sparse_nlp import MemoryPlan, SparseNlp
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block
from pyfatrop_mu._symbolic.canonical import reorder_alike_shapes
from pyfatrop_mu._symbolic.compiler import compile_kernels
from pyfatrop_mu._symbolic.elements import PARAMETER, Element, Shape, find_elements, write_down
from pyfatrop_mu._symbolic.expansion import as_scalar_function
from pyfatrop_mu._symbolic.expression import NUMBER, PARAMETRIC, Expression
from pyfatrop_mu._symbolic.kernels import Instances, NlpBuilder
from pyfatrop_mu._symbolic.opaque import formulate_opaque
from pyfatrop_mu._symbolic.sums import Formula, split_into_sums
from pyfatrop_mu._symbolic.tape import (
    CONSTANT,
    INPUT,
    UnsupportedGraphError,
    read_tape,
    require_native,
)

# An element with more variables than this ties much of the problem together. CasADi's own sparse
# differentiation copes with that, and can tell quickly if the Hessian is too large.
_MOST_ELEMENT_VARIABLES = 400


def formulate(
    blocks: Sequence[Block], variables: int, rows: int, parameters: int, options: Options
) -> SparseNlp:
    try:
        with _collector_paused():
            return _formulate_natively(blocks, MemoryPlan(variables, rows, parameters), options)
    except UnsupportedGraphError:
        return formulate_opaque(blocks, MemoryPlan(variables, rows, parameters), options)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python would spend a fifth of the time searching the graph's small tuples for cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@dataclass
class _Uses:
    """What the blocks need kernels for. A formula's uses come with a weight each."""

    shapes: dict[Shape, list[Instances]] = field(default_factory=lambda: defaultdict(list))
    formulas: dict[Formula, list[tuple[Instances, Reals]]] = field(
        default_factory=lambda: defaultdict(list)
    )


def _formulate_natively(blocks: Sequence[Block], plan: MemoryPlan, options: Options) -> SparseNlp:
    builder, uses = NlpBuilder(plan, options), _Uses()
    for block in blocks:
        function = as_scalar_function(block.function, options.expand, builder.callees.keep)
        _add_block(block, function, builder, uses)
    for shape, parts in _merge_alike(uses.shapes).items():
        builder.add_element(shape, _stack(parts))
    worth_compiling = list(builder.kernels)
    for formula, weighted in uses.formulas.items():
        weights = np.concatenate([own for _, own in weighted])
        builder.add_formula(formula, _stack([own for own, _ in weighted]), weights[:, None])
        if len(weights) > 1:  # a single sum may change with the horizon, and miss the cache
            worth_compiling.append(builder.kernels[-1])
    if options.compile:
        compile_kernels(worth_compiling)
    for kernel in builder.kernels:
        kernel.may_emit = options.compile is not False
    return builder.finish()


def _merge_alike(shapes: dict[Shape, list[Instances]]) -> dict[Shape, list[Instances]]:
    merged: dict[Shape, list[Instances]] = defaultdict(list)
    reorderings = reorder_alike_shapes(list(shapes))
    for shape, parts in shapes.items():
        if new := reorderings.get(shape):
            merged[new.shape] += [
                Instances(
                    part.sources[:, new.leaves],
                    part.constants[:, new.leaves],
                    part.rows[:, new.outputs],
                    part.tickets[:, new.terms],
                )
                for part in parts
            ]
        else:
            merged[shape] += parts
    return merged


def _stack(parts: list[Instances]) -> Instances:
    return Instances(*map(np.vstack, zip(*(vars(part).values() for part in parts), strict=True)))


def _add_block(block: Block, function: ca.Function, builder: NlpBuilder, uses: _Uses) -> None:
    """Adds the block's plain and linear terms, and notes its elements and formulas."""
    tape = read_tape(function)
    require_native(tape.operation)
    graph = Expression(tape, block.variables.shape[1], builder.callees.number_of)
    sums = split_into_sums(graph)
    elements: dict[Shape, list[Element]] = defaultdict(list)
    for element in find_elements(graph, sums.nonlinear):
        elements[element.shape].append(element)
    if any(sum(s[0] == INPUT for s in shape.steps) > _MOST_ELEMENT_VARIABLES for shape in elements):
        raise UnsupportedGraphError

    leaves = {leaf for alike in elements.values() for e in alike for leaf in e.leaves}
    nonlinear = {node for _, _, node in sums.nonlinear}
    locate = _Locator(graph, block, builder, leaves | sums.parametric, list(nonlinear))
    rows = np.where(block.rows == OBJECTIVE, builder.plan.rows, block.rows)
    if sums.plain:
        output, weight, node = map(np.array, zip(*sums.plain, strict=True))
        builder.values.add(rows[:, output], 0, locate.sources(node), weight * locate.number[node])
    if sums.linear:
        output, weight, node = map(np.array, zip(*sums.linear, strict=True))
        builder.jacobian.add(rows[:, output], locate.sources(node), NO_SOURCE, weight)
    for shape, alike in elements.items():
        own_rows = rows[:, np.array([e.outputs for e in alike])]
        terms = np.array([e.terms for e in alike])
        uses.shapes[shape].append(
            locate.instances(np.array([e.leaves for e in alike]), own_rows, terms)
        )
    for formula, places in sums.formulas.items():
        output, weight, operands = map(np.array, zip(*places, strict=True))
        instances = locate.instances(operands, rows[:, output[:, None]], operands[:, :0])
        uses.formulas[formula].append((instances, np.tile(weight, len(rows))))


class _Locator:
    """Knows where in memory each leaf and term of a block is, in each use of the block."""

    def __init__(
        self,
        graph: Expression,
        block: Block,
        builder: NlpBuilder,
        leaves: set[int],
        terms: list[int],
    ) -> None:
        operation, level, first = map(np.array, (graph.operation, graph.level, graph.first))
        inputs = np.hstack([block.variables, builder.plan.parameters_at + block.parameters])
        self._table = np.hstack([inputs, np.full((len(inputs), 1), NO_SOURCE)])
        self._column = np.where(operation == INPUT, first, inputs.shape[1])
        self.number = np.ones(len(operation))  # a node's value is this, times its source if any
        self.number[level == NUMBER] = np.array(graph.constants)[first[level == NUMBER]]
        tickets = builder.new_tickets(len(inputs) * len(terms))
        self._add_places(terms, tickets.reshape(len(inputs), len(terms)))

        # What depends on the parameters alone is computed once a solve.
        derived = [n for n in sorted(leaves) if level[n] == PARAMETRIC and operation[n] != INPUT]
        if derived:
            kinds = {INPUT: PARAMETER, CONSTANT: CONSTANT}
            shape, nodes, _ = write_down(
                derived,
                (graph.operation, graph.first, graph.second),
                lambda node: kinds.get(graph.operation[node]),
            )
            nothing = np.zeros((len(inputs), 1, 0), np.int64)
            uses = self.instances(np.array([nodes]), nothing, nothing[0])
            self._add_places(derived, builder.add_preparation(shape, uses))

    def _add_places(self, nodes: list[int], places: Ints) -> None:
        self._column[nodes] = self._table.shape[1] + np.arange(len(nodes))
        self._table = np.hstack([self._table, places])

    def sources(self, nodes: Ints) -> Ints:
        return self._table[:, self._column[nodes]]

    def instances(self, leaves: Ints, rows: Ints, terms: Ints) -> Instances:
        """`leaves` and `terms` have a row an element; `rows` is (uses, elements, outputs)."""
        count = rows.shape[0] * rows.shape[1]
        return Instances(
            self.sources(leaves).reshape(count, -1),
            np.tile(self.number[leaves], (len(self._table), 1)),
            rows.reshape(count, rows.shape[2]),
            self.sources(terms).reshape(count, terms.shape[1]),
        )
