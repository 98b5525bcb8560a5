"""A small expression for each kind of node that a CasADi graph can have.

Each takes three variables and three parameters, all between 0.1 and 0.9.
"""

import tempfile

import casadi as ca

GRID, TABLE = [0, 0.3, 0.6, 1], [0, 1, 4, 9]
_dumps = tempfile.TemporaryDirectory(prefix="pyfatrop-mu-dumps-")


def _unary(operation, shift=0.0):
    return lambda v, p: (ca.MX.unary(operation, v + shift) + 1) * v[1]


def _binary(operation):
    return lambda v, p: ca.MX.binary(operation, v[0] + 0.5, v[1] * p[0] + 0.3) * v[2]


def _matrix(v, p):
    return ca.blockcat([[2 + v[0], p[0]], [v[1] * p[1], 3 + v[2]]])


def _index(value):
    return ca.floor(3 * value)


def _cell(value):
    """No derivative passes through it, so it can take a node that has none."""
    return ca.low(ca.MX(ca.DM(GRID)), value)


def _assigned(v, where):
    target = ca.MX(v * v)
    target.nz[where] = v[0] * v[1]
    return target


def _slope(expression, v):
    """Some nodes come only from CasADi's own reverse mode."""
    own = ca.MX.sym("own", 3)
    slope = ca.Function("slope", [own], [ca.gradient(expression(own), own)])
    return slope.call([v], True, False)[0]


def _function(**options):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    return ca.Function("inner", [a, b], [ca.sin(a) * b + a], options)


def _with_derivative(kind):
    """The derivative is wrong on purpose, so that it shows whether it is used."""
    a, out, seed = (ca.SX.sym(name) for name in ("a", "out", "seed"))
    if kind == "jacobian":
        slope = ca.Function("jac_own", [a, out], [2.1 * a], ["i0", "out_o0"], ["jac_o0_i0"])
        options = {"custom_jacobian": slope, "jac_penalty": 0}
    else:
        cache = {}
        for mode, given, result in (("fwd", "o0", "i0"), ("adj", "i0", "o0")):
            names = ["i0", "out_o0", f"{mode}_{result}"], [f"{mode}_{given}"]
            name = f"{mode}1_own"
            cache[name] = ca.Function(name, [a, out, seed], [2.1 * a * seed], *names)
        options = {"cache": cache, "max_num_dir": 1}
    return ca.Function("own", [a], [a**2], options)


def _nested(function):
    inputs = [ca.MX.sym("input", function.sparsity_in(i)) for i in range(function.n_in())]
    return ca.Function("nested", inputs, function.call(inputs))


def _integrator(v, p):
    state, rate = ca.SX.sym("state"), ca.SX.sym("rate")
    dae = {"x": state, "p": rate, "ode": -rate * state**2}
    flow = ca.integrator("flow", "rk", dae, 0, 1, {"number_of_finite_elements": 2})
    return flow(x0=v[0], p=v[1] * p[0])["xf"]


def _root(v, p):
    root, given = ca.SX.sym("root"), ca.SX.sym("given")
    residual = ca.Function("residual", [root, given], [root**3 + root - given])
    return ca.rootfinder("root", "newton", residual, {"abstol": 1e-14})(0, v[0] + p[0])


def _switch(v, p):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    other = ca.Function("other", [a, b], [3 * a - b])
    return ca.Function.conditional("switch", [_function()], other)(_index(p[0]), v[0], v[1])


def linear_spline(v, p):
    return ca.interpolant("line", "bspline", [GRID], TABLE, {"degree": [1]})(v[0]) * v[1]


def linear_table(v, p):
    return ca.interpolant("line", "linear", [GRID], TABLE)(v[0]) * v[1]


def custom_directions(v, p):
    return _nested(_with_derivative("directions").map(3))(v.T)


def _custom_jacobians(v, p):
    return ca.hcat([_with_derivative("jacobian")(v[i]) for i in range(3)])


# What stands in for a node when CasADi gives the right answer. It cannot differentiate a linear
# spline twice, and its forward mode often passes over custom directions.
REFERENCES = {linear_spline: linear_table, custom_directions: _custom_jacobians}

_UNARY = """NEG EXP LOG SQRT SQ TWICE SIN COS TAN ASIN ACOS ATAN NOT FLOOR CEIL FABS SIGN ERF INV
    SINH COSH TANH ASINH ATANH ERFINV LOG1P EXPM1"""
_BINARY = """ADD SUB MUL DIV POW LT LE EQ NE AND OR FMOD COPYSIGN IF_ELSE_ZERO FMIN FMAX ATAN2 HYPOT
    REMAINDER"""

