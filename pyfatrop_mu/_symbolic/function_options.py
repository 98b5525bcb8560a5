"""Finds the options of a CasADi function that its graph does not show, such as own derivatives."""

from __future__ import annotations

import functools

import casadi as ca

from pyfatrop_mu._symbolic.graphs import input_patterns, output_patterns
from pyfatrop_mu._symbolic.serialised import Serialised

_OPTIONS = "FunctionInternal::"
_DERIVATIVE_DICTS = ("cache_init", "forward_options", "reverse_options", "jacobian_options")
_PRINTING = ("print_in", "print_out", "dump_in", "dump_out")
# Fields that only assertions and monitors have.
_WATCHING_FIELDS = ("Assertion::fail_message", "Monitor::comment")
_LAST_TEXT_OPTION = "ngehih"  # the default dump_format, "mtx", as it is serialised


def is_differentiable(function: ca.Function) -> bool:
    return all(function.is_diff_in()) and all(function.is_diff_out())


def has_own_derivatives(function: ca.Function) -> bool:
    """Whether its options replace those of its graph. The functions that it calls don't count."""
    return special_option_of(function) == "it has its own derivatives"


def special_option_of(function: ca.Function) -> str | None:
    """What would be lost if its graph stood in for it."""
    try:
        if _has_default_options(function):
            return None
        stored = Serialised(function)
    except RuntimeError:  # it calls a Callback, and only its cache tells anything
        return "it has its own derivatives" if function.cache() else None
    return special_option_in(function, stored)


def special_option_in(function: ca.Function, stored: Serialised) -> str | None:
    has_jacobian = f"jac_{function.name()}" in function.cache()
    sets_them = _sets_derivatives(stored, 1) or (has_jacobian and _has_custom_jacobian(stored))
    if sets_them and any(function.is_diff_in()):  # stop_diff sets some, and has none
        return "it has its own derivatives"
    return (
        "it prints" if any(any(stored.flags(_OPTIONS + name)[:1]) for name in _PRINTING) else None
    )


def expands_without_loss(function: ca.Function) -> bool:
    """For it and all that it calls. `expand` drops assertions, monitors and own derivatives."""
    try:
        stored = Serialised(function)
    except RuntimeError:
        return False
    flags = (
        own for side in ("in", "out") for own in stored.flag_vectors(f"{_OPTIONS}is_diff_{side}")
    )
    return not (
        _sets_derivatives(stored, None)
        or _has_custom_jacobian(stored)
        or any(any(stored.flags(_OPTIONS + name)) for name in _PRINTING)
        or any(map(stored.has, _WATCHING_FIELDS))
        or not all(own.all() for own in flags)
    )


def _has_default_options(function: ca.Function) -> bool:
    """Compares its serialisation, which is ten times quicker without labels, with a bare twin's."""
    if function.class_name() not in ("SXFunction", "MXFunction"):
        return False
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    twin = ca.Function(
        function.name(),
        [kind.sym("i", pattern) for pattern in input_patterns(function)],
        [kind.zeros(pattern) for pattern in output_patterns(function)],
        function.name_in(),
        function.name_out(),
        {"is_diff_in": function.is_diff_in(), "is_diff_out": function.is_diff_out()},
    ).serialize()
    end = twin.rfind(_LAST_TEXT_OPTION)
    return end >= 0 and bool(function.serialize().startswith(twin[: end + _rest_of_options()]))


@functools.cache
def _rest_of_options() -> int:
    """The letters from the last text option to where a custom Jacobian, the very last, shows."""
    a, out = ca.SX.sym("a"), ca.SX.sym("out")
    slope = ca.Function("jac_f", [a, out], [a], ["i0", "out_o0"], ["jac_o0_i0"])
    bare, custom = (
        ca.Function("f", [a], [a], own).serialize() for own in ({}, {"custom_jacobian": slope})
    )
    differs = next(
        i for i, pair in enumerate(zip(bare, custom, strict=False)) if pair[0] != pair[1]
    )
    return int(differs + 1 - bare.rfind(_LAST_TEXT_OPTION))


def _sets_derivatives(stored: Serialised, functions: int | None) -> bool:
    """Looks at the first so many functions. A field that is missing counts as set."""
    fields = [stored.sizes(_OPTIONS + name) for name in (*_DERIVATIVE_DICTS, "der_options")]
    fields.append(list(stored.flags(_OPTIONS + "enable_fd_op")))
    return any(not values or any(values[:functions]) for values in fields)


def _has_custom_jacobian(stored: Serialised) -> bool:
    """All functions without one refer to the same null, and the innermost one is without."""
    return len(set(stored.references(_OPTIONS + "custom_jacobian"))) != 1
