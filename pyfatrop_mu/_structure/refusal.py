"""Says why a large NLP has no stages, and sees it early where the Hessian alone shows it."""

from __future__ import annotations

import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._structure.staging import StructureError

_NAMED = 5
_MOST_ROUNDS = 20


def no_stages(limit: int, pairs: Ints, rows: Ints | None = None) -> StructureError:
    """Names what reaches furthest in the user's own order of the variables.

    `pairs` are the Hessian's couplings. `rows` has each row's number, first and last variable.
    """
    ties = np.c_[np.full(len(pairs), -1), np.sort(pairs, axis=1)]
    ties = ties if rows is None else np.vstack([rows, ties])
    culprits = [
        f"{'the Hessian' if row < 0 else f'row g[{row}]'} ties variable x[{low}] to x[{high}]"
        for row, low, high in ties[np.argsort(ties[:, 1] - ties[:, 2], kind="stable")[:_NAMED]]
    ]
    return StructureError(
        f"no stage structure was found: every split has a stage of more than {limit} variables. "
        f"These tie distant stages together: {'; '.join(culprits)}",
        "Reformulate them with local variables, raise max_stage_size",
    )


def refuse_dense_hessian(pairs: Ints, limit: int) -> None:
    """If each of some variables is coupled with `limit` of the others, one stage must hold more."""
    for _ in range(_MOST_ROUNDS):
        is_dense = np.bincount(pairs.ravel()) >= limit
        kept = is_dense[pairs].all(axis=1)
        if not kept.any():
            return
        if kept.all():
            raise no_stages(limit, pairs)
        pairs = pairs[kept]
