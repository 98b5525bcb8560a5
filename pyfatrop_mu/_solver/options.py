"""The solver's options, and their checks."""

from __future__ import annotations

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import require_count
from pyfatrop_mu._binding.description import Method
from pyfatrop_mu._binding.library import HESSIANS, KKT_SOLVERS, LU_MODES
from pyfatrop_mu._solver.ipopt_file import with_option_file
from pyfatrop_mu._solver.ipopt_options import (
    IPOPT_NAMES,
    MU_TARGET_GRADIENT,
    RESTORATION,
    translate,
)

_RECURSIONS = ("auto", "fast", "fatrop")
_INTEGRATORS = ("native", "casadi")
_VERIFY = ("first", "always", "never")
_IPOPTS_HESSIANS = {"exact": "exact", "limited-memory": "quasi_newton"}
_MAX_FACTOR_MEMORY = 4000.0  # MB, as in native/kkt/system.hpp
_PRINTS_ITERATIONS = 5  # Fatrop's print level

# These may be infinite. They then get a number, so that their products and ratios stay numbers.
_NO_LIMIT = 1e100
_LIMITS = """
    tolerance tol_acceptable compl_inf_tol constr_viol_tol dual_inf_tol diverging_iterates_tol
    acceptable_constr_viol_tol acceptable_dual_inf_tol acceptable_compl_inf_tol kappa_sigma
    obj_max_incr smax theta_max_fact theta_min_fact max_factor_memory"""

_KINDS = {
    "true or false": """
        drop_dependent_rows linsol_increased_accuracy mu_allow_fast_monotone_decrease scaling
        track_growth honor_original_bounds""",
    "'monotone', 'adaptive' or 'mixed'": "mu_strategy",
    "an integer, at least 0": """
        acceptable_iter filter_reset_trigger linsol_max_it_ref linsol_min_it_ref max_iter max_soc
        max_restarts max_soft_resto_iters warm_start_patience watchdog_shortened_iter_trigger
        watchdog_trial_iter_max""",
    "an integer, at least -1": "max_filter_resets",
    "a number between 0 and 1": """
        alpha_min_frac alpha_red_factor eta_phi gamma_phi gamma_theta kappa_wmin
        mu_linear_decrease_factor tau_min""",
    "a number above 0, up to 0.5": "bound_frac",
    "a number above 1": "kappa_wplus kappa_wplusem mu_superlinear_decrease_power",
    "a number above 0": f"""
        barrier_tol_factor bound_push delta delta_c_stripe delta_w0 kappa_soc mu_init s_phi s_theta
        warm_start_bound_push {_LIMITS}""",
    "a number, at least 0": """
        bound_mult_reset_treshold bound_relax_factor constr_mult_reset_treshold delta_wmin kappa_c
        kappa_d lam_max linsol_lu_fact_tol linsol_min_it_acc
        linsol_pivot_tol required_infeasibility_reduction resto_failure_feasibility_treshold
        soft_rest_pd_error_reduction_factor tiny_step_tol tiny_step_y_tol mu_target
        acceptable_obj_change_tol""",
    "a number other than 0": "obj_scaling_factor",
    "a number": "theta_max theta_min",
}
_ACCEPTS = {
    "true or false": lambda value: value in (0, 1),
    "'monotone', 'adaptive' or 'mixed'": lambda value: value in (0, 1, 2),
    "an integer, at least 1": lambda value: value >= 1 and value.is_integer(),
    "an integer, at least 0": lambda value: value >= 0 and value.is_integer(),
    "an integer, at least -1": lambda value: value >= -1 and value.is_integer(),
    "a number between 0 and 1": lambda value: 0 < value < 1,
    "a number above 0, up to 0.5": lambda value: 0 < value <= 0.5,
    "a number above 1": lambda value: 1 < value < math.inf,
    "a number above 0": lambda value: 0 < value < math.inf,
    "a number, at least 0": lambda value: value >= 0,
    "a number other than 0": lambda value: math.isfinite(value) and value != 0,
    "a number": math.isfinite,
}
_WORDS = {
    "true or false": {"no": 0, "yes": 1},
    "'monotone', 'adaptive' or 'mixed'": {"monotone": 0, "adaptive": 1, "mixed": 2},
}
NATIVE_OPTIONS = {name: kind for kind, names in _KINDS.items() for name in names.split()}

