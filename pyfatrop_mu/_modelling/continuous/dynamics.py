"""Checks a model's equations, and finds those that give a derivative or a next state outright."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Mask
from pyfatrop_mu._modelling.continuous.declarations import ROLES, Declarations, Point, entries


class Dynamics:
    """The unknown, "der" or "next", is `outright` for the `explicit` states; `implicit` is 0."""

    def __init__(self, model: Declarations) -> None:
        self._model = model
        residual = model.stack([equation.residual for equation in model.equations])
        self.is_discrete = "next" in model.used_by(residual)
        self._unknown = "next" if self.is_discrete else "der"
        self._check_one_kind()
        self._check_solvable(residual)

        row, state, factor = model.lone_terms(residual, self._unknown)
        self.explicit, first = np.unique(state, return_index=True)
        self.others = np.setdiff1d(np.arange(model.size("state")), self.explicit)
        rest = model.at({self._unknown: 0}, entries(residual, row[first]))
        self.outright = rest * ca.DM(-1 / factor[first]) if len(first) else rest
        self.implicit = entries(residual, np.setdiff1d(np.arange(residual.numel()), row[first]))
        self.is_differential = model.rows_with_slope(self.implicit, "der")

    def _check_one_kind(self) -> None:
        for equation in self._model.equations:
            if self.is_discrete and (symbol := self._model.used_by(equation.residual).get("der")):
                raise ValueError(
                    f"the dynamics use next(), so they are discrete, but the equation at "
                    f"{equation.origin} uses {symbol}; write all of them with der() or with next()"
                )

    def _check_solvable(self, residual: Any) -> None:
        """Each unknown needs an equation of its own; for a DAE, that is index 1."""
        model = self._model
        names = [f"{self._unknown}({name})" for name in model.entry_names("state")]
        names += model.entry_names("algebraic")
        pattern = ca.jacobian_sparsity(residual, model.of(self._unknown, "algebraic"))
        if ca.sprank(pattern) == residual.numel() == len(names):
            return
        from scipy.sparse import csr_matrix  # slow to import, and only the messages need it
        from scipy.sparse.csgraph import maximum_bipartite_matching

        row, col = (np.array(index, np.int64) for index in pattern.get_triplet())
        graph = csr_matrix((np.ones(len(row)), (row, col)), (residual.numel(), len(names)))
        solves_for = maximum_bipartite_matching(graph, perm_type="column")
        if (solves_for < 0).any():
            spare = int(solves_for.argmin())
            origins = [e.origin for e in model.equations for _ in range(e.residual.numel())]
            raise ValueError(
                f"the equation {residual[spare]!s:.120} == 0 at {origins[spare]} has no "
                f"{self._unknown}() or algebraic variable left to determine. Give a constraint to "
                "subject_to; in a DAE of index above 1, differentiate it until one appears"
            )
        if missing := [name for i, name in enumerate(names) if i not in solves_for]:
            raise ValueError(
                f"expected {len(names)} equations, one for each state and algebraic variable, got "
                f"{residual.numel()}; call dynamics() with one for {', '.join(missing[:10])}"
            )

    def with_derivative(self, point: Point, of_others: Any) -> Point:
        """The point with "der": outright for the explicit states, and as given for the others."""
        derivative = ca.vertcat(self._model.at(point, self.outright), of_others)
        order = np.argsort(np.r_[self.explicit, self.others])
        return {**point, "der": entries(derivative, order)}

    def plain_velocities(self) -> Mask:
        """The states v of equations der(q) == v."""
        model = self._model
        row, state, factor = model.lone_terms(self.outright, "state")
        uses_more = model.rows_using(self.outright, *(role for role in ROLES if role != "state"))
        is_plain = (factor == 1) & ~uses_more[row] & (state != self.explicit[row])
        return np.isin(np.arange(model.size("state")), state[is_plain])
