"""With the same rules and constants, our loop takes Ipopt's steps."""

import casadi as ca
import hard_nlps
import numpy as np
import pytest
from nlp_forms import FORMS, shooting
from oracles import Recorder

import pyfatrop_mu as pf


def hock_schittkowski_71():
    x = ca.SX.sym("x", 4)
    nlp = {"x": x, "f": x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]}
    nlp["g"] = ca.vertcat(x[0] * x[1] * x[2] * x[3], ca.sumsqr(x))
    return nlp, {"x0": [1, 5, 5, 1], "lbx": 1, "ubx": 5, "lbg": [25, 40], "ubg": [np.inf, 40]}


def rosenbrock_in_a_disc():
    x = ca.SX.sym("x", 2)
    nlp = {"x": x, "f": 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, "g": ca.sumsqr(x)}
    return nlp, {"x0": [-1.2, 1], "lbx": [-1.5, -np.inf], "ubg": 1.5}


def charges_on_a_sphere():
    """Not convex, so the Hessian is regularised."""
    X = ca.SX.sym("X", 3, 5)
    f = sum(1 / ca.norm_2(X[:, i] - X[:, j]) for i in range(5) for j in range(i))
    f += ca.dot(X, np.linspace(0, 1, 15).reshape(3, 5))
    guess = np.random.default_rng(0).uniform(-0.8, 0.8, 15)
    nlp = {"x": ca.vec(X), "f": f, "g": ca.sum1(X**2).T}
    return nlp, {"x0": guess, "lbx": -0.9, "lbg": 1, "ubg": 1}


PROBLEMS = {
    **{
        own.__name__: own
        for own in (hock_schittkowski_71, rosenbrock_in_a_disc, charges_on_a_sphere)
    },
    **{
        name: lambda name=name: shooting(**FORMS[name])
        for name in ("plain", "some stages", "collocation", "control rate limit", "budget")
    },
    "heated rod": lambda: hard_nlps.heated_rod(n=5, steps=10),
    "scenario tree": lambda: hard_nlps.scenario_tree(steps=4, depth=2),
}


def iterates(make, nlp, arguments, options):
    recorder = Recorder(nlp)
    solver = make(nlp, options | {"iteration_callback": recorder})
    solver(**arguments)
    assert solver.stats()["success"]
    return recorder.seen


@pytest.mark.parametrize("kkt", ["riccati", "sparse"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_iterates_are_ipopts(name, kkt):
    problem = PROBLEMS[name]()
    # The two scale by different rules. All other defaults agree.
    ipopt = {"print_level": 0, "sb": "yes", "nlp_scaling_method": "none"}
    theirs = iterates(
        lambda *rest: ca.nlpsol("s", "ipopt", *rest),
        *problem,
        {"print_time": False, "ipopt": ipopt},
    )
    ours = iterates(
        lambda *rest: pf.nlpsol("s", *rest),
        *problem,
        {"compile": False, "scaling": False, "kkt": kkt},
    )
    assert len(ours) == len(theirs) > 5
    for i, (our, their) in enumerate(zip(ours, theirs, strict=True)):
        for part in ("x", "f", "lam_x", "lam_g"):
            assert our[part] == pytest.approx(their[part], rel=1e-6, abs=1e-6), (i, part)
