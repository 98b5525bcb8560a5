"""Recognises shapes that differ only in the order of their outputs, as in a shuffled NLP.

Nodes are coloured by their surroundings until the colours stop changing (Weisfeiler-Leman). The
colours then order the outputs. A miss costs speed alone, since the shapes are compared afterwards.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pyfatrop_mu._arrays import Ints, starts_of
from pyfatrop_mu._symbolic.elements import LEAVES, Shape, write_down

_MOST_TIE_BREAKS = 12
_MOST_ROUNDS = 60
_HOPS = 6  # in a round
Colours = NDArray[np.uint64]


@dataclass(frozen=True)
class Reordering:
    shape: Shape
    leaves: list[int]  # each leaf's place among the old leaves
    outputs: list[int]
    terms: list[int]


def reorder_alike_shapes(shapes: list[Shape]) -> dict[Shape, Reordering]:
    """A common order for the shapes that might be the same."""
    families: dict[tuple[int, int], list[Shape]] = defaultdict(list)
    for shape in shapes:
        if len(shape.outputs) > 1:
            families[len(shape.steps), len(shape.outputs)].append(shape)
    return {
        shape: _reorder(shape, order.tolist())
        for family in families.values()
        if len(family) > 1
        for shape, order in zip(family, _output_orders(family), strict=True)
    }


def _reorder(shape: Shape, order: list[int]) -> Reordering:
    operation, first, second = map(list, zip(*shape.steps, strict=True))
    reordered, nodes, terms = write_down(
        [shape.outputs[i] for i in order],
        (operation, first, second),
        lambda node: operation[node] if operation[node] in LEAVES else None,
        shape.terms,
    )
    place = {node: i for i, node in enumerate(n for n, op in enumerate(operation) if op in LEAVES)}
    term_order = np.searchsorted(shape.terms, terms).tolist()
    return Reordering(reordered, [place[node] for node in nodes], order, term_order)


def _mix(values: Colours, salt: int) -> Colours:
    values = (values + np.uint64(salt)) * np.uint64(0x9E3779B97F4A7C15)
    return values ^ (values >> np.uint64(29))


def _output_orders(family: list[Shape]) -> Ints:
    steps = np.array([shape.steps for shape in family])
    offsets = starts_of(np.full(len(family), steps.shape[1]))[:-1, None]
    outputs = np.array([shape.outputs for shape in family]) + offsets
    edges = []
    for side in (1, 2):
        used = steps[:, :, side] >= 0
        edges.append((np.flatnonzero(used), (steps[:, :, side] + offsets)[used]))
    colours = _mix((steps[:, :, 0].ravel() + 2).astype(np.uint64), 1)
    np.add.at(colours, outputs.ravel(), np.uint64(1))
    for _ in range(_MOST_TIE_BREAKS):
        colours = _refine(colours, edges, outputs, steps.shape[1])
        order = np.argsort(colours[outputs], axis=1, kind="stable")
        ranked = np.take_along_axis(outputs, order, axis=1)
        tied = (colours[ranked[:, 1:]] == colours[ranked[:, :-1]]) & (
            ranked[:, 1:] != ranked[:, :-1]
        )
        if not tied.any():
            break
        # Outputs that are still tied are symmetric, so any one of them may go first.
        colours[ranked[np.arange(len(family)), tied.argmax(axis=1)]] += np.uint64(1)
    return order


def _refine(colours: Colours, edges: list[tuple[Ints, Ints]], outputs: Ints, size: int) -> Colours:
    distinct = 0
    for _ in range(_MOST_ROUNDS):
        for _ in range(_HOPS):
            updated = _mix(colours, 2)
            for salt, (readers, operands) in enumerate(edges):
                updated[readers] += _mix(colours, 3 + salt)[operands]
                np.add.at(updated, operands, _mix(colours, 5 + salt)[readers])
            colours = updated
        before, distinct = distinct, len(np.unique(colours[:size]))
        if distinct == before or len(np.unique(colours[outputs[0]])) == outputs.shape[1]:
            break
    return colours
