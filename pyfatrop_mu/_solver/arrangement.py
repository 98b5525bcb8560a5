"""How an NLP is solved, given which of its rows and variables are equalities, or have no bounds."""

from __future__ import annotations

from functools import cached_property

from pyfatrop_mu._arrays import Ints, join
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._solver.problem import Description
from pyfatrop_mu._solver.result import native_moves
from pyfatrop_mu._structure.stages import Stages


class Arrangement:
    """That of a native engine's last bounds."""

    def __init__(self, engine: NativeObject, description: Description, lifted: int) -> None:
        self._description = description
        self._native = NativeObject(native.library.pfm_engine_arrangement(engine.handle))
        refusal = native.library.pfm_refusal(self._native.handle).decode()
        self.serial = int(self._native.ints("serial")[0])
        self.why_no_layout, _, self.advice = refusal.partition("\n")
        self.stages = Stages(self._native, *description.sizes[:2], lifted)

    @cached_property
    def shift_moves(self) -> tuple[Ints, Ints]:
        if self._description.staging is None:
            return self.stages.shift_moves()
        moves = [series.shift_moves for series in self._description.names.values()]
        if rates := self._description.rates:
            moves.append((rates.first, rates.later))
        return join([to for to, _ in moves]), join([source for _, source in moves])

    @cached_property
    def native_moves(self) -> tuple[object, int, int, int]:
        return native_moves(*self.shift_moves)

    # The rest is known only once there is a driver.

    @property
    def sparse_reason(self) -> int:
        """Why its solves start with the sparse KKT solver."""
        return int(self._native.ints("sparse_reason")[0])

    @property
    def sparse_megabytes(self) -> float:
        return float(self._native.reals("megabytes")[0])

    def plain_runs(self) -> Ints:
        """Of stages that have nothing to eliminate; see stage_codegen.py."""
        return self._native.ints("plain_runs")

    def fatrop_options(self) -> set[str]:
        return set(native.library.pfm_fatrop_options(self._native.handle).decode().split())

    def lu_modes(self) -> list[str]:
        names = (*native.LU_MODES, "sparse", "none")
        return [names[mode] for mode in self._native.ints("lu_modes")]
