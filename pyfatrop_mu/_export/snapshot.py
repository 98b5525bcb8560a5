"""Formulates a problem for any target, and takes down all that its export needs."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from pyfatrop_mu._arrays import Ints, Reals
from pyfatrop_mu._binding import library as native
from pyfatrop_mu._binding.objects import NativeObject
from pyfatrop_mu._solver.arrangement import Arrangement
from pyfatrop_mu._solver.engine import Engine
from pyfatrop_mu._solver.first_stage import FirstStage, first_stage
from pyfatrop_mu._solver.real_time import native_horizon, whole_places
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


@dataclass(frozen=True)
class Snapshot:
    engine: Engine  # for the export, which is not the user's
    arrangement: Arrangement
    first: FirstStage | None
    expected: Result
    words: Ints
    ints: Ints
    reals: Reals
    memory_size: int
    max_iter: int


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
    own = given.sibling()  # so that the user's last solve stays
    own.options = dataclasses.replace(own.options, verbose=False)
    results = []
    for guess in start.guesses:
        usual, exported = _solve(own, start, guess), _solve(engine, start, guess)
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
        arrangement = engine.prepare(start.bounds)
    except StructureError as error:
        raise _refuse(f"it needs the sparse KKT solver, as {error.reason}.") from None
    guess, expected = _expected(given, engine, start)
    _require_native(engine)  # its solves were checked
    first = first_stage(engine, arrangement.stages)

    whole, lifted = whole_places(engine), engine.nlp.evaluation.lifted
    lower, upper, values = np.zeros((3, len(whole) + 2 * lifted))
    if lifted:
        lower[-lifted:], upper[-lifted:] = -np.inf, np.inf
    lower[whole], upper[whole] = start.bounds
    values[whole[engine.description.rows :]] = guess
    keep = native.Borrowed()
    request = native.Export(
        *map(keep.reals, (lower, upper, values, start.parameters)),
        native_horizon(engine, arrangement, first, keep),
        keep.ints(list(engine.nlp.evaluation.listings)),
    )
    image = NativeObject(native.library.pfm_engine_export(engine.native.handle, request))
    words, ints, reals = image.ints("words"), image.ints("ints"), image.reals("reals")
    _check_size(len(words) + len(ints) + len(reals))
    memory_size, max_iter = (int(image.reals(name)[0]) for name in ("memory_size", "max_iter"))
    return Snapshot(engine, arrangement, first, expected, words, ints, reals, memory_size, max_iter)
