"""A switch evaluates all its cases, and keeps the results of one."""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Ints
from pyfatrop_mu._binding.builder import Callee
from pyfatrop_mu._casadi.function_options import special_option_of
from pyfatrop_mu._casadi.proof import NotNativeError
from pyfatrop_mu._symbolic.graphs import input_patterns, output_patterns
from pyfatrop_mu._symbolic.reading import Reading
from pyfatrop_mu._symbolic.wiring import Wiring


def read(reader: Reading, function: ca.Function) -> Callee:
    if why := special_option_of(function):
        raise NotNativeError(why)
    cases, default = function.info()["f"], function.info()["f_def"]
    if any(case.is_null() for case in cases):
        raise NotNativeError("one of its cases is missing")
    wiring = Wiring(reader.builder, function.nnz_in())
    index, arguments = wiring.inputs[:1], wiring.inputs[1:]

    def results_of(case: ca.Function) -> Ints:
        given = arguments[_places(input_patterns(case), input_patterns(function)[1:])]
        results = wiring.numbers(np.zeros(function.nnz_out()))
        results[_places(output_patterns(case), output_patterns(function))] = wiring.call(
            reader.callee_of(case), given
        )
        return results

    with reader.tentatively():
        before, chosen = reader.fallible_calls, results_of(default)
        for k, case in enumerate(cases):
            # The index is rounded towards zero.
            least, end = wiring.numbers([k or -1, k + 1])
            is_reached = wiring.apply("le" if k else "lt", least, index)
            is_taken = wiring.apply("logic_and", is_reached, wiring.apply("lt", index, end))
            chosen = wiring.apply(
                "add",
                wiring.apply("if_else_zero", is_taken, results_of(case)),
                wiring.apply("if_else_zero", wiring.apply("logic_not", is_taken), chosen),
            )
        if reader.fallible_calls > before:
            raise NotNativeError("a case that is not taken must not run")
    return wiring.finish(chosen)


def _places(patterns: list[ca.Sparsity], unions: list[ca.Sparsity]) -> Ints:
    """Of a case's nonzeros among the switch's."""
    places, start = [np.zeros(0, np.int64)], 0
    for pattern, union in zip(patterns, unions, strict=True):
        places.append(start + np.searchsorted(union.find(), pattern.find()))
        start += union.nnz()
    return np.concatenate(places)
