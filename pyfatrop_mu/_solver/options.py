"""The solver's options, and their checks."""

from __future__ import annotations

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyfatrop_mu._arrays import require_count
from pyfatrop_mu._binding.description import Method
from pyfatrop_mu._solver.ipopt_file import with_option_file
from pyfatrop_mu._solver.ipopt_options import (
    IPOPT_NAMES,
    MU_TARGET_GRADIENT,
    RESTORATION,
    translate,
)
from pyfatrop_mu._solver.option_table import (
    BY_ANY_NAME,
    FLAG,
    LIMIT,
    NOT_NEGATIVE,
    OPTIONS,
    RETIRED,
    SET_UP,
    Kind,
    Option,
)

_IPOPTS_HESSIANS = {"exact": "exact", "limited-memory": "quasi_newton"}
_PRINTS_ITERATIONS = 5  # Fatrop's print level
_NO_LIMIT = 1e100  # in place of an infinite one, so that its products and ratios stay numbers
# Who gives one of these gets the monotone update of the barrier parameter, as in a plain NLP.
_OF_MONOTONE_UPDATE = (
    *("barrier_tol_factor", "mu_linear_decrease_factor", "mu_superlinear_decrease_power"),
    "mu_allow_fast_monotone_decrease",
)
_AS_GIVEN = (
    *("print_frequency_iter", "compile", "expand", "integrators", "verify", "controls"),
    *("warm_start", "max_stage_size"),
)
GROUPS = ("ipopt", "fatrop", "fatrop_mu")  # in rising order of precedence
ALL_NAMES = (*BY_ANY_NAME, *RETIRED)


def unknown_name(what: str, name: object, known: Iterable[str]) -> ValueError:
    names = {candidate.lower(): candidate for candidate in sorted(known)}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.0)
    hint = f"; did you mean {names[nearest[0]]!r}?" if nearest else "; there are none"
    return ValueError(f"unknown {what} {name!r}{hint}")


def require_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def _number(name: str, value: Any, kind: Kind) -> float:
    if isinstance(value, str):
        value = kind.choices.get(value, value)
    if kind is LIMIT and isinstance(value, float) and value == math.inf:
        return _NO_LIMIT
    if not isinstance(value, numbers.Real | np.bool_):
        raise TypeError(f"option {name!r} must be {kind.words}, got {value!r}")
    if not (kind.accepts and kind.accepts(float(value))):
        raise ValueError(f"option {name!r} must be {kind.words}, got {value!r}")
    return float(value)


def as_flag(name: str, value: Any) -> bool:
    if value is True or value is False:
        return value
    return bool(_number(name, value, FLAG))


def as_seconds(value: Any) -> float:
    if type(value) is float and value >= 0:
        return value
    return math.inf if value is None else _number("max_wall_time", value, NOT_NEGATIVE)


