"""From blocks of CasADi functions to a sparse NLP."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import CONSTANT as NO_SOURCE
from pyfatrop_mu._structure.sparse_nlp import MemoryPlan, SparseNlp
from pyfatrop_mu._symbolic.block import OBJECTIVE, Block
from pyfatrop_mu._symbolic.canonical import reorder_alike_shapes
from pyfatrop_mu._symbolic.compiler import compile_kernels
from pyfatrop_mu._symbolic.elements import PARAMETER, Element, Shape, find_elements, write_down
from pyfatrop_mu._symbolic.expression import NUMBER, PARAMETRIC, Expression, split_into_sums
from pyfatrop_mu._symbolic.kernels import Instances, NlpBuilder
from pyfatrop_mu._symbolic.opaque import formulate_opaque
from pyfatrop_mu._symbolic.tape import (
    CONSTANT,
    INPUT,
    UnsupportedGraphError,
    as_scalar_function,
    read_tape,
)

# An element with more variables than this ties much of the problem together. CasADi's own sparse
# differentiation copes with that, and can tell quickly if there are no stages to be found.
_MOST_ELEMENT_VARIABLES = 400


def formulate(
    blocks: Sequence[Block], variables: int, rows: int, parameters: int, options: Options
) -> SparseNlp:
    try:
        nlp = _formulate_natively(blocks, MemoryPlan(variables, rows, parameters))
    except UnsupportedGraphError:
        return formulate_opaque(
            blocks, MemoryPlan(variables, rows, parameters), options.max_stage_size
        )
    if options.compile:
        compile_kernels(nlp.kernels)
    return nlp


def _formulate_natively(blocks: Sequence[Block], plan: MemoryPlan) -> SparseNlp:
    builder = NlpBuilder(plan)
    uses: dict[Shape, list[Instances]] = defaultdict(list)
    for block in blocks:
        for shape, instances in _add_block(block, builder).items():
            uses[shape].append(instances)
    merged: dict[Shape, list[Instances]] = defaultdict(list)
    reorderings = reorder_alike_shapes(list(uses))
    for shape, parts in uses.items():
        if new := reorderings.get(shape):
            merged[new.shape] += [
                Instances(
                    p.sources[:, new.leaves], p.constants[:, new.leaves], p.rows[:, new.outputs]
                )
                for p in parts
            ]
        else:
            merged[shape] += parts
    for shape, parts in merged.items():
        stacked = (
            np.vstack(arrays) for arrays in zip(*(vars(p).values() for p in parts), strict=True)
        )
        builder.add_element(shape, Instances(*stacked))
    return builder.finish()


def _add_block(block: Block, builder: NlpBuilder) -> dict[Shape, Instances]:
    """Adds the block's linear part, and returns its nonlinear elements."""
    graph = Expression(read_tape(as_scalar_function(block.function)), block.variables.shape[1])
    sums = split_into_sums(graph)
    elements: dict[Shape, list[Element]] = defaultdict(list)
    for element in find_elements(graph, sums.nonlinear):
        elements[element.shape].append(element)
    if any(sum(s[0] == INPUT for s in shape.steps) > _MOST_ELEMENT_VARIABLES for shape in elements):
        raise UnsupportedGraphError

    leaves = {leaf for alike in elements.values() for e in alike for leaf in e.leaves}
    locate = _Locator(graph, block, builder, leaves | {node for _, _, node in sums.parametric})
    rows = np.where(block.rows == OBJECTIVE, builder.plan.rows, block.rows)
    for terms in (sums.constant, sums.linear, sums.parametric):
        if terms:
            output, weight, node = map(np.array, zip(*terms, strict=True))
            source = NO_SOURCE if terms is sums.constant else locate.sources(node)
            builder.values.add(rows[:, output], 0, source, weight)
            if terms is sums.linear:
                builder.jacobian.add(rows[:, output], source, NO_SOURCE, weight)
    return {
        shape: locate.instances(
            np.array([e.leaves for e in alike]), rows[:, np.array([e.outputs for e in alike])]
        )
        for shape, alike in elements.items()
    }


class _Locator:
    """Knows where in memory each leaf of a block is, in each use of the block."""

    def __init__(
        self, graph: Expression, block: Block, builder: NlpBuilder, leaves: set[int]
    ) -> None:
        operation, level, first = map(np.array, (graph.operation, graph.level, graph.first))
        inputs = np.hstack([block.variables, builder.plan.parameters_at + block.parameters])
        self._table = np.hstack([inputs, np.zeros((len(inputs), 1), np.int64)])
        self._column = np.where(operation == INPUT, first, inputs.shape[1])
        self._value = np.zeros(len(operation))
        self._value[level == NUMBER] = np.array(graph.constants)[first[level == NUMBER]]

        # What depends on the parameters alone is computed once a solve.
        derived = [n for n in sorted(leaves) if level[n] == PARAMETRIC and operation[n] != INPUT]
        if derived:
            kinds = {INPUT: PARAMETER, CONSTANT: CONSTANT}
            shape, nodes = write_down(
                derived,
                (graph.operation, graph.first, graph.second),
                lambda node: kinds.get(graph.operation[node]),
            )
            no_rows = np.zeros((len(inputs), 1, 0), np.int64)
            places = builder.add_preparation(shape, self.instances(np.array([nodes]), no_rows))
            self._column[derived] = self._table.shape[1] + np.arange(len(derived))
            self._table = np.hstack([self._table, places])

    def sources(self, nodes: Ints) -> Ints:
        return self._table[:, self._column[nodes]]

    def instances(self, leaves: Ints, rows: Ints) -> Instances:
        """`leaves` has a row an element; `rows` is (uses of the block, elements, outputs)."""
        count = rows.shape[0] * rows.shape[1]
        constants = np.tile(self._value[leaves], (len(self._table), 1))
        return Instances(
            self.sources(leaves).reshape(count, -1), constants, rows.reshape(count, rows.shape[2])
        )