_OLDER_NAMES = {
    "tol": "tolerance",
    "acceptable_tol": "tol_acceptable",
    "lammax": "lam_max",
    "kappa_eta": "barrier_tol_factor",
    "kappa_mu": "mu_linear_decrease_factor",
    "theta_mu": "mu_superlinear_decrease_power",
    "gamma_alpha": "alpha_min_frac",
    "max_watchdog_steps": "watchdog_trial_iter_max",
    "linsol_iterative_refinement": "linsol_it_ref",
    "warm_start_init_point": "warm_start",
}
_RETIRED = (
    *("accept_every_trial_step", "iterative_refinement_SOC", "L1_rho", "ls_scaling", "recalc_y"),
    *("recalc_y_feas_tol", "resto_rho", "resto_xi", "warm_start_mult_bound_push"),
    *("linsol_diagnostic", "linsol_it_ref", "linsol_perturbed_mode", "linsol_perturbed_mode_param"),
)
_OWN = (
    *("lu", "riccati", "verbose", "compile", "warm_start", "max_wall_time", "max_stage_size"),
    *("print_level", "suppress_banner", "expand", "kkt", "hessian", "hessian_approximation"),
    *("integrators", "print_frequency_iter", "verify", "controls"),
)
GROUPS = ("ipopt", "fatrop", "fatrop_mu")  # in rising order of precedence
_FOR_OUR_LOOP = (
    "max_restarts",
    "drop_dependent_rows",
    "mu_strategy",
    "mu_target",
    "acceptable_obj_change_tol",
)
_FOR_A_RECURSION = (
    *("lu", "drop_dependent_rows", "track_growth"),
    *("linsol_increased_accuracy", "linsol_lu_fact_tol", "linsol_pivot_tol"),
)
ALL_NAMES = (*NATIVE_OPTIONS, *_OLDER_NAMES, *_RETIRED, *_OWN)


def unknown_name(what: str, name: object, known: Iterable[str]) -> ValueError:
    names = {candidate.lower(): candidate for candidate in sorted(known)}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.0)
    hint = f"; did you mean {names[nearest[0]]!r}?" if nearest else "; there are none"
    return ValueError(f"unknown {what} {name!r}{hint}")


def require_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def _number(name: str, value: Any, kind: str) -> float:
    if isinstance(value, str):
        value = _WORDS.get(kind, {}).get(value, value)
    if not isinstance(value, numbers.Real | np.bool_):
        raise TypeError(f"option {name!r} must be {kind}, got {value!r}")
    if not _ACCEPTS[kind](float(value)):
        raise ValueError(f"option {name!r} must be {kind}, got {value!r}")
    return float(value)


def as_flag(name: str, value: Any) -> bool:
    if value is True or value is False:
        return value
    return bool(_number(name, value, "true or false"))


def as_seconds(value: Any) -> float:
    if type(value) is float and value >= 0:
        return value
    return math.inf if value is None else _number("max_wall_time", value, "a number, at least 0")