@dataclass(frozen=True)
class Options:
    """Made by `parse_options`. `native` has the numbers that were given for the library."""

    method: Method
    hessian: str  # the exact one falls back on quasi-Newton if there are no second derivatives
    verbose: bool
    print_frequency_iter: int
    compile: bool | None  # by a C++ compiler, not at all, or by default in this process
    expand: bool
    integrators: str
    verify: str
    controls: tuple[int, ...] | None
    warm_start: bool
    max_wall_time: float
    max_stage_size: int
    native: dict[str, float]
    finds_lam_p: bool = False
    is_for_export: bool = False
    distrusted: tuple[str, ...] = ()  # parts that a check has handed to CasADi

    def number(self, name: str) -> float:
        return float(self.native.get(name, OPTIONS[name].default))

    def native_for(self, *, has_given_stages: bool) -> dict[str, float]:
        is_mixed = has_given_stages and self.native.keys().isdisjoint(_OF_MONOTONE_UPDATE)
        mixed = OPTIONS["mu_strategy"].kind.choices["mixed"]
        return ({"mu_strategy": mixed} if is_mixed else {}) | self.native

    def distrusting(self, parts: Iterable[str]) -> Options:
        return replace(self, distrusted=tuple(dict.fromkeys((*self.distrusted, *parts))))

    @property
    def needs_stages(self) -> bool:
        return self.method.uses_fatrop or self.method.kkt == "riccati"

    @property
    def maximises(self) -> bool:
        return self.number("obj_scaling_factor") < 0

    @property
    def mu_target(self) -> float:
        return 0.0 if self.method.uses_fatrop else self.number("mu_target")

    @property
    def max_factor_memory(self) -> float:
        return self.number("max_factor_memory")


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
    chosen: dict[str, Any] = {}
    native: dict[str, float] = {}
    for written, value in given.items():
        if option := BY_ANY_NAME.get(written):
            if option.section != SET_UP:
                native[option.name] = _number(written, value, option.kind)
            else:
                chosen[option.name] = _read(option, value)
        elif written == MU_TARGET_GRADIENT:
            native[written] = _number("nlp_scaling_max_gradient", value, LIMIT)
        elif written in RETIRED:
            warnings.warn(f"Fatrop 1.1 does not use {written!r}, so it has no effect", stacklevel=3)
        else:
            raise unknown_name("option", written, ALL_NAMES)

    values = {name: option.default for name, option in OPTIONS.items()} | chosen
    options = Options(
        **{name: values[name] for name in _AS_GIVEN},
        method=_read_method(values),
        hessian=_read_hessian(chosen, values),
        verbose=chosen.get("verbose", values["print_level"] >= _PRINTS_ITERATIONS),
        max_wall_time=as_seconds(values["max_wall_time"]),
        native=native,
    )
    for message in unread_options(given).values():
        warnings.warn(message, stacklevel=3)
    return options


def _read(option: Option, value: Any) -> Any:
    name, kind = option.name, option.kind
    if (value is None and option.default is None) or name == "suppress_banner":
        return None
    if name == "controls":
        return _read_controls(value)
    if name == "max_stage_size":
        return require_count(value, name, 1)
    if kind.accepts is None:
        return require_choice(name, value, kind.choices)
    number = _number(name, value, kind)
    return (
        bool(number) if kind.accepts is FLAG.accepts else int(number) if option.default else number
    )


def _read_controls(given: Any) -> tuple[int, ...]:
    """A matrix is read by columns, as CasADi does."""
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


def _without_effect(lack: str) -> dict[str, str]:
    return {name: "has no effect" for name, option in OPTIONS.items() if lack in option.needs}


def unread_options(given: Mapping[str, Any]) -> dict[str, str]:
    """The options that the chosen method does not read, each with a warning."""
    if runs_fatrop(given):
        cause = "lu='standard' and riccati='fatrop' run Fatrop's algorithm"
        effects = _without_effect("ours")
        effects["max_factor_memory"] = "limits only the Hessian"
    elif given.get("kkt") == "sparse":
        cause = "kkt='sparse' runs no recursion"
        effects = _without_effect("recursion")
    else:
        return {}
    return {
        name: f"{cause}, so {name!r} {effect}"
        for name, effect in effects.items()
        if given.get(name, "auto") != "auto"
    }


def _read_method(values: Mapping[str, Any]) -> Method:
    lu, riccati, kkt = values["lu"], values["riccati"], values["kkt"]
    if lu == "standard" and riccati == "fast":
        raise ValueError(
            "lu='standard' is Fatrop's own LU in Fatrop's own recursion, so it cannot go with "
            "riccati='fast'; choose another lu, or leave riccati out"
        )
    uses_fatrop = runs_fatrop(values)
    if uses_fatrop and kkt == "sparse":
        raise ValueError(
            "kkt='sparse' belongs to our own loop, but lu='standard' and riccati='fatrop' run "
            "Fatrop's; leave those out"
        )
    return Method(lu, uses_fatrop, kkt)


def _read_hessian(chosen: Mapping[str, Any], values: Mapping[str, Any]) -> str:
    as_in_ipopt = _IPOPTS_HESSIANS[given := values["hessian_approximation"]]
    hessian: str = chosen.get("hessian", as_in_ipopt)
    if "hessian_approximation" in chosen and hessian != as_in_ipopt:
        raise ValueError(
            f"hessian={hessian!r} contradicts hessian_approximation={given!r}; give only one"
        )
    return hessian
