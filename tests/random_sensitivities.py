"""Random parametric OCPs with many active bounds, and costs and rows of very different weights."""

import warnings

import casadi as ca
import numpy as np

import pyfatrop_mu as pf


def random_problem(seed):
    rng = np.random.default_rng(seed)
    nx, nu, steps = (int(rng.integers(*own)) for own in ((1, 5), (1, 4), (2, 16)))
    x, u, p = ca.SX.sym("x", nx, steps + 1), ca.SX.sym("u", nu, steps), ca.SX.sym("p", nx + 2)
    a, b = 0.2 * rng.normal(size=(nx, nx)), 0.3 * rng.normal(size=(nx, nu))
    mixed = rng.normal(size=(1, nx + nu))
    unit, row_unit = 10 ** (rng.uniform([-7, -3], [6, 3]) * (rng.random(2) < 0.6))
    weights = ca.DM(10 ** rng.uniform(-4 * (seed % 3), 1, nx + nu))
    cost, gaps, limits = ca.sumsqr(x[:, -1]), [x[:, 0] - p[:nx]], []
    for k in range(steps):
        both = ca.vertcat(x[:, k], u[:, k])
        cost += ca.dot(weights, (both - 0.5 * p[-1]) ** 2)
        gaps.append(x[:, k + 1] - x[:, k] - a @ ca.sin(x[:, k]) - p[-2] * b @ u[:, k])
        limits.append(row_unit * (mixed @ both + 0.1 * u[0, k] ** 2))
    nlp = {"x": ca.veccat(x, u), "p": p, "f": unit * cost, "g": ca.vertcat(*gaps, *limits)}
    reach = np.r_[
        np.full(nx, np.inf), np.full(nx * steps, 9), np.full(nu * steps, 10 ** rng.uniform(-1, 1))
    ]
    arguments = {"lbx": -reach, "ubx": reach, "p": np.r_[rng.uniform(-1, 1, nx), 1, rng.normal()]}
    arguments["lbg"] = np.r_[np.zeros(nx * (steps + 1)), np.full(steps, -np.inf)]
    arguments["ubg"] = np.r_[np.zeros(nx * (steps + 1)), np.full(steps, row_unit * rng.random())]
    return nlp, arguments, unit, rng.normal(size=nx + 2)


def mismatches(seed):
    """A derivative without a warning that differences of Ipopt's solutions refute."""
    nlp, arguments, unit, direction = random_problem(seed)
    solver = pf.nlpsol("s", nlp)
    solution = solver(**arguments)
    if solver.stats()["status"] != "success":
        return []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = np.ravel(solver.sensitivity().forward(p=direction)["x"])
    tight = {"print_level": 0, "sb": "yes", "tol": 1e-14, "bound_relax_factor": 0, "mu_init": 1e-6}
    reference = ca.nlpsol(
        "r", "ipopt", nlp | {"f": nlp["f"] / unit}, {"print_time": False, "ipopt": tight}
    )
    below, at, above = (
        reference(**arguments | {"p": arguments["p"] + h * direction}, x0=solution["x"])["x"]
        .full()
        .ravel()
        for h in (-1e-5, 0, 1e-5)
    )
    expected = (above - below) / 2e-5
    size = np.abs(expected).max()
    is_smooth = np.abs(above - 2 * at + below).max() < 1e-8 * size
    error = np.abs(found - expected).max() / size
    if caught or not is_smooth or error < 1e-2:
        return []
    apart = np.abs(at - solution["x"].full().ravel()).max()
    return [
        f"seed {seed}: off by {error:.1e}, with a cost of {unit:.0e}, {apart:.0e} from Ipopt's x"
    ]
