"""The batches and hashes in tests/data/batches, which version 0.1.0 (commit 71e3b39) wrote.

The hashes cover this code, so add to it but change nothing. To write what is new, run this file
with that version on PYTHONPATH, and with the Python and CasADi that versions.json names.
"""

import json
import sys
from pathlib import Path

import casadi as ca
import numpy as np

import pyfatrop_mu as pm
from pyfatrop_mu import Result, Solver, lu, problems

DATA = Path(__file__).parent / "data" / "batches"
VERSIONS = {"Python": "{}.{}".format(*sys.version_info), "CasADi": ca.__version__}


def stages(weight=1.0):
    x, u, p = ca.SX.sym("x"), ca.SX.sym("u"), ca.SX.sym("p")
    cost = weight * (x - p) ** 2
    first = pm.Stage(x, u, p, cost=cost + u**2, dynamics=x + u, inequality=u - 5, u_bounds=(-9, 9))
    last = pm.Stage(x, None, p, cost=cost)
    return pm.Ocp([first, first, last], initial_state=[0], parameters=1, guess={"u": 0.1})


def numpy_stages(weight=1.0, kind=pm.Ocp):
    common = {
        "cost": lambda x, u, p: weight * (x[0] - p[0]) ** 2 + u @ u,
        "gradient": lambda x, u, p: np.r_[2 * weight * (x[0] - p[0]), 2 * u],
        "hessian": lambda x, u, p, w, *_: 2 * w * np.diag(np.r_[weight, np.ones(len(u))]),
        "n_parameters": 1,
    }
    step = {"dynamics": lambda x, u, p: x + u, "dynamics_jacobian": lambda x, u, p: np.ones((1, 2))}
    return kind(
        [pm.NumpyStage(1, 1, **step, **common), pm.NumpyStage(1, **common)], initial_state=0
    )


def functions(weight=1.0):
    x, p = ca.MX.sym("x", 3), ca.MX.sym("p")
    return {"x": x, "p": p, "f": weight * ca.sumsqr(x - p), "g": x[1] - ca.sin(x[0]) - x[2]}


def nlp(weight=1.0):
    return pm.Nlp(functions(weight), x0=0.1, lbg=0, ubg=0, ubx=4)


def model(weight=1.0, method="radau"):
    model = pm.Model()
    q, force = model.state("q", initial=0), model.control("force", bounds=(-1, 1))
    model.dynamics(model.parameter("mass", value=1) * model.der(q) == force)
    model.subject_to(q <= 3, name="wall")
    model.minimize(weight * (model.at_end(q) - 2) ** 2 + model.integral(force**2))
    return model.transcribe(method=method, steps=2, final_time=1.0)


def solver(weight=1.0):
    return pm.Solver(stages(weight), tol=1e-6, lu="dense", max_iter=50, scaling="no", compile=False)


def nlpsol(weight=1.0):
    options = {"fatrop": {"tol": 1e-6}, "fatrop.max_iter": 50, "expand": True, "print_level": 0}
    return pm.nlpsol("plain", "fatrop", functions(weight), options)


def earlier_result():
    """Loaded, because another version may solve to other bits."""
    return pm.load(min((DATA / "stages").glob("case-*")))


def uses_the_package(weight=1.0):
    """Its callback refers to the module, to classes, to a function and to the batch's solver."""
    own = Solver(numpy_stages(weight), max_iter=40)

    def callback(row, iterate):
        return isinstance(own, Result) or pm.Ocp is Solver or lu(np.eye(2)).rank != 2

    return own, [{"parameters": p, "callback": callback} for p in (1.0, 2.0)]


# What each one's hash depends on, and a function of a weight that gives the solver and the cases.
BATCHES = {
    "stages": (["CasADi"], lambda w: (stages(w), [0.5, {"initial_state": np.array([0.2])}])),
    "numpy_stages": (["Python"], lambda w: (numpy_stages(w), [1.0, 2.0])),
    "nlp": (["CasADi"], lambda w: (nlp(w), [1.0, {"parameters": 2, "bounds": {"g": (0, 1)}}])),
    "model": (["CasADi"], lambda w: (model(w), [{}, {"parameters": {"mass": 2}}])),
    "solver_with_guess": (
        ["CasADi"],
        lambda w: (
            solver(w),
            [{"guess": earlier_result(), "warm_start": s} for s in (True, False)],
        ),
    ),
    "nlpsol": (
        ["CasADi"],
        lambda w: (nlpsol(w), [{"p": p, "lbg": 0, "ubg": 0} for p in (1.0, ca.DM(2))]),
    ),
    "uses_the_package": (["Python"], uses_the_package),
}


class Weighted(pm.Ocp):
    def __init__(self, *arguments, **keywords):
        self._before = 1
        super().__init__(*arguments, **keywords)
        self.guess = 2


def without_code():
    """Never solved. Installed functions count by name, so no version enters its hash."""
    rows = {"equality": min, "equality_jacobian": max, "n_equality": 1, "zero_block": (1, 1)}
    return pm.Ocp([pm.NumpyStage(1, 2, hessian=pow, x_bounds=(0, 1), **rows)])