@dataclass(frozen=True)
class Options:
    method: Method = field(default_factory=Method)
    hessian: str = "exact"  # which falls back on quasi-Newton if there are no second derivatives
    verbose: bool = False
    print_frequency_iter: int = 1
    finds_lam_p: bool = False
    compile: bool | None = None  # by a C++ compiler, not at all, or by default in this process
    is_for_export: bool = False
    expand: bool = True
    integrators: str = "native"
    verify: str = "first"
    distrusted: tuple[str, ...] = ()  # parts that a check has handed to CasADi
    controls: tuple[int, ...] | None = None  # of an NLP, as indices in x
    warm_start: bool = False
    max_wall_time: float = math.inf
    max_stage_size: int = 600
    native: dict[str, float] = field(default_factory=dict)

    def distrusting(self, parts: Iterable[str]) -> Options:
        return replace(self, distrusted=tuple(dict.fromkeys((*self.distrusted, *parts))))

    @property
    def needs_stages(self) -> bool:
        return self.method.uses_fatrop or self.method.kkt == "riccati"

    @property
    def maximises(self) -> bool:
        return self.native.get("obj_scaling_factor", 1) < 0

    @property
    def mu_target(self) -> float:
        return 0.0 if self.method.uses_fatrop else self.native.get("mu_target", 0.0)

    @property
    def max_factor_memory(self) -> float:
        return self.native.get("max_factor_memory", _MAX_FACTOR_MEMORY)


def group_of(given: Mapping[str, Any], group: str) -> dict[str, Any]:
    """The options in a dict of that name, or behind that name and a dot."""
    inner = given.get(group, {})
    if not isinstance(inner, Mapping):
        raise TypeError(f"the option {group!r} must be a dict, got {inner!r:.80}")
    dotted = {
        key.removeprefix(f"{group}."): value
        for key, value in given.items()
        if isinstance(key, str) and key.startswith(f"{group}.")
    }
    found = {**inner, **dotted}
    if isinstance(found.get("resto"), Mapping):
        found |= {f"{RESTORATION}{key}": value for key, value in found.pop("resto").items()}
    return found


def flatten_options(given: Mapping[str, Any], stacklevel: int = 2) -> dict[str, Any]:
    """Under our own names, without groups. The group fatrop_mu takes Ipopt's names too."""
    ipopt, fatrop, ours = (group_of(given, group) for group in GROUPS)
    for name in ours.keys() - ALL_NAMES:
        if str(name).removeprefix(RESTORATION) in IPOPT_NAMES:
            ipopt[name] = ours.pop(name)
    ipopt = with_option_file(ipopt)
    for name in ipopt:
        if str(name).removeprefix(RESTORATION) not in IPOPT_NAMES:
            raise unknown_name("option of Ipopt", name, IPOPT_NAMES)
    translated, ignored = translate(ipopt)
    if ignored:
        names = ", ".join(map(repr, ignored))
        warnings.warn(f"these options of Ipopt have no effect here: {names}", stacklevel=stacklevel)
    plain = {key: value for key, value in given.items() if str(key).partition(".")[0] not in GROUPS}
    if "mu_target" in (later := fatrop | ours | plain):
        translated.pop(MU_TARGET_GRADIENT, None)
    return translated | later


def parse_options(given: Mapping[str, Any]) -> Options:
    given = flatten_options(given, stacklevel=4)
    own: dict[str, Any] = {}
    native: dict[str, float] = {}
    for written, value in given.items():
        name = _OLDER_NAMES.get(written, written)
        if name in NATIVE_OPTIONS:
            if isinstance(value, float) and value == math.inf and name in _LIMITS.split():
                value = _NO_LIMIT
            native[name] = _number(written, value, NATIVE_OPTIONS[name])
        elif name == MU_TARGET_GRADIENT:
            native[name] = _number(
                "nlp_scaling_max_gradient", min(value, _NO_LIMIT), "a number above 0"
            )
        elif name in _RETIRED:
            warnings.warn(f"Fatrop 1.1 does not use {written!r}, so it has no effect", stacklevel=3)
        elif name in _OWN:
            own[name] = value
        else:
            raise unknown_name("option", written, ALL_NAMES)

    print_level = _number("print_level", own.get("print_level", 0), "an integer, at least -1")
    options = Options(
        method=_read_method(own),
        hessian=_read_hessian(own),
        verbose=as_flag("verbose", own.get("verbose", print_level >= _PRINTS_ITERATIONS)),
        print_frequency_iter=int(
            _number(
                "print_frequency_iter", own.get("print_frequency_iter", 1), "an integer, at least 1"
            )
        ),
        compile=None if own.get("compile") is None else as_flag("compile", own["compile"]),
        expand=as_flag("expand", own.get("expand", True)),
        integrators=require_choice("integrators", own.get("integrators", "native"), _INTEGRATORS),
        verify=require_choice("verify", own.get("verify", "first"), _VERIFY),
        controls=_read_controls(own.get("controls")),
        warm_start=as_flag("warm_start", own.get("warm_start", False)),
        max_wall_time=as_seconds(own.get("max_wall_time")),
        max_stage_size=require_count(
            own.get("max_stage_size", Options.max_stage_size), "max_stage_size", 1
        ),
        native=native,
    )
    for message in unread_options(given).values():
        warnings.warn(message, stacklevel=3)
    return options


