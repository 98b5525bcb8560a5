"""One stage of an optimal control problem, from NumPy callbacks. Needs no CasADi."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import Reals, as_vector, require_count
from pyfatrop_mu._linear.factorisation import block_sizes
from pyfatrop_mu._modelling.numpy_functions import (
    DERIVATIVE,
    PARTS,
    Function,
    StageFunctions,
    StageUse,
)
from pyfatrop_mu._modelling.stage_base import StageBase, StagePlaces
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.quasi_newton import quasi_newton_blocks
from pyfatrop_mu._structure.sparse_nlp import Evaluation, MemoryPlan, SparseNlp, TermList


class NumpyStage(StageBase):
    """A stage of Python functions of (x, u, p). Derivatives are by (x, u), with a column for each.

    Args:
        nx, nu: the numbers of states and of controls.
        hessian: a function of (x, u, p, weight, lam_dynamics, lam_equality, lam_inequality) that
            gives the second derivative of weight * cost + lam_dynamics @ dynamics + lam_equality @
            equality + lam_inequality @ inequality. Without it, the solver learns a quasi-Newton
            Hessian.
        cost, gradient: the stage's cost and its derivative.
        dynamics, dynamics_jacobian: the next state and its derivative.
        nx_next: the size of the next state, by default nx.
        equality, equality_jacobian: values that must be zero, and their derivative.
        inequality, inequality_jacobian: values that must keep their bounds, and their derivative.
        n_equality, n_inequality, n_parameters: the sizes of those two, and of p.
        zero_block: (rows, cols) declares that the first rows of the equalities do not depend on the
            last cols controls.
        inequality_bounds, x_bounds, u_bounds: each is (lower, upper). None leaves a side open.
    """

    def __init__(
        self,
        nx: int,
        nu: int = 0,
        *,
        hessian: Function | None = None,
        cost: Function | None = None,
        gradient: Function | None = None,
        dynamics: Function | None = None,
        dynamics_jacobian: Function | None = None,
        nx_next: int | None = None,
        equality: Function | None = None,
        equality_jacobian: Function | None = None,
        n_equality: int = 0,
        inequality: Function | None = None,
        inequality_jacobian: Function | None = None,
        n_inequality: int = 0,
        n_parameters: int = 0,
        zero_block: tuple[int, int] | None = None,
        inequality_bounds: tuple[Any, Any] = (None, 0),
        x_bounds: tuple[Any, Any] = (None, None),
        u_bounds: tuple[Any, Any] = (None, None),
    ) -> None:
        if nx_next is None:
            nx_next = nx if dynamics else 0
        counts = {"nx": nx, "nu": nu, "n_parameters": n_parameters, "nx_next": nx_next}
        counts |= {"n_equality": n_equality, "n_inequality": n_inequality}
        for name, count in counts.items():
            require_count(count, name)
        super().__init__(
            *(nx, nu, n_parameters, nx_next, nx_next, n_equality, n_inequality),
            x_bounds=x_bounds,
            u_bounds=u_bounds,
            inequality_bounds=inequality_bounds,
        )
        self._zero_block = block_sizes(zero_block, (n_equality, nu))
        self._heights = dict(zip(PARTS, (nx_next, n_equality, n_inequality, 1), strict=True))
        functions = (dynamics, equality, inequality, cost)
        derivatives = (dynamics_jacobian, equality_jacobian, inequality_jacobian, gradient)
        self._callbacks: dict[str, Function | None] = {"hessian": hessian}
        for part, function, derivative in zip(PARTS, functions, derivatives, strict=True):
            if (function is None) != (derivative is None):
                raise ValueError(f"{part} and {DERIVATIVE[part]} must be given together")
            if part in PARTS[1:3] and (function is None) != (self._heights[part] == 0):
                raise ValueError(f"{part} and n_{part}, its number of rows, must be given together")
            self._callbacks |= {part: function, DERIVATIVE[part]: derivative}
        if nx_next and dynamics is None:
            raise ValueError("nx_next was given, so dynamics must be too")
        for name, callback in self._callbacks.items():
            if not callable(callback) and callback is not None:
                raise TypeError(f"{name} must be a function, got {callback!r:.80}")

    def _functions(self) -> StageFunctions:
        nx, nu = self._sizes["x"], self._sizes["u"]
        return StageFunctions(nx, nu, self._heights, self._callbacks, self._zero_block)

    def check_derivatives(
        self, x: Any, u: Any = (), p: Any = (), *, tolerance: float = 1e-5
    ) -> dict[str, float]:
        """Compares each derivative with central differences at this point.

        Returns the largest relative error of each, or raises a ValueError naming the wrong entry.

        Args:
            x, u, p: the point.
            tolerance: the largest relative error that passes.
        """
        sizes, functions = self._sizes, self._functions()
        z = np.r_[as_vector(x, sizes["x"], "x"), as_vector(u, sizes["u"], "u")]
        p = as_vector(p, sizes["p"], "p")
        weights = np.random.default_rng(0).uniform(0.5, 1.5, sum(self._heights.values()))
        starts = np.cumsum(list(self._heights.values()))[:-1]
        given = [
            *np.split(functions.jacobian(z, p), starts),
            functions.hessian(z, p, weights.copy()),
        ]
        expected = np.split(_differences(lambda at: functions.values(at, p), z), starts)
        expected.append(_differences(lambda at: weights @ functions.jacobian(at, p), z))
        errors = {}
        for name, found, right in zip(
            [*DERIVATIVE.values(), "hessian"], given, expected, strict=True
        ):
            if self._callbacks[name] is not None and found.size:
                error = np.nan_to_num(
                    np.abs(found - right) / np.maximum(1, np.abs(right)), nan=np.inf
                )
                errors[name] = float(error.max())
                if errors[name] > tolerance:
                    i, j = np.unravel_index(error.argmax(), error.shape)
                    raise ValueError(
                        f"{name} entry ({i}, {j}) is {found[i, j]:.8g}, but finite differences "
                        f"give {right[i, j]:.8g}; the columns are (x, u)"
                    )
        return errors

    @staticmethod
    def _formulate(
        stages: Sequence[Any],
        places: Sequence[StagePlaces],
        sizes: tuple[int, int, int],
        options: Options,
    ) -> SparseNlp:
        if options.hessian == "gauss_newton":
            raise ValueError(
                "hessian='gauss_newton' finds squares in CasADi expressions, which a NumpyStage "
                "has none of; return that matrix from its hessian, or use 'quasi_newton'"
            )
        plan = MemoryPlan(*sizes)
        terms = TermList(), TermList(), TermList()
        functions = [NumpyStage._functions(stage) for stage in stages]
        uses = [
            StageUse(k, *pair, plan, *terms)
            for k, pair in enumerate(zip(functions, places, strict=True))
        ]

        def evaluator(memory: Reals) -> Callable[[int], None]:
            def evaluate(event: int) -> None:
                for use in uses:
                    use.evaluate(event, memory)

            return evaluate

        values, jacobian, hessian = (part.finish() for part in terms)
        how = Evaluation(parts={"the model": "NumPy callbacks"})
        if options.hessian == "exact" and all(own.callbacks["hessian"] for own in functions):
            return SparseNlp(plan, (values, jacobian, hessian), how, evaluator)
        stage_of = np.searchsorted([use.first_place for use in uses], jacobian.source, "right")
        hessian, blocks = quasi_newton_blocks(plan, jacobian, stage_of, options.max_factor_memory)
        return SparseNlp(plan, (values, jacobian, hessian), how, evaluator, "quasi_newton", blocks)


def _differences(function: Callable[[Reals], Reals], z: Reals) -> Reals:
    steps = np.diag(1e-6 * np.maximum(1, np.abs(z)))
    columns = [(function(z + step) - function(z - step)) / (2 * step.sum()) for step in steps]
    return np.array(columns).reshape(len(z), len(function(z))).T
