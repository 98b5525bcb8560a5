"""Independent checks of a solution of a CasADi NLP."""

import casadi as ca
import numpy as np


def solve_with_ipopt(nlp, arguments, **options):
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-10, **options}
    solver = ca.nlpsol("reference", "ipopt", nlp, {"print_time": False, "ipopt": quiet})
    solution = solver(**arguments)
    assert solver.stats()["success"]
    return solution


def kkt_error(nlp, arguments, solution, *, relative=False):
    """The largest error in stationarity, feasibility and complementarity, with CasADi's signs.

    A relative error measures each row against its gradient, and the rest against the largest term
    of the Lagrangian's gradient, if those are above 1.
    """
    kind = type(nlp["x"])
    x, p, g = nlp["x"], nlp.get("p", kind(0, 1)), nlp.get("g", kind(0, 1))
    check = ca.Function("check", [x, p], [ca.gradient(nlp["f"], x), ca.jacobian(g, x), g])
    gradient, jacobian, rows = check(solution["x"], arguments.get("p", 0))
    gradient, rows, entries = gradient.full().ravel(), rows.full(), np.array(jacobian.nonzeros())
    row, col = (np.array(index, int) for index in jacobian.sparsity().get_triplet())
    lam_x, lam_g = (solution[name].full().ravel() for name in ("lam_x", "lam_g"))
    pulls = lam_g[row] * entries
    size = np.abs(np.r_[gradient, lam_x, pulls]).max(initial=1) if relative else 1
    errors = [np.abs(gradient + lam_x + np.bincount(col, pulls, len(lam_x))).max() / size]
    row_sizes = np.ones(len(lam_g))
    if relative:
        np.maximum.at(row_sizes, row, np.abs(entries))
    for name, value, multiplier, unit in (
        ("x", solution["x"].full(), lam_x, 1),
        ("g", rows, lam_g, row_sizes),
    ):
        value = np.ravel(value)
        lower = np.ravel(arguments.get(f"lb{name}", -np.inf))
        upper = np.ravel(arguments.get(f"ub{name}", np.inf))
        gap = np.where(multiplier > 0, upper - value, value - lower)
        slackness = np.abs(multiplier) * np.clip(gap, 0, unit) / size
        parts = (lower - value) / unit, (value - upper) / unit, slackness
        errors += [part.max(initial=0) for part in parts]
    return np.max(errors)


def shuffled(nlp, arguments, seed=0):
    """The same problem with its variables and rows in a random order."""
    rng = np.random.default_rng(seed)
    columns, rows = (rng.permutation(nlp[key].numel()) for key in "xg")
    kind = type(nlp["x"])
    x, p = kind.sym("y", len(columns)), nlp.get("p", kind(0, 1))
    original = ca.Function("original", [nlp["x"], p], [nlp["f"], nlp["g"]])
    f, g = original(x[np.argsort(columns).tolist()], p)
    moved = dict(arguments)
    for names, order in ((("x0", "lbx", "ubx"), columns), (("lbg", "ubg"), rows)):
        for name in set(names) & set(arguments):
            moved[name] = np.broadcast_to(arguments[name], len(order))[order]
    return {"x": x, "p": p, "f": f, "g": g[rows.tolist()]}, moved


class Recorder(ca.Callback):
    """An iteration_callback that keeps what it is given. `sizes` replaces those of the NLP."""

    def __init__(self, nlp, **sizes):
        ca.Callback.__init__(self)
        variables, rows = nlp["x"].numel(), nlp["g"].numel() if "g" in nlp else 0
        self.sizes = {"x": variables, "f": 1, "g": rows, "lam_x": variables, "lam_g": rows} | sizes
        self.seen = []
        self.construct("recorder")

    def get_n_in(self):
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, i):
        return ca.Sparsity.dense(self.sizes.get(ca.nlpsol_out(i), 0))

    def eval(self, inputs):
        self.seen.append(
            dict(zip(ca.nlpsol_out(), (own.full().ravel() for own in inputs), strict=True))
        )
        return [0]
