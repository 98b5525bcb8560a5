"""acados (SQP with HPIPM) from the pinned wheel, beside pyfatrop_mu on the benchmark problems.

A search tries Hessians and step rules, then partial condensing. The fastest setting of each form
that reaches our optimum is timed in turns with our solver, so that both meet the same load. Times
leave out building the solvers.

The forms, all with the same discretisation:
  as posed    helper variables are controls, and stage equalities are constraints
  integrator  acados's Radau IIA integrator solves the collocation equations
  eliminated  the helper variables are solved for symbolically

It needs make and a C compiler. Run it from the repository's root on an idle machine:
  python -m benchmarks.acados_peer
"""

from __future__ import annotations

import argparse
import itertools
import math
import os
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

import pyfatrop_mu as pm
from benchmarks.acados_wheel import CannotRun, Peer, parse_with_limits, unpacked
from benchmarks.cold_solve import TOLERANCE, Run, solve_cold, solve_ours
from pyfatrop_mu import problems
from pyfatrop_mu._analysis.peers import TUNING_FLAGS
from pyfatrop_mu.problems._benchmarks import _Shooting

MAX_ITERATIONS = 1000
FORMS = {
    "quadrotor": ("as posed",),
    "radau_chain": ("as posed", "integrator"),
    "pendulum": ("as posed", "eliminated"),
}
HESSIANS: dict[str, dict[str, Any]] = {
    "Gauss-Newton": {"hessian_approx": "GAUSS_NEWTON"},
    "Gauss-Newton, damped": {"hessian_approx": "GAUSS_NEWTON", "levenberg_marquardt": 1e-4},
    "exact": {"hessian_approx": "EXACT"},
    "exact, mirrored": {"hessian_approx": "EXACT", "regularize_method": "MIRROR"},
}
STEPS = {"full step": "fixed_step", "line search": "merit_backtracking"}


@dataclass(frozen=True)
class Setting:
    problem: str
    form: str
    hessian: str
    step: str
    block: int = 1  # Stages condensed into one in the QP.

    def __str__(self) -> str:
        condensed = f", blocks of {self.block}" if self.block > 1 else ""
        return f"acados, {self.form}, {self.hessian}, {self.step}{condensed}"


def shooting(problem: str) -> tuple[_Shooting, int, Any, Any]:
    """The stage, steps, start and control guess that the public function makes its NLP from."""
    with mock.patch.object(_Shooting, "repeat", autospec=True) as repeat:
        getattr(problems, problem)()
    stage, steps, start, guess = repeat.call_args.args
    return stage, steps, start, guess


def least_squares(cost: Any, variables: Any) -> tuple[Any, Any, Any]:
    """V, W and y such that a sum of weighted squares is |V variables - y|^2 / 2 in the norm W."""
    hessian, gradient = ca.hessian(cost, variables)
    weights = ca.evalf(ca.diag(hessian)).full().ravel()
    slope = ca.Function("slope", [variables], [gradient])(0).full().ravel()
    used = weights > 0
    return np.eye(len(used))[used], np.diag(weights[used]), -slope[used] / weights[used]


def solve_affine(equations: Any, unknowns: Any) -> Any:
    """Gaussian elimination without pivoting: ca.solve's QR makes code too long to compile."""
    n = unknowns.numel()
    constant = ca.substitute(equations, unknowns, ca.SX.zeros(n))
    rows = ca.horzcat(ca.jacobian(equations, unknowns), -constant)
    for i, j in itertools.combinations(range(n), 2):
        if rows.has_nz(j, i):
            rows[j, i + 1 :] -= rows[j, i] / rows[i, i] * rows[i, i + 1 :]
    return ca.solve(ca.triu(rows[:, :n]), rows[:, n])


def describe(acados: Any, setting: Setting) -> tuple[Any, Any, Any]:
    """The acados problem, with the guesses for its states and controls."""
    stage, steps, start, guess = shooting(setting.problem)
    ocp = acados.AcadosOcp()
    model, cost, limits, options = ocp.model, ocp.cost, ocp.constraints, ocp.solver_options
    x, nx = stage.x, stage.x.numel()
    u = stage.u if setting.form == "as posed" else stage.limited
    model.name, model.x, model.u = setting.problem, x, u
    # acados scales stage costs by the step length, so time is counted in steps.
    ocp.dims.N, options.tf = steps, float(steps)

    forces = ca.jacobian(stage.limited, stage.u).sparsity().get_col()
    helpers = stage.u[[i for i in range(stage.u.numel()) if i not in forces]]
    options.integrator_type = "DISCRETE"
    if setting.form == "as posed":
        model.disc_dyn_expr = stage.x_next
        if stage.equality.numel():
            model.con_h_expr = stage.equality
            limits.lh = limits.uh = np.zeros(stage.equality.numel())
    elif setting.form == "eliminated":
        solved = solve_affine(stage.equality, helpers)
        model.disc_dyn_expr = ca.cse(ca.substitute(stage.x_next, helpers, solved))
    else:
        # With every collocation point at x, a defect is minus the right-hand side over one step.
        degree = helpers.numel() // nx
        rate = -ca.substitute(stage.equality[:nx], helpers, ca.repmat(x, degree))
        model.xdot = ca.SX.sym("xdot", nx)
        model.f_impl_expr = model.xdot - rate
        options.integrator_type, options.collocation_type = "IRK", "GAUSS_RADAU_IIA"
        options.sim_method_num_stages = degree

    limits.x0 = start
    limits.idxbu = np.array(ca.jacobian(stage.limited, u).sparsity().get_col())
    limits.ubu = np.full(len(forces), stage.limit)
    limits.lbu = -limits.ubu
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    selection, cost.W, cost.yref = least_squares(stage.cost, ca.vertcat(x, u))
    cost.Vx, cost.Vu = selection[:, :nx], selection[:, nx:]
    cost.Vx_e, cost.W_e, cost.yref_e = least_squares(stage.final_cost, x)

    options.nlp_solver_type, options.qp_solver = "SQP", "PARTIAL_CONDENSING_HPIPM"
    options.nlp_solver_max_iter, options.qp_solver_iter_max = MAX_ITERATIONS, 100
    options.tol, options.qp_tol = TOLERANCE, TOLERANCE / 10
    options.qp_solver_cond_N = steps // setting.block
    # The eliminated form has megabytes of derivative code, which is slow to compile.
    level = "-O1" if setting.form == "eliminated" else "-O2"
    options.ext_fun_compile_flags = " ".join([level, *TUNING_FLAGS])
    for name, value in HESSIANS[setting.hessian].items():
        setattr(options, name, value)
    return ocp, start, guess if setting.form == "as posed" else guess[forces]