def annotated():
    problem = without_code()
    problem.note, problem._private_note = "a", "b"
    return problem


def refers_to_itself():
    stage = pm.NumpyStage(1, hessian=lambda *_: (stage, problem))
    problem = pm.Ocp([stage])
    return problem


def an_iterate():
    seen = []
    pm.Solver(numpy_stages(), max_iter=1).solve(
        parameters=1, callback=lambda _, at: seen.append(at)
    )
    return seen[0]


def an_lq_solution():
    solution = pm.solve_lq([{"R": [[1.0]], "r": [1.0]}])
    solution.timings.clear()
    solution.counters.clear()
    return solution


def a_comparison():
    return pm.compare(earlier_result(), earlier_result().shifted())


NAMES = "Model Nlp NumpyStage Ocp Result Solver Stage compare inspect load lu nlpsol solve_batch"
NAMES += " solve_lq solve_opti"
PROBLEMS = "gait pendulum quadrotor radau_chain save_gait_animation save_gait_strip"
METHODS = "rk4 implicit_euler trapezoid midpoint legendre"

# What a callback or a case may hold.
VALUES = {
    "modules": ([], lambda: [pm, problems]),
    "names": ([], lambda: [getattr(pm, name) for name in NAMES.split()]),
    "problems": ([], lambda: [getattr(problems, name) for name in PROBLEMS.split()]),
    "methods": ([], lambda: [Solver.solve, Result.shifted, earlier_result().multipliers]),
    "without_code": ([], without_code),
    "annotated": ([], annotated),
    "solver": ([], lambda: Solver(without_code(), tol=1e-3)),
    "timings": ([], lambda: earlier_result().timings),
    "factorisation": ([], lambda: lu(np.eye(1))),
    "lq_solution": ([], an_lq_solution),
    "iterate": ([], an_iterate),
    "comparison": ([], a_comparison),
    "structure": ([], lambda: pm.inspect(without_code(), lu="dense")),
    "subclass": (["Python"], lambda: numpy_stages(kind=Weighted)),
    "cycle": (["Python"], refers_to_itself),
    "nlpsol": (["CasADi"], nlpsol),
    "transcriptions": (["CasADi"], lambda: [model(method=name) for name in METHODS.split()]),
}


def with_nlpsol(options):
    return pm.nlpsol("plain", functions(), options)


def a_casadi_function():
    inputs = [ca.SX.sym(name) for name in ca.nlpsol_out()]
    return ca.Function("stop", inputs, [0])


def with_solver(**options):
    return Solver(without_code(), **options)


OPTIONS = {
    "none": ([], with_solver),
    "defaults": ([], lambda: with_solver(lu="auto", riccati="auto", max_wall_time=None)),
    "uncounted": ([], lambda: with_solver(verbose=True, compile=False, print_level=5, recalc_y=1)),
    "standard": ([], lambda: with_solver(lu="standard", max_stage_size=np.int64(9))),
    "fatrop": ([], lambda: with_solver(riccati="fatrop", warm_start="yes", max_wall_time=3)),
    "older_names": ([], lambda: with_solver(kappa_mu=0.3, lammax=9, warm_start_init_point=1)),
    "both_names": ([], lambda: with_solver(tolerance=1e-3, tol=1e-4)),
    "linear_solver": ([], lambda: with_solver(linsol_it_ref=False, linsol_perturbed_mode="no")),
    "tolerances": ([], lambda: with_solver(constr_viol_tol=1e-4, compl_inf_tol=np.float32(0.5))),
    "nlpsol": ([], lambda: with_nlpsol({})),
    "nlpsol_nested": ([], lambda: with_nlpsol({"tol": 1, "fatrop": {"tol": 2, "mu_init": 3}})),
    "nlpsol_uncounted": ([], lambda: with_nlpsol({"jit_options.flags": "", "print_time": True})),
    "nlpsol_callback": ([], lambda: with_nlpsol({"iteration_callback": min})),
    "nlpsol_function": (
        ["CasADi"],
        lambda: with_nlpsol(
            {"iteration_callback": a_casadi_function(), "iteration_callback_step": 2}
        ),
    ),
}


def options_hash(solver, folder):
    pm.solve_batch(solver, [], folder=folder, progress=False)
    return json.loads((folder / "batch.json").read_text())["options"]


def write():
    from tempfile import TemporaryDirectory

    from pyfatrop_mu._batch.fingerprint import fingerprint

    for name, (_, make) in BATCHES.items():
        assert all(r.success for r in pm.solve_batch(*make(1.0), folder=DATA / name))
    with TemporaryDirectory() as folder:
        hashes = {
            "values": {name: fingerprint(make()) for name, (_, make) in VALUES.items()},
            "options": {n: options_hash(make(), Path(folder)) for n, (_, make) in OPTIONS.items()},
        }
    for name, content in (("hashes", hashes), ("versions", VERSIONS)):
        (DATA / f"{name}.json").write_text(json.dumps(content, indent=2) + "\n")


if __name__ == "__main__":
    write()
