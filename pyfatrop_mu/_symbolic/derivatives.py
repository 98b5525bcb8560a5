"""Derivatives by CasADi, in the way that suits their sparsity."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._structure.sparse_nlp import require_room
from pyfatrop_mu._symbolic.block import entries_of

_LONG_ROW = 40
_UNUSUAL_ROW = 4  # times the usual number of entries
_SAMPLE = 63
_WORTH_SAMPLING = 2000  # variables


def jacobian_of(outputs: Any, x: Any, pattern: ca.Sparsity) -> Any:
    """Long rows are differentiated apart, or each of their entries would cost a sweep.

    The last output gets a reverse sweep, as the objective does in casadi.nlpsol. CasADi's forward
    mode passes over some custom derivatives.
    """
    lengths = np.bincount(entries_of(pattern)[0], minlength=outputs.numel())
    is_long = lengths[:-1] > _UNUSUAL_ROW * np.median(lengths) + 10
    parts = [np.flatnonzero(chosen).tolist() for chosen in (~is_long, is_long)]
    try:
        gradient = ca.gradient(outputs[-1], x).T
    except RuntimeError:  # some function has forward derivatives only
        gradient = ca.jacobian(outputs[-1], x)
    stacked = ca.vertcat(*(ca.jacobian(outputs[rows], x) for rows in parts if rows), gradient)
    return ca.project(stacked[[*np.argsort(parts[0] + parts[1]).tolist(), -1], :], pattern)


def numbers_among(matrix: ca.SX) -> Reals:
    """Each nonzero if it is a number, and otherwise NaN."""
    return np.array([float(e) if e.is_constant() else np.nan for e in matrix.nonzeros()])


def lower_hessian(gradient: Any, x: Any) -> Any:
    """Symmetry saves many sweeps on an arrow, but on a dense block its colouring takes minutes."""
    is_symmetric = True
    if x.numel() > _LONG_ROW:
        lengths = np.sort(np.diff(ca.jacobian_sparsity(gradient, x).colind()))[::-1]
        # The side of the largest dense block that there may be.
        is_symmetric = bool((lengths > np.arange(len(lengths))).sum() <= _LONG_ROW)
    return ca.tril(ca.jacobian(gradient, x, {"symmetric": is_symmetric}))


def refuse_if_dense(gradient: Any, x: Any, megabytes: float) -> None:
    """Judges the size of its Jacobian from a sample of the rows."""
    if (size := x.numel()) > _WORTH_SAMPLING:
        sample = np.random.default_rng(0).choice(size, _SAMPLE).tolist()
        row, _ = entries_of(ca.jacobian_sparsity(gradient[sample], x))
        # One long row, as of a free final time, says nothing of the others.
        usual = np.sort(np.bincount(row, minlength=_SAMPLE))[:-2].mean()
        require_room(size * usual / 2, megabytes)
