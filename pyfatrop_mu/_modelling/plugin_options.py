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
from pyfatrop_mu._solver.solver import Iterate

# The stages are always detected, and the model is always expanded and compiled where it can be.
_NOT_NEEDED = (
    *("N", "nx", "nu", "ng", "debug", "expand", "compiler", "record_time", "show_eval_warnings"),
    *("jit", "jit_options", "jit_cleanup", "jit_name", "jit_serialize", "jit_temp_suffix"),
    *("calc_f", "calc_g", "calc_lam_x", "calc_multipliers", "no_nlp_grad", "verbose_init"),
    *("warn_initial_bounds", "eval_errors_fatal", "common_options", "specific_options"),
    *("oracle_options", "inputs_check", "regularity_check", "postpone_expand"),
    *("iteration_callback_ignore_errors", "ad_weight", "ad_weight_sp", "max_num_dir"),
)
_IGNORED_UNLESS_OFF = (
    *("convexify_strategy", "convexify_margin", "detect_simple_bounds", "bound_consistency"),
    *("min_lam", "max_iter_eig"),
)
_READ = (
    *("fatrop", "structure_detection", "equality", "print_time", "error_on_fail", "calc_lam_p"),
    *("iteration_callback", "iteration_callback_step", "discrete"),
)


@dataclass(frozen=True)
class PluginOptions:
    equality: Mask | None
    print_time: bool
    error_on_fail: bool
    calc_lam_p: bool
    callback: Callable[[np.void, Iterate], object] | None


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
        elif key in _IGNORED_UNLESS_OFF:
            if value and value != "none":
                warnings.warn(f"the option {key!r} has no effect here", stacklevel=4)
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
    plugin = PluginOptions(
        equality if equality.size else None,
        as_flag("print_time", opts.get("print_time", False)),
        as_flag("error_on_fail", opts.get("error_on_fail", False)),
        as_flag("calc_lam_p", opts.get("calc_lam_p", True)),
        _adapt(opts.get("iteration_callback"), int(opts.get("iteration_callback_step", 1))),
    )
    return plugin, parse_options(solver)


def _adapt(callback: Any, step: int) -> Callable[[np.void, Iterate], object] | None:
    """A casadi.Callback is given x and f."""
    if not isinstance(callback, ca.Function):
        return callback  # type: ignore[no-any-return]

    def call(row: np.void, iterate: Iterate) -> bool:
        if row["iteration"] % max(step, 1):
            return False
        known = {"x": iterate["x"], "f": row["objective"]}
        inputs = [
            known.get(name, ca.DM(callback.sparsity_in(i)))
            for i, name in enumerate(ca.nlpsol_out())
        ]
        return bool(callback.call(inputs)[0])

    return call
