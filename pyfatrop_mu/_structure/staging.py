"""An assignment of rows and variables to stages; see native/host/structure/stages.hpp."""

from __future__ import annotations

from dataclasses import dataclass

from pyfatrop_mu._arrays import Ints, Mask

SPREAD = -1  # the stage of a row that is summed along the horizon


class StructureError(ValueError):
    """The problem has no stages small enough for a Riccati recursion."""

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason, advice)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason}. {self.args[1]}, or leave kkt, lu and riccati at their defaults."


@dataclass(frozen=True)
class Staging:
    row_stage: Ints
    home: Ints  # for each variable, a stage in which it must be present
    initial_state: Mask  # variables that are states of stage 0, and not its controls
