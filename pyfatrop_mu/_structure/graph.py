"""The incidence graph along which stages are found.

Its vertices are variables and links. A link is a constraint row, or a set of variables that the
Hessian couples and that no row already ties together.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyfatrop_mu._arrays import Ints, Mask, distinct
from pyfatrop_mu._structure.sparse_nlp import EQUALITY, Incidence

_CHUNK = 20_000_000  # entries of a temporary matrix


def ones(row: Ints, col: Ints, shape: tuple[int, int]) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(row), np.int32), (row, col)), shape)


def _hessian_links(pairs: Ints, rows_of: sparse.csr_matrix) -> sparse.csr_matrix:
    """Links for the pairs that share no row. A dense block of the Hessian becomes one link."""
    count = rows_of.shape[0]
    # Variables with the same partners, themselves included, are twins; random tags find them.
    tags = np.random.default_rng(0).integers(0, 2**40, count)
    both = ones(pairs.ravel(), pairs[:, ::-1].ravel(), (count, count))
    _, group = np.unique(both @ tags + tags, return_inverse=True)
    members = ones(group, np.arange(count), (count, count))
    for chunk in np.array_split(
        np.arange(len(pairs)), 1 + len(pairs) * _most_per_row(rows_of) // _CHUNK
    ):
        first, second = rows_of[pairs[chunk, 0]], rows_of[pairs[chunk, 1]]
        pairs[chunk[first.multiply(second).getnnz(axis=1) > 0]] = -1
    joined = np.sort(group[pairs[pairs[:, 0] >= 0]], axis=1)
    low, high = np.divmod(distinct(joined[:, 0] * count + joined[:, 1]), count)
    return members[low] + members[high]


def _most_per_row(matrix: sparse.csr_matrix) -> int:
    return int(np.diff(matrix.indptr).max(initial=0))


def _lists(matrix: sparse.csr_matrix) -> list[list[int]]:
    indices, starts = matrix.indices.tolist(), matrix.indptr.tolist()
    return [indices[a:b] for a, b in zip(starts, starts[1:], strict=False)]


class Graph:
    """Links below `rows` are the NLP's rows. Hubs, and links of one variable, are left out."""

    def __init__(
        self, incidence: Incidence, row_kinds: Ints, hub_rows: Mask, hub_variables: Mask
    ) -> None:
        self.rows, self.variables = len(row_kinds), len(hub_variables)
        self.incidence, self.hub_rows, self.hub_variables = incidence, hub_rows, hub_variables
        kept = ~hub_rows[incidence.row] & ~hub_variables[incidence.col]
        kept &= np.bincount(incidence.row[kept], minlength=self.rows)[incidence.row] > 1
        row, col, coefficient = (
            incidence.row[kept],
            incidence.col[kept],
            incidence.coefficient[kept],
        )

        pairs = incidence.pairs[~hub_variables[incidence.pairs].any(axis=1)]
        varying = coefficient == 0
        rows_of = ones(col[varying], row[varying], (self.variables, self.rows))
        rows = ones(row, col, (self.rows, self.variables))
        self.matrix = sparse.vstack([rows, _hessian_links(pairs, rows_of)], format="csr")
        explicit = (coefficient != 0) & (row_kinds[row] == EQUALITY)
        self._explicit = (row[explicit], col[explicit], coefficient[explicit])

    @cached_property
    def members(self) -> list[list[int]]:
        """The variables of each link."""
        return _lists(self.matrix)

    @cached_property
    def links(self) -> list[list[int]]:
        """The links of each variable."""
        return _lists(self.matrix.T.tocsr())

    @cached_property
    def solvable_for(self) -> dict[int, dict[int, float]]:
        """For each equality, the variables with a constant coefficient."""
        found: dict[int, dict[int, float]] = {}
        for row, col, coefficient in zip(*(part.tolist() for part in self._explicit), strict=True):
            found.setdefault(row, {})[col] = coefficient
        return found

    @cached_property
    def components(self) -> list[list[int]]:
        """The variables of each connected part, for the parts that have a link."""
        both = sparse.bmat([[None, self.matrix.T], [self.matrix, None]])
        labels = csgraph.connected_components(both, directed=False)[1][: self.variables]
        linked = np.flatnonzero(self.matrix.getnnz(axis=0))
        linked = linked[np.argsort(labels[linked], kind="stable")]
        parts = np.split(linked, np.flatnonzero(np.diff(labels[linked])) + 1)
        return [part.tolist() for part in parts if len(part)]

    def levels(self, start: Iterable[int], barred: Iterable[int] = ()) -> list[list[int]]:
        """Variables by their distance from the start, never crossing a barred link."""
        level, crossed = list(start), set(barred)
        seen, found = set(level), []
        links, members = self.links, self.members
        while level:
            found.append(level)
            near = {link for variable in level for link in links[variable]} - crossed
            crossed |= near
            level = sorted({variable for link in near for variable in members[link]} - seen)
            seen.update(level)
        return found

    def lengthwise_levels(self, component: list[int]) -> list[list[int]]:
        """Levels from one far end of the component to the other."""
        return self.levels(self.levels(component[:1])[-1][-1:])

    def narrowest_cut(self, band: list[list[int]]) -> tuple[list[int], list[int]]:
        """The fewest variables that part the band's first level from its last.

        Also returns the links of the band on the side of the first level.
        """
        variables = np.concatenate(band)
        inside = self.matrix[:, variables].tocoo()
        links, link = np.unique(inside.row, return_inverse=True)
        count, plenty = len(variables), len(variables) + 1
        # Each variable is an arc of capacity 1, from node i to node count + i.
        index, link_node = np.arange(count), 2 * count + link
        source, sink = 2 * count + len(links), 2 * count + len(links) + 1
        first, last = index[: len(band[0])], index[count - len(band[-1]) :]
        tails = np.r_[index, count + inside.col, link_node, [source] * len(first), count + last]
        heads = np.r_[count + index, link_node, inside.col, first, [sink] * len(last)]
        capacity = np.r_[np.ones(count), np.full(len(tails) - count, plenty)].astype(np.int32)
        network = sparse.csr_matrix((capacity, (tails, heads)), (sink + 1, sink + 1))
        residual = (network - csgraph.maximum_flow(network, source, sink).flow) > 0
        reached = np.zeros(sink + 1, bool)
        reached[csgraph.breadth_first_order(residual, source, return_predecessors=False)] = True
        cut = variables[reached[:count] & ~reached[count : 2 * count]].tolist()
        # A link that only the band's edge touches lies beyond the end that it touches.
        touches_first = np.bincount(link[inside.col < len(first)], minlength=len(links)) > 0
        leaves_band = np.bincount(link) < np.diff(self.matrix.indptr)[links]
        is_inner = np.bincount(link, reached[count + inside.col]) > 0
        return cut, links[is_inner | (touches_first & leaves_band)].tolist()
