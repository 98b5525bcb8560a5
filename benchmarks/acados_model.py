"""Builds an acados solver for a `Tracking` plant."""

from __future__ import annotations

import ctypes
import os
import shutil
import subprocess
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

from benchmarks.acados_settings import Setting
from benchmarks.closed_loop import horizon
from benchmarks.cold_solve import TOLERANCE
from pyfatrop_mu._analysis.peer_forms import expanded
from pyfatrop_mu._analysis.peers import TUNING_FLAGS
from pyfatrop_mu._arrays import Reals
from pyfatrop_mu.problems._tracking import Tracking

MAX_ITERATIONS = 300


class Model:
    """The plant in SX, whose code is faster than that of MX."""

    def __init__(self, plant: Tracking, setting: Setting) -> None:
        self.plant, self.setting, self.steps = plant, setting, horizon(setting.problem)
        rows = plant.limits.rows if plant.limits else []
        parts = [plant.rate, plant.advance(plant.x, plant.u), plant.error, plant.effort, rows]
        whole = ca.Function("plant", [plant.x, plant.u, plant.goal], parts)
        symbols, outputs = expanded(whole, 1 if setting.hessian == "GAUSS_NEWTON" else 2)
        self._x, self._u, self._goal = symbols
        self._rate, self._next, self._error, effort, self._rows = outputs
        self._residual = ca.vertcat(self._error, effort)
        is_affine = ca.is_linear(self._residual, ca.vertcat(*symbols))
        self._is_linear = is_affine and setting.cost == "least squares"

    def describe(self, acados: Any) -> Any:
        ocp = acados.AcadosOcp()
        model, plant = ocp.model, self.plant
        model.name, model.x, model.u = self.setting.problem, self._x, self._u
        # acados scales stage costs by the step length, so time is counted in steps.
        ocp.dims.N, ocp.solver_options.tf = self.steps, float(self.steps)
        model.f_expl_expr, model.disc_dyn_expr = plant.interval * self._rate, self._next
        self._add_cost(ocp)
        self._add_limits(ocp)
        self._add_options(ocp.solver_options)
        return ocp

    def goal_setter(self, solver: Any) -> Callable[[Reals], None]:
        def set_goal(goal: Reals) -> None:
            reference = self._reference(goal)
            for k in range(self.steps + 1):
                if self._is_linear:
                    size = len(reference) if k < self.steps else self._error.numel()
                    solver.cost_set(k, "yref", reference[:size])
                else:
                    solver.set(k, "p", goal)

        return set_goal

    def _reference(self, goal: Reals) -> Reals:
        function = ca.Function("residual", [self._x, self._u, self._goal], [self._residual])
        return np.asarray(-function(0, 0, goal).full().ravel())

    def _add_cost(self, ocp: Any) -> None:
        model, cost, weight = ocp.model, ocp.cost, self.plant.final_weight
        residual, error = self._residual, self._error
        if not self._is_linear:
            model.p, ocp.parameter_values = self._goal, self.plant.goals[0]
        if self.setting.cost == "external":
            cost.cost_type = cost.cost_type_e = "EXTERNAL"
            model.cost_expr_ext_cost = ca.sumsqr(residual)
            model.cost_expr_ext_cost_e = weight * ca.sumsqr(error)
            if self.setting.hessian == "GAUSS_NEWTON":
                stage = ca.jacobian(residual, ca.vertcat(self._u, self._x))
                last = ca.jacobian(error, self._x)
                model.cost_expr_ext_cost_custom_hess = 2 * stage.T @ stage
                model.cost_expr_ext_cost_custom_hess_e = 2 * weight * last.T @ last
            return
        cost.W, cost.W_e = 2 * np.eye(residual.numel()), 2 * weight * np.eye(error.numel())
        if self._is_linear:
            cost.cost_type = cost.cost_type_e = "LINEAR_LS"
            cost.Vx, cost.Vu = (_slope(residual, symbols) for symbols in (self._x, self._u))
            cost.Vx_e, cost.yref = _slope(error, self._x), self._reference(self.plant.goals[0])
        else:
            cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
            model.cost_y_expr, model.cost_y_expr_e = residual, error
            cost.yref = np.zeros(residual.numel())
        cost.yref_e = cost.yref[: error.numel()]

    def _add_limits(self, ocp: Any) -> None:
        plant, own, cost = self.plant, ocp.constraints, ocp.cost
        own.x0, own.idxbu = plant.start, np.arange(self._u.numel())
        own.lbu, own.ubu = plant.u_bounds
        if not plant.limits:
            return
        # A row that is one state is cheaper as a bound. Stage 0 has none, but its state is given.
        is_state = np.array([row.is_symbolic() for row in self._rows.elements()])
        states, others = (np.flatnonzero(mask).tolist() for mask in (is_state, ~is_state))
        own.idxbx = _slope(self._rows[states], self._x).argmax(axis=1)
        own.lbx, own.ubx = -plant.limits.bound[states], plant.limits.bound[states]
        ocp.model.con_h_expr = self._rows[others]
        own.lh, own.uh = -plant.limits.bound[others], plant.limits.bound[others]
        own.idxsbx, own.idxsh = np.arange(len(states)), np.arange(len(others))
        linear, quadratic = plant.limits.soft
        cost.zl = cost.zu = np.full(len(is_state), float(linear))
        cost.Zl = cost.Zu = np.full(len(is_state), 2.0 * quadratic)

    def _add_options(self, options: Any) -> None:
        setting = self.setting
        options.nlp_solver_type = "SQP_RTI" if setting.real_time else "SQP"
        options.tol, options.nlp_solver_max_iter = TOLERANCE, MAX_ITERATIONS
        options.integrator_type = setting.dynamics
        options.sim_method_num_stages, options.sim_method_num_steps = 4, 1
        if setting.hessian != "GAUSS_NEWTON":
            options.hessian_approx, options.regularize_method = "EXACT", setting.hessian
        options.qp_solver, options.hpipm_mode = setting.qp, setting.mode
        # It sizes HPIPM's memory, so later it may only be lowered.
        options.qp_solver_iter_max = Setting.qp_iterations
        options.qp_solver_cond_N = -(-self.steps // setting.block)
        options.qp_solver_ric_alg = options.qp_solver_cond_ric_alg = int(setting.square_root)
        options.ext_fun_compile_flags = " ".join(["-O2", *TUNING_FLAGS])


def _slope(affine: Any, symbols: Any) -> Reals:
    return np.asarray(ca.evalf(ca.jacobian(affine, symbols)).full())


def build(acados: Any, folder: Path, model: Model) -> Any:
    """Settings share what they can of their builds, or a search would spend hours compiling."""
    own = model.setting
    code = [own.problem, own.dynamics, own.cost, own.hessian == "GAUSS_NEWTON"]
    rest = [own.real_time, own.hessian, own.qp, own.block, own.mode, own.square_root]
    shared = folder / "_".join(map(str, code)).replace(" ", "_")
    target = shared.with_name("_".join(map(str, [shared.name, *rest])))
    if not any(target.glob("*.so")):
        _compile(acados, model.describe(acados), target, shared)
    os.chdir(target)
    solver = acados.AcadosOcpSolver(None, generate=False, build=False)
    _set_options(solver, own)
    return solver


def _compile(acados: Any, ocp: Any, target: Path, shared: Path) -> None:
    """`shared` keeps the model's code and objects."""
    shutil.rmtree(target, ignore_errors=True)
    is_known = shared.is_dir()
    shutil.copytree(shared, target) if is_known else target.mkdir()
    os.chdir(target)
    ocp.code_export_directory = str(target)
    skip = mock.patch.object(acados.acados_ocp_solver, "ocp_generate_external_functions")
    with skip if is_known else nullcontext():
        acados.acados_ocp_solver.make_model_consistent(ocp.model)
        acados.AcadosOcpSolver.generate(ocp)
    # The code that sets the solver up is never timed.
    subprocess.run(["make", f"acados_solver_{ocp.model.name}.o", "CFLAGS=-fPIC"], check=True)
    subprocess.run(["make", "ocp_shared_lib"], check=True)
    if not is_known:
        for part in filter(Path.is_dir, target.iterdir()):
            shutil.copytree(part, shared / part.name)


def _set_options(solver: Any, setting: Setting) -> None:
    options: dict[str, Any] = {
        "levenberg_marquardt": setting.damping,
        "step_length": setting.step_length,
        "qp_iter_max": setting.qp_iterations,
        "qp_warm_start": setting.qp_warm_start,
        # In a cold solve, that would carry over the solve before it.
        "warm_start_first_qp": int(setting.real_time and setting.qp_warm_start > 0),
    }
    if "HPIPM" in setting.qp:
        options["qp_mu0"] = setting.qp_mu0
        options |= {f"qp_tol_{own}": setting.qp_tolerance for own in ("stat", "eq", "ineq", "comp")}
    else:
        options["qp_iter_max"] = 1000  # changes of the active set
    if setting.line_search != "none":
        solver.options_set("globalization", "merit_backtracking")
        is_corrected = int(setting.line_search != "merit")
        options |= {"globalization_use_SOC": is_corrected, "full_step_dual": is_corrected}
    # Through C, because options_set knows only some of these.
    set_option = solver.shared_lib["ocp_nlp_solver_opts_set"]
    set_option.argtypes = [ctypes.c_void_p] * 4
    for name, value in options.items():
        own = ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value)
        set_option(solver.nlp_config, solver.nlp_opts, name.encode(), ctypes.byref(own))
