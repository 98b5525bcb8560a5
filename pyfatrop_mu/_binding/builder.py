"""The native builder, which turns callees into kernels and terms; see pyfatrop_mu.h."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.events import Events
from pyfatrop_mu._binding.library import library
from pyfatrop_mu._binding.objects import NativeObject

# Takes a foreign callee's number, an order, and flags for its inputs and for order 2 its outputs.
# Returns the derivative's rows and columns, or None if it has none.
Deriver = Callable[[int, int, Ints], tuple[Ints, Ints] | None]


class Callee(NamedTuple):
    """It takes and gives flat vectors."""

    number: int
    outputs: int


class Listing(NamedTuple):
    code: Ints  # a row an instruction: operation, result, and three operands
    constants: Reals
    output_stride: int  # in numbers, or 0 for whole vectors


class Builder(NativeObject):
    def __init__(self, derive: Deriver, *, may_emit: bool, is_for_export: bool = False) -> None:
        self._derive, self._events = derive, Events(self._answer)
        super().__init__(library.pfm_builder_create(self._events.callback, may_emit, is_for_export))

    def __enter__(self) -> Builder:
        return self

    def __exit__(self, *_: object) -> None:
        self._events.__exit__()
        self.close()

    def _call(self, name: str, *arguments: Any) -> int:
        return self._events.check(getattr(library, f"pfm_{name}")(self.handle, *arguments))

    def _answer(self, event: int) -> None:
        if event == native.DERIVE:
            question, keep = self.ints("question"), native.Borrowed()
            if pattern := self._derive(int(question[0]), int(question[1]), question[2:]):
                self._call("builder_answer", *map(keep.ints, pattern))

    def define(self, kind: str, *arguments: Any, outputs: int) -> Callee:
        return Callee(self._call(f"define_{kind}", *arguments), outputs)

    def add_block(self, callee: Callee, variables: Ints, parameters: Ints, rows: Ints) -> None:
        keep = native.Borrowed()
        places = map(keep.ints, (variables, parameters, rows))
        self._call("builder_add_block", callee.number, len(rows), *places)

    def finish(
        self,
        sizes: tuple[int, int, int],
        hessian: str | None,
        *,
        may_lift: bool,
        is_vectorised: bool,
        will_sweep: bool,
    ) -> int:
        """Without a Hessian model, only a sweep can follow."""
        model = (*native.HESSIANS, None).index(hessian)
        return self._call("builder_finish", *sizes, model, may_lift, is_vectorised, will_sweep)

    def add_sweep(self, order: int) -> native.Sweep | None:
        sweep = native.Sweep()
        return sweep if self._call("builder_add_sweep", order, sweep) == native.BUILT else None

    def terms(self, matrix: str) -> native.Terms:
        indices = (self.int_view(f"{matrix}_{part}") for part in ("row", "col", "source"))
        return native.Terms(*indices, self.real_view(f"{matrix}_weight"))

    def listing(self, code: int) -> Listing:
        found = NativeObject(library.pfm_builder_listing(self.handle, code))
        stride = int(found.ints("output_stride")[0])
        return Listing(found.ints("code").reshape(-1, 5), found.reals("constants"), stride)

    def use_compiled(self, code: int, function: int) -> None:
        self._call("builder_use_compiled", code, function)
