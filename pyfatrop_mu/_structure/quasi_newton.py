"""Lays out the blocks of a quasi-Newton Hessian, from the parts that the Jacobian is made of."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Ints, starts_of
from pyfatrop_mu._binding.description import QuasiNewtonBlocks
from pyfatrop_mu._structure.sparse_nlp import CONSTANT, MemoryPlan, Terms, require_room

_MOST_SEPARATE_ENTRIES = 4000  # in the blocks of one part
_ONE = -1  # the last place in memory


def quasi_newton_blocks(
    plan: MemoryPlan, jacobian: Terms, part: Ints, megabytes: float
) -> tuple[Terms, QuasiNewtonBlocks]:
    """The Hessian's terms, and what fills them. `part` numbers the element or stage of each term.

    Each row of a part gets a block, which stays right when the row's multiplier changes. Only the
    rows of a large part share one, which learns their weighted sum.
    """
    varies = jacobian.source != CONSTANT
    terms, part = jacobian.select(varies), np.unique(part[varies], return_inverse=True)[1]
    width, height = plan.variables, plan.rows + 1
    of_row = np.unique(part * height + terms.row, return_inverse=True)[1]
    row_sizes = np.bincount(np.unique(of_row * width + terms.col) // width)
    entries = np.bincount(part, row_sizes[of_row] / 2)
    is_shared = (entries[part] > _MOST_SEPARATE_ENTRIES) & (terms.row < plan.rows)
    own_row = np.where(is_shared, height, terms.row)
    keys, block = np.unique(part * (height + 1) + own_row, return_inverse=True)
    members, member = np.unique(block * width + terms.col, return_inverse=True)
    sizes = np.bincount(members // width, minlength=len(keys))
    require_room(float(np.sum(sizes * (sizes + 1.0) / 2)), megabytes)

    # Member i of a block has the entries (i, 0) to (i, i).
    starts = starts_of(sizes)
    first = np.repeat(starts[:-1], sizes)
    lengths = np.arange(len(members)) - first + 1
    row = np.repeat(np.arange(len(members)), lengths)
    col = first[row] + np.arange(len(row)) - starts_of(lengths)[row]
    variable, offset = members % width, plan.reserve(len(row))
    block_row = keys % (height + 1)
    hessian = Terms(variable[row], variable[col], offset + np.arange(len(row)), np.ones(len(row)))
    return hessian, QuasiNewtonBlocks(
        block_factor=np.where(block_row == height, _ONE, plan.weights_at + block_row),
        member_start=starts,
        member_variable=variable,
        term_member=member,
        term_factor=np.where(is_shared, plan.weights_at + terms.row, _ONE),
        term_source=terms.source,
        term_weight=terms.weight,
        offset=offset,
    )