def _read_controls(given: Any) -> tuple[int, ...] | None:
    """A matrix is read by columns, as CasADi does."""
    if given is None:
        return None
    try:
        indices = np.asarray(given).ravel("F")
    except Exception:  # CasADi's symbols raise just that
        indices = np.zeros(0)
    is_whole = indices.dtype.kind in "iuf" and (np.isfinite(indices) & (indices >= 0)).all()
    if not (is_whole and 0 < len(indices) == len(set(indices)) and not (indices % 1).any()):
        raise TypeError(
            f"option 'controls' must be distinct indices in x, such as [40, 41], got {given!r:.80}"
        )
    return tuple(map(int, indices))


def runs_fatrop(given: Mapping[str, Any]) -> bool:
    return given.get("lu") == "standard" or given.get("riccati") == "fatrop"


def unread_options(given: Mapping[str, Any]) -> dict[str, str]:
    """The options that the chosen method does not read, each with a warning."""
    if runs_fatrop(given):
        cause = "lu='standard' and riccati='fatrop' run Fatrop's algorithm"
        effects = dict.fromkeys(_FOR_OUR_LOOP, "has no effect")
        effects["max_factor_memory"] = "limits only the Hessian"
    elif given.get("kkt") == "sparse":
        cause = "kkt='sparse' runs no recursion"
        effects = dict.fromkeys(_FOR_A_RECURSION, "has no effect")
    else:
        return {}
    return {
        name: f"{cause}, so {name!r} {effect}"
        for name, effect in effects.items()
        if given.get(name, "auto") != "auto"
    }


def _read_method(own: Mapping[str, Any]) -> Method:
    lu = require_choice("lu", own.get("lu", "auto"), LU_MODES)
    riccati = require_choice("riccati", own.get("riccati", "auto"), _RECURSIONS)
    if lu == "standard" and riccati == "fast":
        raise ValueError(
            "lu='standard' is Fatrop's own LU in Fatrop's own recursion, so it cannot go with "
            "riccati='fast'; choose another lu, or leave riccati out"
        )
    kkt = require_choice("kkt", own.get("kkt", "auto"), KKT_SOLVERS)
    uses_fatrop = runs_fatrop(own)
    if uses_fatrop and kkt == "sparse":
        raise ValueError(
            "kkt='sparse' belongs to our own loop, but lu='standard' and riccati='fatrop' run "
            "Fatrop's; leave those out"
        )
    return Method(lu, uses_fatrop, kkt)


def _read_hessian(own: Mapping[str, Any]) -> str:
    given = own.get("hessian_approximation", "exact")
    as_in_ipopt = _IPOPTS_HESSIANS[require_choice("hessian_approximation", given, _IPOPTS_HESSIANS)]
    hessian = require_choice("hessian", own.get("hessian", as_in_ipopt), HESSIANS)
    if "hessian_approximation" in own and hessian != as_in_ipopt:
        raise ValueError(
            f"hessian={hessian!r} contradicts hessian_approximation={given!r}; give only one"
        )
    return hessian
