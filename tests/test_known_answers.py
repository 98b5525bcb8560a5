"""Small inputs on which a solver easily reports success at a wrong point."""

import casadi as ca
import numpy as np
import pytest

import pyfatrop_mu as pf

x, y, t = ca.SX.sym("x"), ca.SX.sym("y", 2), ca.SX.sym("t")
z, p, table = ca.MX.sym("z", 2), ca.MX.sym("p"), ca.MX.sym("table", 4)
GRID, TABLE, ZERO = [[0, 1, 2, 3]], [0, 1, 4, 9], {"lbg": 0, "ubg": 0}
NEAR = (z[0] - 1) ** 2 + (z[1] - 4) ** 2


def on_curve(height, **fields):
    return {"x": z, "f": NEAR, "g": z[1] - height, **fields}


def with_custom_jacobian():
    slope = 1.5 * ca.sqrt(ca.fabs(x) + 1e-8) * ca.sign(x)
    jacobian = ca.Function("jac_F", [x, t], [slope], ["i0", "out_o0"], ["jac_o0_i0"])
    options = {"custom_jacobian": jacobian, "jac_penalty": 0}
    return ca.Function("F", [x], [ca.fabs(x) * ca.sqrt(ca.fabs(x))], options)


def near_five(row):
    return {"x": x, "f": (x - 5) ** 2, "g": row}


# The NLP, its arguments and the right objective.
CASES = {
    "steep power": (near_five(x**4), {"x0": 1000, "ubg": 1}, 16),
    "steep inequality": (near_five(ca.exp(x)), {"x0": 30, "ubg": 10}, (5 - np.log(10)) ** 2),
    "steep equality": (
        near_five(ca.exp(x)),
        {"x0": 30, "lbg": 10, "ubg": 10},
        (5 - np.log(10)) ** 2,
    ),
    "pole at the default guess": ({"x": x, "f": x, "g": x**-5}, {"lbx": 0, "ubg": 1}, 1),
    "steep objective": (
        {"x": y, "f": ca.exp(y[0]) - 2 * y[0] + (y[1] - 3) ** 2},
        {"x0": [30, 0], "lbx": [-np.inf, -10], "ubx": [np.inf, 10]},
        2 - 2 * np.log(2),
    ),
    "far obstacle": (
        {"x": y, "f": ca.sumsqr(y - ca.DM([5, 0.1])), "g": ca.exp(-ca.sumsqr(y - ca.DM([5, 0])))},
        {"ubg": 0.5},
        (np.sqrt(np.log(2)) - 0.1) ** 2,
    ),
    "table as parameters": (
        on_curve(ca.interpolant("given", "linear", GRID)(1.5, table) * z[0], p=table),
        {"p": TABLE, **ZERO},
        9 / 29,
    ),
    "inline table": (
        on_curve(ca.interpolant("inline", "linear", GRID, TABLE, {"inline": True})(z[0])),
        {"x0": [1.5, 2], **ZERO},
        0.9,
    ),
    "indexed by a parameter": (
        on_curve(ca.MX(ca.DM([1, 2, 3]))[p] * z[0], p=p),
        {"p": 2, **ZERO},
        0.1,
    ),
    "stop_diff": (on_curve(ca.stop_diff(p, 1) * z[0], p=p), {"p": 2, **ZERO}, 0.8),
    "time stamp": (
        {"x": y, "p": t, "f": (y[1] - 0.3) ** 2, "g": (y[0] - t) / 0.01},
        {"x0": [1.7e9 + 1, 0], "p": 1.7e9 + 0.1, **ZERO},
        0,
    ),
    "custom Jacobian": ({"x": z, "f": NEAR + with_custom_jacobian()(z[0])}, {}, 0.6029537),
    "empty bounds": (
        {"x": y, "f": ca.sumsqr(y - ca.DM([1, -2])), "g": y[1]},
        {"lbg": [], "ubg": []},
        4,
    ),
    "infinite parameter": (
        {"x": x, "p": t, "f": (x - 1) ** 2 + ca.fmin(x, t)},
        {"p": np.inf},
        0.75,
    ),
    "spline of degree 1": (
        on_curve(ca.interpolant("line", "bspline", GRID, TABLE, {"degree": [1]})(z[0])),
        {"x0": [1.5, 2], **ZERO},
        0.9,
    ),
}


@pytest.mark.parametrize("lu", ["auto", "standard"])
@pytest.mark.parametrize("name", CASES)
def test_the_objective_is_right(name, lu):
    nlp, arguments, right = CASES[name]
    solver = pf.nlpsol("s", nlp, {"compile": False, "lu": lu})
    objective = float(solver(**arguments)["f"])
    assert solver.stats()["status"] == "success"
    assert objective == pytest.approx(right, abs=1e-4 * (1 + right))
