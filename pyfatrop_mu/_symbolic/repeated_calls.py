"""Keeps the calls of a function that an MX graph repeats, so that expanding leaves it small."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import casadi as ca

from pyfatrop_mu._symbolic.graphs import apply_again, mapped, nodes_of, outputs_of, rebuild_mx

_FEWEST_CALLS = 4
_SMALLEST = 40  # instructions; below that a call is as long as its body
_WORTH_KEEPING = 5000  # instructions, over all calls
# A wider function is better cut into its independent parts, which can share vector lanes.
_MOST_ARGUMENTS = 64


def with_calls_kept(
    function: ca.Function, keep: Callable[[ca.Function], ca.Function]
) -> ca.Function:
    """`keep` turns an expanded function into one that refuses to be inlined."""
    return _Keeper(keep).rebuilt(function, 1)


class _Keeper:
    def __init__(self, keep: Callable[[ca.Function], ca.Function]) -> None:
        self._keep = keep
        self._replaced: dict[int, ca.Function] = {}

    def rebuilt(self, function: ca.Function, uses: int) -> ca.Function:
        callees = [node.which_function() for node in nodes_of(function, ca.OP_CALL)]
        counts, distinct = Counter(map(hash, callees)), {hash(own): own for own in callees}
        new = {key: self._replace(own, uses * counts[key]) for key, own in distinct.items()}
        if all(hash(own) == key for key, own in new.items()):
            return function

        def rebuild(node: ca.MX, operands: list[ca.MX]) -> list[ca.MX]:
            if node.is_call():
                return list(new[hash(node.which_function())].call(operands))
            return apply_again(node, operands)

        return ca.Function("rebuilt", function.mx_in(), rebuild_mx(outputs_of(function), rebuild))

    def _replace(self, function: ca.Function, uses: int) -> ca.Function:
        if hash(function) not in self._replaced:
            self._replaced[hash(function)] = self._find_replacement(function, uses)
        return self._replaced[hash(function)]

    def _find_replacement(self, function: ca.Function, uses: int) -> ca.Function:
        if inner := mapped(function):
            new = self._replace(inner[0], uses * inner[1])
            return function if hash(new) == hash(inner[0]) else new.map(inner[1])
        is_graph = function.is_a("MXFunction")
        if not is_graph and not function.is_a("SXFunction"):
            return function
        if uses >= _FEWEST_CALLS and 0 < function.nnz_in() <= _MOST_ARGUMENTS:
            expanded = function.expand()
            size = expanded.n_instructions()
            if size >= _SMALLEST and size * uses >= _WORTH_KEEPING:
                return self._keep(expanded)
        return self.rebuilt(function, uses) if is_graph else function
