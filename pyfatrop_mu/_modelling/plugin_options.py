"""Reads options that were written for CasADi's Fatrop plugin."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Mask
from pyfatrop_mu._solver.options import (
    ALL_NAMES,
    Options,
    as_flag,
    parse_options,
    require_choice,
    unknown_name,
)
from pyfatrop_mu._solver.result import Iterate, point_of

IterationCallback = Callable[[np.void, Iterate], object]

# What these ask for is done anyway: the stages are found, the model is compiled, every output is
# computed, times are recorded, and derivatives are those of the graph before it is expanded.
_NOT_NEEDED = (
    *("N", "nx", "nu", "ng", "compiler", "record_time", "postpone_expand"),
    *("jit", "jit_options", "jit_cleanup", "jit_name", "jit_serialize", "jit_temp_suffix"),
    *("calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "no_nlp_grad"),
)
_IGNORED_UNLESS_OFF = (
    *("convexify_strategy", "convexify_margin", "detect_simple_bounds", "bound_consistency"),
    *("min_lam", "max_iter_eig", "debug", "show_eval_warnings", "verbose_init"),
    *("eval_errors_fatal", "regularity_check", "common_options", "specific_options"),
    "oracle_options",
)
_IGNORED = ("ad_weight", "ad_weight_sp", "max_num_dir")
_DERIVATIVES = ("grad_f", "jac_g", "hess_lag", "cache")
_READ = (
    *("fatrop", "structure_detection", "equality", "print_time", "error_on_fail", "calc_lam_p"),
    *("iteration_callback", "iteration_callback_step", "iteration_callback_ignore_errors"),
    *("discrete", "warn_initial_bounds", "inputs_check"),
)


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
    equality: Mask | None
    print_time: bool
    error_on_fail: bool
    calc_lam_p: bool
    warn_initial_bounds: bool
    sets_warm_start: bool
    asked_for_speed: list[str]  # options that cannot be followed if CasADi evaluates the model
    callback: IterationCallback | None


def read_pace(opts: Mapping[str, Any]) -> Pace:
    name = "iteration_callback_ignore_errors"
    return Pace(
        max(int(opts.get("iteration_callback_step", 1)), 1), as_flag(name, opts.get(name, False))
    )


def read_plugin_options(opts: Mapping[str, Any], rows: int) -> tuple[PluginOptions, Options]:
    if not isinstance(opts, Mapping) or not isinstance(opts.get("fatrop", {}), Mapping):
        raise TypeError(f"opts and opts['fatrop'] must be dicts, got {opts!r:.80}")
    solver = dict(opts.get("fatrop", {}))
    for key, value in opts.items():
        prefix, dot, rest = str(key).partition(".")
        if dot and prefix == "fatrop":
            solver[rest] = value
        elif key in ALL_NAMES:
            solver[key] = value
        elif prefix in _IGNORED_UNLESS_OFF or key in _IGNORED:
            if key in _IGNORED or (value and value != "none"):
                warnings.warn(f"the option {key!r} has no effect here", stacklevel=4)
        elif key == "inputs_check" and not value:
            warnings.warn("the arguments are always checked, whatever 'inputs_check'", stacklevel=4)
        elif prefix in _DERIVATIVES:
            raise ValueError(
                f"derivatives are taken from the NLP's graph, not from the option {key!r}; give "
                "a Function in that graph a custom_jacobian"
            )
        elif prefix == "ipopt":
            raise ValueError(
                f"{key!r} is an option of Ipopt; pass tol, max_iter, print_level and the like "
                "directly, or under 'fatrop'"
            )
        elif prefix not in _NOT_NEEDED and key not in _READ:
            raise unknown_name("option", key, (*ALL_NAMES, *_NOT_NEEDED, *_READ))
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
        equality if equality.size else None,
        flag("print_time"),
        flag("error_on_fail"),
        flag("calc_lam_p", True),
        flag("warn_initial_bounds"),
        not solver.keys().isdisjoint(("warm_start", "warm_start_init_point")),
        [name for name in ("expand", "jit") if opts.get(name)],
        read_pace(opts).applied_to(opts.get("iteration_callback")),
    )
    return plugin, parse_options(solver)


def as_outputs(row: np.void, iterate: Iterate) -> dict[str, ca.DM]:
    """Under the names of a solver's outputs. As in Ipopt's iterations, there is no lam_p."""
    (g, x), (lam_g, lam_x) = (np.split(own, [-len(iterate["x"])]) for own in point_of(iterate))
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