NODES = {
    **{name.lower(): _unary(getattr(ca, f"OP_{name}")) for name in _UNARY.split()},
    **{name.lower(): _binary(getattr(ca, f"OP_{name}")) for name in _BINARY.split()},
    "acosh": _unary(ca.OP_ACOSH, 1.0),
    "constpow": lambda v, p: ca.constpow(v, p),
    "printme": lambda v, p: ca.MX.binary(ca.OP_PRINTME, p[0], ca.MX(0)) * v[0],
    "lift": lambda v, p: ca.MX.binary(ca.OP_LIFT, v[0] * v[1], p[0]),
    "mtimes": lambda v, p: _matrix(v, p) @ v[:2],
    "constant matrix": lambda v, p: ca.DM([[1, 2, 0], [0, -1, 3]]) @ v / 3,
    "solve": lambda v, p: ca.solve(_matrix(v, p), v[:2], "qr"),
    "solve by parameters": lambda v, p: ca.solve(_matrix(p, p), v[:2], "qr"),
    "transpose": lambda v, p: _matrix(v, p).T @ p[:2],
    "dot": lambda v, p: ca.dot(v, p * v),
    "bilin": lambda v, p: ca.bilin(_matrix(v, p), v[:2], v[1:]),
    "rank1": lambda v, p: ca.rank1(_matrix(v, p), v[0], v[:2], p[1:]),
    "horzsplit": lambda v, p: ca.horzsplit(_matrix(v, p) ** 2)[1],
    "vertsplit": lambda v, p: ca.vertsplit(v * p)[1],
    "diagcat": lambda v, p: ca.diagcat(v[0], _matrix(v, p)) @ v,
    "diagsplit": lambda v, p: ca.diagsplit(ca.diag(v) ** 2, 1)[1],
    "reshape": lambda v, p: ca.reshape(ca.vertcat(v, p) ** 2, 2, 3) @ v,
    "set entries": lambda v, p: _assigned(v, 1),
    "add entries": lambda v, p: _slope(lambda own: ca.sumsqr(own[[0, 2, 0]] ** 2), v),
    "index by a parameter": lambda v, p: ca.MX(ca.DM([1, 2, 3]))[_index(p[0])] * v[0],
    "index by a variable": lambda v, p: ca.MX(ca.DM([1, 2, 3]))[_index(v[1])] * v[0],
    "variable by index": lambda v, p: v[_index(p[0])],
    "set by index": lambda v, p: _assigned(v, _index(p[0])),
    "add by index": lambda v, p: _slope(lambda own: own[_index(own[0])] ** 3, v),
    "find": lambda v, p: ca.find(ca.vertcat(p[0] > 0.5, p[1] > 0.5, 1)) * v[0],
    "low": lambda v, p: _cell(p[0]) * v[0],
    "project": lambda v, p: ca.project(_matrix(v, p) ** 2, ca.Sparsity.lower(2)) @ v[:2],
    "sparsity cast": lambda v, p: ca.sparsity_cast(v * p, ca.Sparsity.lower(2)) @ v[:2],
    "assertion": lambda v, p: (v[0] * v[1]).attachAssert(v[0] > 0, "out of range"),
    "monitor": lambda v, p: p[0].monitor("parameter") * v[0],
    "norm 1": lambda v, p: ca.norm_1(v - 1),
    "norm inf": lambda v, p: ca.norm_inf(v - 1),
    "norm fro": lambda v, p: ca.norm_fro(_matrix(v, p)),
    "mmin": lambda v, p: ca.mmin(v * p),
    "mmax": lambda v, p: ca.mmax(v * p),
    "repmat": lambda v, p: ca.repmat(v * p, 1, 3) @ v,
    "repsum": lambda v, p: ca.repsum(_matrix(v, p) ** 2, 1, 2),
    "einstein": lambda v, p: ca.einstein(v, v * p, [3], [3], [3], [-1], [-1], [-1]),
    "logsumexp": lambda v, p: ca.logsumexp(v * p),
    "kron": lambda v, p: ca.kron(v[:2], v * p),
    "slope of kron": lambda v, p: _slope(lambda own: ca.sumsqr(ca.kron(own[:2], own)), v),
    "convexify": lambda v, p: _cell(ca.convexify(ca.diag(p), {"margin": 0.5})[0]) * v,
    "cubic spline": lambda v, p: ca.interpolant("cubic", "bspline", [GRID], TABLE)(v[0]),
    "spline node": lambda v, p: ca.bspline(v[0], ca.DM([1, 3, 2]), [[0, 0, 0, 1, 1, 1]], [2], 1),
    "linear spline": linear_spline,
    "linear table": linear_table,
    "inline table": lambda v, p: ca.interpolant("t", "linear", [GRID], TABLE, {"inline": True})(
        v[0]
    ),
    "table as parameters": lambda v, p: ca.interpolant("t", "linear", [GRID[1:]])(0.5, p) * v[0],
    "call": lambda v, p: _nested(_function())(v[0], v[1]),
    "call that stays": lambda v, p: _function(never_inline=True)(v[0], p[1]),
    "map": lambda v, p: _nested(_function()).map(3)(v.T, p.T),
    "mapaccum": lambda v, p: _function().mapaccum(3)(p[0], v.T),
    "mapsum": lambda v, p: _function().map(3, [False, True], [True])(v.T, v[1]),
    "switch": _switch,
    "integrator": _integrator,
    "rootfinder": _root,
    "stop_diff of a parameter": lambda v, p: ca.stop_diff(p[0], 1) * v[0],
    "stop_diff of a variable": lambda v, p: ca.stop_diff(v[1], 1) + v[0],
    "parameter without derivative": lambda v, p: _function(is_diff_in=[True, False])(v[0], p[0]),
    "input without derivative": lambda v, p: _function(is_diff_in=[True, False])(v[0], v[1]),
    "output without derivative": lambda v, p: _function(is_diff_out=[False])(v[0], v[1]) + v[2],
    "custom Jacobian": lambda v, p: _nested(_with_derivative("jacobian"))(v[0]),
    "custom directions": custom_directions,
}
if hasattr(ca, "OP_DUMP"):  # from CasADi 3.8, which is also the first to evaluate a determinant
    NODES["dump"] = lambda v, p: _cell(p[0].dump("p", {"dir": _dumps.name})) * v
    NODES["determinant"] = lambda v, p: ca.det(_matrix(v, p))
