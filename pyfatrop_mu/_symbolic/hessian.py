"""Second derivatives by CasADi, in the way that suits their sparsity."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

_LONG_ROW = 40


def lower_hessian(gradient: Any, x: Any) -> Any:
    """Symmetry saves many sweeps on an arrow, but on a dense block its colouring takes minutes."""
    is_symmetric = True
    if x.numel() > _LONG_ROW:
        lengths = np.sort(np.diff(ca.jacobian_sparsity(gradient, x).colind()))[::-1]
        # The side of the largest dense block that there may be.
        is_symmetric = bool((lengths > np.arange(len(lengths))).sum() <= _LONG_ROW)
    return ca.tril(ca.jacobian(gradient, x, {"symmetric": is_symmetric}))
