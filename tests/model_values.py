"""Evaluates a problem as the solver does."""

import casadi as ca
import numpy as np

import pyfatrop_mu as pf
from pyfatrop_mu._binding.library import address, library
from pyfatrop_mu._solver.options import parse_options


def formulated(problem, **options):
    return problem._formulate(parse_options(options))


def is_native(nlp):
    """Whether it never calls CasADi."""
    return not nlp.calls


def evaluate(nlp, x, p, weights):
    """The rows and then the objective, their Jacobian, and the Hessian of their weighted sum."""
    plan, lifted = nlp.plan, nlp.evaluation.lifted
    size, height = plan.variables, plan.rows + 1

    def run(all_weights):
        given = np.r_[x, np.zeros(lifted), all_weights, np.ravel(p)]
        found = np.zeros(height), np.zeros((height, size)), np.zeros((size, size))
        assert not library.pfm_functions_evaluate(
            nlp.functions.handle, *map(address, (given, *found))
        )
        return *found[:2], found[2] + np.triu(found[2], 1).T

    is_own = np.r_[np.ones(plan.rows - lifted, bool), np.zeros(lifted, bool), True]
    all_weights = np.zeros(height)
    all_weights[is_own] = weights
    values, jacobian, hessian = run(all_weights)
    if not lifted:
        return values, jacobian, hessian
    # Eliminates the lifted variables, with the multipliers that make them stationary.
    by_own, by_lifted = np.split(jacobian[~is_own], [size - lifted], axis=1)
    all_weights[~is_own] = -np.linalg.solve(by_lifted.T, all_weights @ jacobian[:, -lifted:])
    basis = np.r_[np.eye(size - lifted), -np.linalg.solve(by_lifted, by_own)]
    return values[is_own], jacobian[is_own] @ basis, basis.T @ run(all_weights)[2] @ basis


def assert_native_and_as_in_casadi(nlp, points, p=(), checks_hessian=True, tolerance=1e-9):
    ours, x = formulated(pf.Nlp(nlp)), nlp["x"]
    assert is_native(ours), ours.evaluation.parts
    outputs = ca.vertcat(nlp["g"], nlp["f"])
    weights = np.cos(np.arange(outputs.numel()))
    results = [outputs, ca.jacobian(outputs, x)]
    results += [ca.hessian(ca.dot(weights, outputs), x)[0]] if checks_hessian else []
    reference = ca.Function("reference", [x, nlp.get("p", type(x)(0, 1))], results)
    for point in points:
        for found, right in zip(
            evaluate(ours, point, p, weights), reference(point, p), strict=False
        ):
            right = right.full().reshape(found.shape)
            np.testing.assert_allclose(
                found, right, tolerance, tolerance * max(1, abs(right).max())
            )
