"""Reads options that were written for CasADi's Fatrop or Ipopt plugin."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Mask
from pyfatrop_mu._modelling.nlp import Nlp, with_derivatives
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.ipopt_file import USUAL_FILE, with_option_file
from pyfatrop_mu._solver.ipopt_options import limits_processor_time
from pyfatrop_mu._solver.options import (
    ALL_NAMES,
    GROUPS,
    Options,
    as_flag,
    flatten_options,
    group_of,
    parse_options,
    require_choice,
    unknown_name,
)
from pyfatrop_mu._solver.problem import description_of
from pyfatrop_mu._solver.result import Iterate, point_of
from pyfatrop_mu._symbolic.given import read_given

IterationCallback = Callable[[np.void, Iterate], object]

# What these ask for is done anyway: the stages are found, the model is compiled, every output is
# computed, times are recorded, and derivatives are those of the graph before it is expanded.
_NOT_NEEDED = (
    *("N", "nx", "nu", "ng", "compiler", "record_time", "postpone_expand"),
    *("jit", "jit_options", "jit_cleanup", "jit_name", "jit_serialize", "jit_temp_suffix"),
    *("calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "no_nlp_grad"),
    *("pass_nonlinear_variables", "nonlinear_variables", "sens_linsol", "sens_linsol_options"),
    *(f"{side}_{kind}_md" for side in ("var", "con") for kind in ("string", "integer", "numeric")),
)
_IGNORED_UNLESS_OFF = (
    *("convexify_strategy", "convexify_margin", "max_iter_eig", "debug"),
    *("eval_errors_fatal", "common_options", "specific_options", "monitor", "min_lam"),
)
# CasADi itself sees to these around a real plugin.
_CASADIS_UNLESS_OFF = (
    *("detect_simple_bounds", "bound_consistency", "verbose_init", "regularity_check"),
    *("oracle_options", "show_eval_warnings"),
)
_CASADIS = ("ad_weight", "ad_weight_sp", "max_num_dir")
_READ = (
    *("structure_detection", "equality", "print_time", "error_on_fail", "calc_lam_p"),
    *("iteration_callback", "iteration_callback_step", "iteration_callback_ignore_errors"),
    *("discrete", "warn_initial_bounds", "inputs_check", "grad_f", "jac_g", "hess_lag", "cache"),
    *("clip_inactive_lam", "inactive_lam_strategy", "inactive_lam_value", *GROUPS),
)
_IPOPTS_MAX_ITER, _PRINTS = 3000, 5


@dataclass(frozen=True)
class Pace:
    """How an iteration callback is called."""

    step: int
    ignores_errors: bool

    def applied_to(self, callback: Any) -> IterationCallback | None:
        if isinstance(callback, ca.Function):
            callback = _adapt(callback)
        if not callable(callback):  # the solve explains a wrong type
            return callback  # type: ignore[no-any-return]

        def call(row: np.void, iterate: Iterate) -> object:
            if row["iteration"] % self.step:
                return False
            try:
                return callback(row, iterate)
            except Exception as error:
                if not self.ignores_errors:
                    raise
                warnings.warn(f"ignoring an error in the callback: {error!r}", stacklevel=1)
                return False

        return call


@dataclass(frozen=True)
class PluginOptions:
    dialect: str  # the plugin whose words the statistics use
    limits_processor_time: bool
    equality: Mask | None
    print_time: bool
    error_on_fail: bool
    warn_initial_bounds: bool
    sets_warm_start: bool
    asked_for_speed: list[str]  # options that cannot be followed if CasADi evaluates the model
    callback: IterationCallback | None


def read_pace(opts: Mapping[str, Any]) -> Pace:
    name = "iteration_callback_ignore_errors"
    return Pace(
        max(int(opts.get("iteration_callback_step", 1)), 1), as_flag(name, opts.get(name, False))
    )


def _solver_options(opts: Mapping[str, Any], is_real: bool) -> dict[str, Any]:
    """Picks out those of the solver, and checks the names of the others."""
    solver = {}
    for key, value in opts.items():
        prefix = str(key).partition(".")[0]
        if is_real and key == "expand":  # CasADi's, which libraries turn off for its own reasons
            continue
        if prefix in GROUPS or key in ALL_NAMES:
            solver[key] = value
        elif prefix in _IGNORED_UNLESS_OFF or (prefix in _CASADIS_UNLESS_OFF and not is_real):
            if value and value != "none":
                warnings.warn(f"the option {key!r} has no effect here", stacklevel=6)
        elif is_real:
            continue  # CasADi has checked the name
        elif key in _CASADIS:
            warnings.warn(f"the option {key!r} has no effect here", stacklevel=6)
        elif key == "inputs_check" and not value:
            warnings.warn("the arguments are always checked, whatever 'inputs_check'", stacklevel=6)
        elif prefix not in (*_NOT_NEEDED, *_READ):
            raise unknown_name("option", key, (*ALL_NAMES, *_NOT_NEEDED, *_READ))
    return flatten_options(solver, stacklevel=7)


def _inactive_margin(opts: Mapping[str, Any], options: Options) -> dict[str, float]:
    if not as_flag("clip_inactive_lam", opts.get("clip_inactive_lam", False)):
        return {}
    name = "inactive_lam_strategy"
    is_relative = require_choice(name, opts.get(name, "reltol"), ("reltol", "abstol")) == "reltol"
    unit = options.number("constr_viol_tol") if is_relative else 1.0
    return {"inactive_margin": unit * float(opts.get("inactive_lam_value", 10))}


def make_engine(
    problem: Nlp, opts: Mapping[str, Any], registered_as: str | None = None
) -> tuple[PluginOptions, Engine]:
    """`registered_as` is the name that CasADi was given, if the solver is a real plugin."""
    if not isinstance(opts, Mapping):
        raise TypeError(f"opts and opts['fatrop'] must be dicts, got {opts!r:.80}")
    variables, rows, _ = description_of(problem).sizes
    plugin, options = _read_options(opts, rows, registered_as)
    problem, given = with_derivatives(problem, read_given(opts, variables, rows))
    if "hess_lag" in given and options.hessian == "exact":
        options = replace(options, hessian="given")
    return plugin, Engine(problem, options)


def _read_options(
    opts: Mapping[str, Any], rows: int, registered_as: str | None
) -> tuple[PluginOptions, Options]:
    others = {key: value for key, value in opts.items() if str(key).partition(".")[0] != "ipopt"}
    dialect = "ipopt" if len(others) < len(opts) else registered_as or "fatrop"
    if dialect == "ipopt":
        opts = others | {"ipopt": with_option_file(group_of(opts, "ipopt"), USUAL_FILE)}
    solver = _solver_options(opts, registered_as is not None)
    if dialect == "ipopt":
        solver.setdefault("max_iter", _IPOPTS_MAX_ITER)
    if registered_as in ("ipopt", "fatrop"):
        solver.setdefault("print_level", _PRINTS)
    if registered_as and not solver.get("verbose"):  # CasADi's own option, which is off by default
        solver.pop("verbose", None)
    require_choice(
        "structure_detection", opts.get("structure_detection", "auto"), ("auto", "manual", "none")
    )
    if any(opts.get("discrete", ())):
        raise ValueError("integer variables ('discrete') are not supported")
    equality = np.asarray(opts.get("equality", ()), bool).ravel()
    if equality.size not in (0, rows):
        raise ValueError(
            f"'equality' must have an entry for each of the {rows} rows, got {equality.size}"
        )

    def flag(name: str, default: bool = False) -> bool:
        return as_flag(name, opts.get(name, default))

    plugin = PluginOptions(
        dialect,
        limits_processor_time(group_of(opts, "ipopt")),
        equality if equality.size else None,
        flag("print_time"),
        flag("error_on_fail"),
        flag("warn_initial_bounds"),
        not solver.keys().isdisjoint(("warm_start", "warm_start_init_point")),
        [name for name in ("expand", "jit") if opts.get(name)],
        read_pace(opts).applied_to(opts.get("iteration_callback")),
    )
    options = parse_options(solver)
    native = options.native | _inactive_margin(opts, options)
    return plugin, replace(
        options, native=native, finds_lam_p=flag("calc_lam_p", True) or flag("calc_multipliers")
    )


def as_outputs(row: np.void, iterate: Iterate) -> dict[str, ca.DM]:
    """Under the names of a solver's outputs. As in Ipopt's iterations, there is no lam_p."""
    (g, x), (lam_g, lam_x) = (np.split(part, [-len(iterate["x"])]) for part in point_of(iterate))
    outputs = {"x": x, "f": row["objective"], "g": g, "lam_x": lam_x, "lam_g": lam_g}
    return {name: ca.DM(value) for name, value in outputs.items()}


def _adapt(callback: ca.Function) -> IterationCallback:
    """A casadi.Callback declares an empty input for what it does not want."""

    def call(row: np.void, iterate: Iterate) -> bool:
        known = as_outputs(row, iterate)
        inputs = [ca.DM(callback.sparsity_in(i)) for i in range(ca.nlpsol_n_out())]
        for i, name in enumerate(ca.nlpsol_out()):
            if name not in known or inputs[i].is_empty():
                continue
            if name == "x" or inputs[i].numel() == known[name].numel():
                inputs[i] = known[name]
            else:
                warnings.warn(
                    f"the callback is given zeros for {name}: expected an input of "
                    f"{known[name].numel()} entries, got {inputs[i].numel()}; mend its "
                    "get_sparsity_in",
                    stacklevel=1,
                )
        return bool(callback.call(inputs)[0])

    return call