class Session:
    """Builds one acados solver, then solves from the guess whenever asked."""

    def __init__(self, acados: Any, folder: Path, setting: Setting) -> None:
        ocp, self._start, self._guess = describe(acados, setting)
        # The step rule is a run-time option, so its settings share one build.
        name = setting.problem + str(replace(setting, step=""))
        build = folder / "".join(filter(str.isalnum, name))
        build.mkdir(exist_ok=True)
        os.chdir(build)
        ocp.code_export_directory = str(build)
        fresh = not any(build.glob("*.so"))
        self._solver = acados.AcadosOcpSolver(ocp, generate=fresh, build=fresh)
        self._solver.options_set("globalization", STEPS[setting.step])

    def solve(self) -> Run:
        return solve_cold(self._solver, self._start, self._guess)


def show(label: object, text: object) -> None:
    print(f"  {label!s:68}{text}", flush=True)


def attempt(setting: Setting, optimum: float, folder: Path, cap: float) -> float:
    """Prints how a setting fares. Returns its time, or infinity if it misses the optimum."""
    try:
        with closing(Peer(Session, setting, folder, cap)) as peer:
            run: Run = peer.ask("solve")
            if run.reaches(optimum):
                # One short solve is too noisy to rank by.
                again = [peer.ask("solve") for _ in range(10 if run.seconds < 0.1 else 0)]
                run = min([run, *again], key=lambda run: run.seconds)
                show(setting, run)
                return run.seconds
            if run.status == "success":
                show(setting, f"{run}  not our optimum")
            else:
                show(setting, f"{run}  KKT residual {run.residual:.1e}")
    except CannotRun as reason:
        show(setting, reason)
    return math.inf


def search(problem: str, form: str, optimum: float, folder: Path, cap: float) -> Setting | None:
    """The fastest setting that reaches the optimum."""
    settings = [Setting(problem, form, *choice) for choice in itertools.product(HESSIANS, STEPS)]
    times = {setting: attempt(setting, optimum, folder, cap) for setting in settings}
    best = min(times, key=times.__getitem__)
    if math.isinf(times[best]):
        return None
    condensed = replace(best, block=5)
    return condensed if attempt(condensed, optimum, folder, cap) < times[best] else best


def compare(problem: str, folder: Path, cap: float, repeats: int) -> None:
    columns = f"{'status':16}{'objective':>16}{'iter.':>7}{'ms':>12}"
    solver = pm.Solver(getattr(problems, problem)(), tolerance=TOLERANCE)
    optimum = solve_ours(solver).objective
    print(f"\n{problem + ': search':70}{columns}", flush=True)
    best = {form: search(problem, form, optimum, folder, cap) for form in FORMS[problem]}

    print(f"{f'{problem}: best of {repeats}, in turns':70}{columns}", flush=True)
    with ExitStack() as stack:
        peers = {}
        for setting in filter(None, best.values()):
            # Slack, so that a solve that just met the cap is not lost to noise.
            peers[setting] = stack.enter_context(closing(Peer(Session, setting, folder, 3 * cap)))
        rounds = [
            [solve_ours(solver), *(peer.ask("solve") for peer in peers.values())]
            for _ in range(repeats)
        ]
    for label, runs in zip(["pyfatrop_mu", *peers], zip(*rounds, strict=True), strict=True):
        show(label, min(runs, key=lambda run: run.seconds))
    for form, found in best.items():
        if found is None:
            show(f"acados, {form}", "no setting converged to our optimum: the reasons are above")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", nargs="+", choices=list(FORMS), default=list(FORMS))
    arguments = parse_with_limits(parser, repeats=5, cap=30.0)
    with unpacked() as folder:
        for problem in arguments.problems:
            compare(problem, folder, arguments.cap, arguments.repeats)


if __name__ == "__main__":
    main()
