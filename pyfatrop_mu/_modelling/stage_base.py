"""What a stage has, whether CasADi expressions or NumPy callbacks define it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals, as_vector
from pyfatrop_mu._solver.options import Options
from pyfatrop_mu._structure.sparse_nlp import SparseNlp


@dataclass(frozen=True)
class StagePlaces:
    """Where one stage's variables, parameters and rows are in the whole problem."""

    x: Ints
    u: Ints
    x_next: Ints
    p: Ints
    dynamics: Ints
    equality: Ints
    inequality: Ints
    slack: Ints


def read_bounds(pair: Any, size: int, name: str) -> Reals:
    """(lower, upper) as an array of two rows. None leaves a side open."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {pair!r:.80}")
    lower, upper = (
        as_vector(default if side is None else side, size, name)
        for side, default in zip(pair, (-np.inf, np.inf), strict=True)
    )
    if not (lower <= upper).all():
        i = int((lower <= upper).argmin())
        raise ValueError(
            f"{name} must be numbers with lower <= upper, but entry {i} has lower {lower[i]} and "
            f"upper {upper[i]}"
        )
    return np.array([lower, upper])


class StageBase(ABC):
    def __init__(
        self,
        *sizes: int,
        x_bounds: tuple[Any, Any],
        u_bounds: tuple[Any, Any],
        inequality_bounds: tuple[Any, Any],
        slack_bounds: Reals | None = None,
    ) -> None:
        names = ("x", "u", "p", "x_next", "dynamics", "equality", "inequality")
        self._sizes = size = dict(zip(names, sizes, strict=True))
        self._bounds = {
            "x": read_bounds(x_bounds, size["x"], "x_bounds"),
            "u": read_bounds(u_bounds, size["u"], "u_bounds"),
            "dynamics": np.zeros((2, size["dynamics"])),
            "equality": np.zeros((2, size["equality"])),
            "inequality": read_bounds(inequality_bounds, size["inequality"], "inequality_bounds"),
            "slack": np.zeros((2, 0)) if slack_bounds is None else slack_bounds,
        }
        size["slack"] = self._bounds["slack"].shape[1]

    @staticmethod
    @abstractmethod
    def _formulate(
        stages: Sequence[Any],
        places: Sequence[StagePlaces],
        sizes: tuple[int, int, int],
        options: Options,
    ) -> SparseNlp:
        """The NLP of stages of this kind; `sizes` counts its variables, rows and parameters."""

    @staticmethod
    def _blocks(stages: Sequence[Any], places: Sequence[StagePlaces]) -> list[Any]:
        """The CasADi functions that make up stages of this kind."""
        raise TypeError("this needs a problem written with CasADi, not with NumPy callbacks")


class StageParts(NamedTuple):
    """What a problem reads of a stage. The two functions take all stages of its kind at once."""

    sizes: Mapping[str, int]
    bounds: Mapping[str, Reals]
    formulate: Callable[..., SparseNlp]
    blocks: Callable[..., list[Any]]


def parts_of(stage: StageBase) -> StageParts:
    return StageParts(stage._sizes, stage._bounds, stage._formulate, stage._blocks)  # noqa: SLF001
