"""Finds the options of a CasADi function that its graph does not show, such as own derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable

import casadi as ca

from pyfatrop_mu._casadi.known_options import require_known_options
from pyfatrop_mu._casadi.proof import NotNativeError, proven
from pyfatrop_mu._casadi.serialised import NotSerialisableError, Serialised, serialise

_OPTIONS = "FunctionInternal::"
_DERIVATIVE_DICTS = ("cache_init", "forward_options", "reverse_options", "jacobian_options")
_PRINTING = ("print_in", "print_out", "dump_in", "dump_out")
_OWN_DERIVATIVES, _PRINTS = "it has its own derivatives", "it prints"
# Fields of what `expand` drops or changes: assertions, monitors, and a switch's rounding.
_FRAGILE_FIELDS = ("Assertion::fail_message", "Monitor::comment", "Switch::f")
_LAST_TEXT_OPTION = "ngehih"  # the default dump_format, "mtx", as it is serialised


def is_differentiable(function: ca.Function) -> bool:
    return all(function.is_diff_in()) and all(function.is_diff_out())


def has_own_derivatives(function: ca.Function) -> bool:
    """Whether its options may replace those of its graph, leaving aside what it calls."""
    return special_option_of(function) not in (None, _PRINTS)


def special_option_of(function: ca.Function) -> str | None:
    """What would be lost if its graph stood in for it."""
    try:
        _read_options(function, True)
    except NotSerialisableError:  # only its cache tells anything
        return _OWN_DERIVATIVES if function.cache() else None
    except NotNativeError as error:
        return str(error)
    return None


def settings_of(function: ca.Function) -> Serialised:
    """Of a function that is no graph. Raises a NotNativeError if one cannot stand in for it."""
    stored = _read_options(function, False)
    assert stored is not None
    return stored


def _square(**options: object) -> ca.Function:
    a = ca.SX.sym("a")
    return ca.Function("f", [a], [a * a], options)


def _slope() -> ca.Function:
    a, out = ca.SX.sym("a"), ca.SX.sym("out")
    return ca.Function("jac_f", [a, out], [a], ["i0", "out_o0"], ["jac_o0_i0"])


def _finds_options(read: Callable[[ca.Function, bool], object]) -> bool:
    def verdict(**options: object) -> str | None:
        try:
            read(_square(**options), True)
        except NotNativeError as error:
            return str(error)
        return None

    own = [
        verdict(custom_jacobian=_slope()),
        verdict(enable_fd=True),
        verdict(cache={"jac_f": _slope()}),
    ]
    return (
        verdict() is None and verdict(print_in=True) == _PRINTS and set(own) == {_OWN_DERIVATIVES}
    )


@proven(_finds_options)
def _read_options(function: ca.Function, may_skip: bool) -> Serialised | None:
    if may_skip and _has_default_options(function):
        return None
    stored = Serialised(function)
    has_jacobian = f"jac_{function.name()}" in function.cache()
    sets_them = _sets_derivatives(stored, 1) or (has_jacobian and _has_custom_jacobian(stored))
    if sets_them and any(function.is_diff_in()):  # stop_diff sets some, and has none
        raise NotNativeError(_OWN_DERIVATIVES)
    if any(stored.flags(_OPTIONS + name)[0] for name in _PRINTING):
        raise NotNativeError(_PRINTS)
    require_known_options(function, stored)
    return stored


def _finds_losses(expands: Callable[[ca.Function], bool]) -> bool:
    a = ca.MX.sym("a")
    lossy = [
        a.attachAssert(a > 0),
        a.monitor("a"),
        ca.if_else(a, a, -a, True),
        _square(is_diff_in=[False])(a),
        _square(custom_jacobian=_slope())(a),
    ]
    verdicts = [expands(ca.Function("g", [a], [own])) for own in (_square()(a), *lossy)]
    return verdicts[0] and not any(verdicts[1:])


@proven(_finds_losses)
def expands_without_loss(function: ca.Function) -> bool:
    """For it and all that it calls."""
    stored = Serialised(function)
    flags = (
        own for side in ("in", "out") for own in stored.flag_vectors(f"{_OPTIONS}is_diff_{side}")
    )
    return not (
        _sets_derivatives(stored, None)
        or _has_custom_jacobian(stored)
        or any(any(stored.flags(_OPTIONS + name)) for name in _PRINTING)
        or any(map(stored.has, _FRAGILE_FIELDS))
        or not all(own.all() for own in flags)
    )


def _has_default_options(function: ca.Function) -> bool:
    """Compares its serialisation, which is ten times quicker without labels, with a bare twin's."""
    if function.class_name() not in ("SXFunction", "MXFunction"):
        return False
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    twin = ca.Function(
        function.name(),
        [kind.sym("i", pattern) for pattern in map(function.sparsity_in, range(function.n_in()))],
        [kind.zeros(pattern) for pattern in map(function.sparsity_out, range(function.n_out()))],
        function.name_in(),
        function.name_out(),
        {"is_diff_in": function.is_diff_in(), "is_diff_out": function.is_diff_out()},
    ).serialize()
    end = twin.rfind(_LAST_TEXT_OPTION)
    return end >= 0 and serialise(function).startswith(twin[: end + _rest_of_options()])


@functools.cache
def _rest_of_options() -> int:
    """The letters from the last text option to where a custom Jacobian, the very last, shows."""
    bare, custom = serialise(_square()), serialise(_square(custom_jacobian=_slope()))
    differs = next(
        i for i, pair in enumerate(zip(bare, custom, strict=False)) if pair[0] != pair[1]
    )
    return int(differs + 1 - bare.rfind(_LAST_TEXT_OPTION))


def _sets_derivatives(stored: Serialised, functions: int | None) -> bool:
    """Looks at the first so many functions."""
    fields = [stored.sizes(_OPTIONS + name) for name in (*_DERIVATIVE_DICTS, "der_options")]
    fields.append(list(stored.flags(_OPTIONS + "enable_fd_op")))
    return any(any(values[:functions]) for values in fields)


def _has_custom_jacobian(stored: Serialised) -> bool:
    """All functions without one refer to the same null, and the innermost one is without."""
    return len(set(stored.references(_OPTIONS + "custom_jacobian"))) != 1
