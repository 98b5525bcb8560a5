"""Maps."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._casadi.function_options import expands_without_loss
from pyfatrop_mu._casadi.proof import NotNativeError, pass_on_interrupt
from pyfatrop_mu._symbolic.graphs import mapped
from pyfatrop_mu._symbolic.reading import Reading
from pyfatrop_mu._symbolic.wiring import Wiring, input_sizes, output_sizes, split

KINDS = ("Map", "OmpMap", "ThreadMap", "MapSum")


def read(reader: Reading, function: ca.Function) -> Callee:
    if (found := mapped(function) or _summed(function)) is None:
        return _expand(reader, function)
    inner, count = found
    callee, wiring = reader.callee_of(inner), Wiring(reader.builder, function.nnz_in())
    given = zip(split(wiring.inputs, input_sizes(function)), input_sizes(inner), strict=True)
    # An input or an output that has the size of one call's is shared by all.
    arguments = [np.resize(slots, (count, size)) for slots, size in given]
    results = wiring.call_on_rows(callee, np.hstack([np.zeros((count, 0), np.int64), *arguments]))
    outputs = zip(split(results, output_sizes(inner)), output_sizes(function), strict=True)
    return wiring.finish(
        *(own if own.size == size else wiring.fold("add", own) for own, size in outputs)
    )


def _summed(function: ca.Function) -> tuple[ca.Function, int] | None:
    """The function and the count of a MapSum, where it tells them."""
    if function.class_name() != "MapSum" or len(inner := function.find_functions(0)) != 1:
        return None
    sizes = [input_sizes(own) + output_sizes(own) for own in (function, inner[0])]
    count = max((whole // one for whole, one in zip(*sizes, strict=True) if one), default=1)
    return (inner[0], count) if count > 1 else None


def _expand(reader: Reading, function: ca.Function) -> Callee:
    try:
        if expands_without_loss(function):
            return reader.graph_of(function.expand())
    except RuntimeError as error:
        pass_on_interrupt(error)
    raise NotNativeError("what it calls cannot be expanded")
