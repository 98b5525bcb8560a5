"""Cuts the nonlinear terms of an expression into elements, which share no intermediate results.

An element is written down without the identity of its variables or the values of its constants.
Repeated stages, and repeated parts within a stage, then have the same shape.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from pyfatrop_mu._symbolic.expression import NUMBER, VARYING, Expression
from pyfatrop_mu._symbolic.sums import Term
from pyfatrop_mu._symbolic.tape import CONSTANT, INPUT

PARAMETER = -1  # the operation of a leaf that is fixed during a solve
LEAVES = (INPUT, PARAMETER, CONSTANT)
_WIDELY_READ, _CHEAP = 8, 4  # a node like T / N is computed again in each element that reads it
_LARGE_ELEMENT = 2000  # nodes
_MOST_OVERLAP = 60  # cone sizes over the element's size, beyond which it is left whole

Step = tuple[int, int, int]


class Shape(NamedTuple):
    """Step i is (operation, a, b) on earlier steps; b is -1 if unary. Leaves are (kind, -1, -1)."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]  # weighted sums of terms, which are differentiated
    terms: tuple[int, ...]  # the steps whose values are needed, in ascending order


@dataclass
class Element:
    shape: Shape
    leaves: list[int]  # nodes of the expression, in the order of the shape's leaves
    outputs: list[int]  # which output of the function each of the shape's outputs adds to
    terms: list[int]  # the node behind each of the shape's terms


def write_down(
    roots: Iterable[int],
    graph: tuple[list[int], list[int], list[int]],
    leaf_kind: Callable[[int], int | None],
    terms: Iterable[int] = (),
) -> tuple[Shape, list[int], list[int]]:
    """Numbers the nodes depth first. Also returns the node behind each leaf and each term."""
    operation, first, second = graph
    steps: list[Step] = []
    leaves: list[int] = []
    outputs: list[int] = []
    place: dict[int, int] = {}
    for root in roots:
        pending = [root]
        ready: list[int] = []
        while pending:
            node = pending.pop()
            if node < 0:
                node = ~node
                b = ready.pop() if second[node] >= 0 else -1
                steps.append((operation[node], ready.pop(), b))
                place[node] = len(steps) - 1
            elif node in place:
                ready.append(place[node])
                continue
            elif (kind := leaf_kind(node)) is None:
                b = second[node]
                pending += (~node, b, first[node]) if b >= 0 else (~node, first[node])
                continue
            else:
                steps.append((kind, -1, -1))
                leaves.append(node)
                if (
                    kind != CONSTANT
                ):  # two constants that are equal here may differ in another stage
                    place[node] = len(steps) - 1
            ready.append(len(steps) - 1)
        outputs.append(ready.pop())
    in_order = sorted(terms, key=place.__getitem__)
    term_steps = tuple(map(place.__getitem__, in_order))
    return Shape(tuple(steps), tuple(outputs), term_steps), leaves, in_order


def find_elements(graph: Expression, terms: list[Term]) -> list[Element]:
    level, operation = graph.level, graph.operation

    def leaf_kind(node: int) -> int | None:
        if level[node] == VARYING:
            return INPUT if operation[node] == INPUT else None
        return CONSTANT if level[node] == NUMBER else PARAMETER

    elements = []
    for group in _connected_groups(graph, terms):
        by_output: dict[int, list[tuple[float, int]]] = defaultdict(list)
        for output, weight, node in group:
            by_output[output].append((weight, node))
        roots = [graph.weighted_sum(summands) for summands in by_output.values()]
        shape, leaves, nodes = write_down(
            roots, (operation, graph.first, graph.second), leaf_kind, {term[2] for term in group}
        )
        elements.append(Element(shape, leaves, list(by_output), nodes))
    return elements


def _cone(graph: Expression, root: int, most: int) -> set[int]:
    """The varying nodes that the root is computed from, or the first few more than `most`."""
    cone: set[int] = set()
    pending = [root]
    while pending and len(cone) <= most:
        node = pending.pop()
        if node >= 0 and node not in cone:
            if graph.level[node] == VARYING and graph.operation[node] != INPUT:
                cone.add(node)
                pending += (graph.first[node], graph.second[node])
    return cone


def _connected_groups(graph: Expression, terms: list[Term]) -> list[list[Term]]:
    level, operation, first, second = graph.level, graph.operation, graph.first, graph.second
    parent, sizes = list(range(len(terms))), [0] * len(terms)
    owner = [-1] * len(level)

    def leader(i: int) -> int:
        while parent[i] != i:
            parent[i] = i = parent[parent[i]]
        return i

    for i, (_, _, root) in enumerate(terms):
        pending = [root]
        while pending:
            node = pending.pop()
            if node < 0 or level[node] != VARYING or operation[node] == INPUT:
                continue
            if owner[node] < 0:
                owner[node] = i
                sizes[i] += 1
                pending += (first[node], second[node])
            elif (other := leader(owner[node])) != i:
                if graph.readers[node] < _WIDELY_READ or len(_cone(graph, node, _CHEAP)) > _CHEAP:
                    parent[other] = i
                    sizes[i] += sizes[other]
    groups: dict[int, list[Term]] = defaultdict(list)
    for i, term in enumerate(terms):
        groups[leader(i)].append(term)
    return [part for i, group in groups.items() for part in _split_chain(graph, group, sizes[i])]


def _split_chain(graph: Expression, terms: list[Term], size: int) -> list[list[Term]]:
    """Cuts up a group that runs along the horizon, as when neighbouring intervals share f(x_k).

    Each term joins the group that already computes most of it, or else starts a group.
    """
    if size < _LARGE_ELEMENT:
        return [terms]
    cones, budget = [], _MOST_OVERLAP * size
    for _, _, root in terms:
        cones.append(_cone(graph, root, size))
        budget -= len(cones[-1])
        if budget < 0 or 8 * len(cones[-1]) > size:
            return [terms]
    groups_of: dict[int, list[int]] = defaultdict(list)
    groups: list[list[int]] = []
    for i in sorted(range(len(terms)), key=lambda i: -len(cones[i])):
        shared: dict[int, int] = defaultdict(int)
        for node in cones[i]:
            for group in groups_of[node]:
                shared[group] += 1
        best = max(shared, key=shared.__getitem__, default=-1)
        if best < 0 or 5 * shared[best] < 3 * len(cones[i]):
            best = len(groups)
            groups.append([])
            for node in cones[i]:
                groups_of[node].append(best)
        groups[best].append(i)
    return [[terms[i] for i in sorted(group)] for group in groups]
