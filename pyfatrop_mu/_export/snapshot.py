"""Formulates a problem for any target, and takes down all that its export needs."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.first_stage import FirstStage, native_horizon
from pyfatrop_mu._solver.result import Result
from pyfatrop_mu._structure.staging import StructureError

MOST_NUMBERS = 4_000_000  # of the data, which keeps its compile time to seconds
_NUMBERS_A_PLACE = 10  # at the least


@dataclass(frozen=True)
class Start:
    """What an export begins with. The guesses are of the variables, in order of preference."""

    bounds: Reals
    parameters: Reals
    guesses: list[Reals]


class Image(NamedTuple):
    """See native/core/standalone/image.hpp."""

    words: Ints
    ints: Ints
    reals: Reals
    memory_size: int
    max_iter: int

    @property
    def numbers(self) -> int:
        return len(self.words) + len(self.ints) + len(self.reals)


_NO_IMAGE = Image(np.array([-1]), np.zeros(0, np.int64), np.zeros(0), 0, 0)


@dataclass(frozen=True)
class Snapshot:
    engine: Engine  # for the export, which is not the user's
    arrangement: Arrangement
    first: FirstStage | None
    expected: Result
    image: Image
    for_gain: Image  # with the exact Hessian, if the first has another
    why_no_gain: str


def _refuse(reason: str) -> ValueError:
    return ValueError(f"this solver cannot be exported: {reason}")


def _check_size(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise _refuse(
            f"its data would have {numbers:,} numbers or more, and the limit is {MOST_NUMBERS:,}. "
            "Shorten the horizon, or use smaller tables."
        )


def _engine_for_export(given: Engine) -> Engine:
    options = given.options
    if options.method.uses_fatrop:
        raise _refuse("lu='standard' and riccati='fatrop' run Fatrop's binary. Leave them out.")
    if options.method.kkt == "sparse":
        raise _refuse("an export has no sparse KKT solver. Leave kkt='sparse' out.")
    if given.nlp.evaluator:
        raise _refuse("its model is in Python. Write it with CasADi's symbols, as a Stage.")
    _check_size(_NUMBERS_A_PLACE * given.description.bounds.shape[1])
    options = dataclasses.replace(
        options,
        method=dataclasses.replace(options.method, kkt="riccati"),
        is_for_export=True,
        compile=None,
        expand=True,
        verbose=False,
    )
    engine = Engine(given.problem, options)
    if engine.nlp.calls and options.finds_lam_p:  # perhaps only that needs CasADi
        engine = Engine(given.problem, dataclasses.replace(options, finds_lam_p=False))
    _require_native(engine)
    return engine


def _require_native(engine: Engine) -> None:
    if engine.nlp.calls or not engine.nlp.evaluation.is_native:
        parts = engine.nlp.evaluation.parts.items()
        foreign = "; ".join(f"{name} by {how}" for name, how in parts if how.startswith("CasADi"))
        raise _refuse(
            f"an export has no CasADi, but some of the model is evaluated by it ({foreign}). "
            "Write that part with CasADi's own operations."
        )


def _solve(engine: Engine, start: Start, guess: Reals) -> Result:
    point = np.zeros(start.bounds.shape)
    point[0, engine.description.rows :] = guess
    run = engine.solve(
        point, start.bounds, start.parameters, warm_start=False, max_wall_time=math.inf
    )
    return run.result


def _expected(given: Engine, engine: Engine, start: Start) -> tuple[Reals, Result]:
    """The guess to export, and the result that the self-test compares with."""
    sibling = given.sibling()  # so that the user's last solve stays
    sibling.options = dataclasses.replace(sibling.options, verbose=False)
    results = []
    for guess in start.guesses:
        usual, exported = _solve(sibling, start, guess), _solve(engine, start, guess)
        if usual.success and not exported.success and usual.kkt == "sparse":
            raise _refuse(
                f"it needs the sparse KKT solver, as {usual.kkt_reason}; with the recursion alone "
                f"it ends with {exported.status}. Scale the model, or improve the guess."
            )
        results.append((guess, usual if usual.kkt == "riccati" else exported))
        if exported.success:
            return results[-1]
    return results[0]


def take_snapshot(given: Engine, start: Start) -> Snapshot:
    engine = _engine_for_export(given)
    if not engine.description.sizes[0]:
        raise _refuse("it has no variables.")
    try:
        arrangement = engine.set_up(start.bounds, start.parameters)
    except StructureError as error:
        raise _refuse(f"it needs the sparse KKT solver, as {error.reason}.") from None
    guess, expected = _expected(given, engine, start)
    _require_native(engine)  # its solves were checked
    first, for_gain, why_no_gain = engine.first_stage(arrangement), _NO_IMAGE, ""
    image = _write_image(engine, start, guess, first)
    _check_size(image.numbers)
    if first and engine.nlp.hessian_model != "exact":
        options = dataclasses.replace(engine.options, hessian="exact", finds_lam_p=False)
        try:
            _require_native(exact := Engine(engine.problem, options))
            written = _write_image(exact, start, guess, first, only_gives_gain=True)
            _check_size(image.numbers + written.numbers)
            for_gain = written
        except ValueError as error:
            why_no_gain = str(error)
    return Snapshot(engine, arrangement, first, expected, image, for_gain, why_no_gain)


def _write_image(
    engine: Engine,
    start: Start,
    guess: Reals,
    first: FirstStage | None,
    *,
    only_gives_gain: bool = False,
) -> Image:
    keep, point = native.Borrowed(), np.r_[np.zeros(engine.description.rows), guess]
    image = NativeObject(
        native.library.pfm_engine_export(
            engine.native.handle,
            native_horizon(first, engine.set_up(start.bounds, start.parameters), keep),
            native.address(point),
            keep.ints([] if only_gives_gain else list(engine.nlp.evaluation.listings)),
            engine.nlp.hessian_model == "exact",
            only_gives_gain,
        )
    )
    sizes = (int(image.reals(name)[0]) for name in ("memory_size", "max_iter"))
    return Image(image.ints("words"), image.ints("ints"), image.reals("reals"), *sizes)
