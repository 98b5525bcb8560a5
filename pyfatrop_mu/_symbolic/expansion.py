"""Expands an MX function into scalar operations, unless that would lose something of the user's.

CasADi's `expand` drops assertions, monitors, and whatever a called function says of its
derivatives.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca

from pyfatrop_mu._symbolic.graphs import mapped, operations_of
from pyfatrop_mu._symbolic.repeated_calls import with_calls_kept
from pyfatrop_mu._symbolic.serialised import Serialised
from pyfatrop_mu._symbolic.tape import UnsupportedGraphError

_OPTIONS = "FunctionInternal::"
_DERIVATIVE_DICTS = ("cache_init", "forward_options", "reverse_options", "jacobian_options")
_PRINTING = ("print_in", "print_out", "dump_in", "dump_out")
# Each with a field that only it has.
_WATCHING_NODES = {ca.OP_ASSERTION: "Assertion::fail_message", ca.OP_MONITOR: "Monitor::comment"}


def as_scalar_function(
    function: ca.Function, may_expand: bool, keep: Callable[[ca.Function], ca.Function]
) -> ca.Function:
    """`keep` makes a function that is called many times stay a call."""
    if function.is_a("SXFunction"):
        return function
    try:
        if may_expand and not _loses_something(function):
            return with_calls_kept(function, keep).expand()
    except RuntimeError as error:
        raise UnsupportedGraphError from error
    raise UnsupportedGraphError


def has_own_derivatives(function: ca.Function) -> bool:
    """Whether its options replace those of its graph. The functions that it calls don't count."""
    try:
        stored = Serialised(function)
    except RuntimeError:
        return True
    has_jacobian = f"jac_{function.name()}" in function.cache()
    return _sets_derivatives(stored, 1) or (has_jacobian and _has_custom_jacobian(stored))


def is_differentiable(function: ca.Function) -> bool:
    return all(function.is_diff_in()) and all(function.is_diff_out())


def _loses_something(function: ca.Function) -> bool:
    if not _WATCHING_NODES.keys().isdisjoint(operations_of(function)):
        return True
    has_flags = False
    for callee in function.find_functions(0):
        stored = Serialised(callee)
        if _sets_derivatives(stored, None) or _has_custom_jacobian(stored) or _watches(stored):
            return True
        has_flags |= _has_flags(stored)
    return has_flags and _stops_derivatives(function, [True, False])


def _sets_derivatives(stored: Serialised, functions: int | None) -> bool:
    """Looks at the first so many functions. A field that is missing counts as set."""
    fields = [stored.sizes(_OPTIONS + name) for name in (*_DERIVATIVE_DICTS, "der_options")]
    fields.append(list(stored.flags(_OPTIONS + "enable_fd_op")))
    return any(not values or any(values[:functions]) for values in fields)


def _has_custom_jacobian(stored: Serialised) -> bool:
    """All functions without one refer to the same null, and the innermost one is without."""
    return len(set(stored.references(_OPTIONS + "custom_jacobian"))) != 1


def _watches(stored: Serialised) -> bool:
    prints = any(any(stored.flags(_OPTIONS + name)) for name in _PRINTING)
    return prints or any(map(stored.has, _WATCHING_NODES.values()))


def _has_flags(stored: Serialised) -> bool:
    sides = (stored.flag_vectors(_OPTIONS + name) for name in ("is_diff_in", "is_diff_out"))
    return not all(flags.all() for side in sides for flags in side)


def _stops_derivatives(function: ca.Function, varies: Sequence[bool]) -> bool:
    """Whether is_diff_in or is_diff_out cuts a path from the inputs that vary.

    They are often set for parameters only, where they change nothing.
    """
    if not any(varies):
        return False
    is_cut = (own and not flag for own, flag in zip(varies, function.is_diff_in(), strict=True))
    if any(is_cut) or not all(function.is_diff_out()):
        return True
    if inner := mapped(function):
        return _stops_derivatives(inner[0], varies)
    if not function.is_a("MXFunction"):
        # A call inside SX stays a call, which CasADi then evaluates.
        return not function.is_a("SXFunction") and _has_flags(Serialised(function))
    held, calls = {-1: False}, {}
    for i, operation in enumerate(operations_of(function)):
        if operation == ca.OP_INPUT:
            read: tuple[bool, ...] = (varies[function.instruction_MX(i).info()["ind"]],)
        elif operation == ca.OP_OUTPUT:
            continue
        else:
            read = tuple(held[register] for register in function.instruction_input(i))
        if operation == ca.OP_CALL:
            callee = function.instruction_MX(i).which_function()
            calls[hash(callee), read] = callee
        held |= dict.fromkeys(function.instruction_output(i), any(read)) | {-1: False}
    return any(_stops_derivatives(callee, read) for (_, read), callee in calls.items())
