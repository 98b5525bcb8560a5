"""This package's objects as batch format 1 describes them. The hash reads them nowhere else.

The names on the left are part of the format, and never change, wherever the code moves. To follow
a renamed attribute, write `name in the format:attribute today`; until then it raises an
AttributeError. Attributes that are not listed do not count. A new one that changes the problem
must be added only where it is in use, so that problems without it keep their hash.
"""

from __future__ import annotations

import copyreg
import dis
import functools
import types
from collections.abc import Mapping
from itertools import takewhile
from operator import attrgetter
from typing import Any, NamedTuple

PACKAGE = "pyfatrop_mu"

_FIELDS = {
    "Ocp": "_stages _places _description",
    "Nlp": "_function _shapes _description",
    "TranscribedModel": "_description:_hashed._description _parts:_hashed._parts",
    "Stage": "_function _sizes _bounds",
    "NumpyStage": "_sizes _bounds _zero_block _heights _callbacks",
    "StagePlaces": "x u x_next p dynamics equality inequality",
    "Description": """
        rows guess bounds parameters names parameter_names staging initial_state first_controls""",
    "Series": "index sizes",
    "Staging": "row_stage home initial_state",
    "Block": "function variables parameters rows",
    "Solver": "_problem _given_options",
    "NlpSolver": "_name _problem _opts",
    "Result": "names _values _multipliers",  # its timings differ from run to run
    "Iterate": "_values _names",
    "LqSolution": "x u equality_multipliers dynamics_multipliers timings counters",
    "Factorisation": "P L U Q rank",
    "Comparison": "results s_rel",
    "StructureReport": "stages typical_stage before after",
    "StageReport": "nx nu equalities inequalities zero_block lu",
}
# Later fields, which count only where they are not None.
_LATER_FIELDS = {"Stage": "_weights"}
# Of the fields that are dicts with keys of our own.
_KEYS = {
    "_sizes": "x u p x_next dynamics equality inequality",
    "_bounds": "x u dynamics equality inequality",
    "_heights": "dynamics equality inequality cost",
    "_shapes": "x p g",
    "_callbacks": """
        hessian dynamics dynamics_jacobian equality equality_jacobian inequality
        inequality_jacobian cost gradient""",
}
# As they were in version 0.1.0.
_MODULES = {
    "_analysis.comparison": "Comparison compare",
    "_analysis.structure_report": "StageReport StructureReport inspect",
    "_batch.solve": "solve_batch",
    "_modelling.continuous.model": "Model",
    "_modelling.continuous.transcription": "TranscribedModel",
    "_modelling.nlp": "Nlp",
    "_modelling.nlpsol": "NlpSolver nlpsol",
    "_modelling.numpy_stage": "NumpyStage",
    "_modelling.ocp": "Ocp",
    "_modelling.opti": "OptiSolution solve_opti",
    "_modelling.plugin_options": "_adapt",
    "_modelling.stage": "Stage",
    "_modelling.stage_base": "StagePlaces",
    "_solver.factorisation": "Factorisation lu",
    "_solver.files": "load",
    "_solver.lq": "LqSolution solve_lq",
    "_solver.problem": "Description Problem",
    "_solver.result": "Result",
    "_solver.series": "Series",
    "_solver.solver": "Iterate Solver _rebuild",
    "_structure.staging": "Staging",
    "_symbolic.block": "Block",
    "problems._benchmarks": "pendulum quadrotor radau_chain",
    "problems._gait.drawing": "save_gait_animation save_gait_strip",
    "problems._gait.problem": "gait",
}
_MODULE_OF = {name: f"{PACKAGE}.{m}" for m, names in _MODULES.items() for name in names.split()}
_PICKLING_HOOKS = {"__reduce__", "__reduce_ex__", "__getstate__", "__slots__"}


class UndescribedError(Exception):
    """An object of ours that the format has no entry for."""


class Parts(NamedTuple):
    """Stands in for a value in the hash."""

    kind: str
    parts: list[Any]


def class_named(name: str) -> Parts:
    return Parts("class", [_MODULE_OF.get(name, PACKAGE), name])


def function_named(name: str, *captured: Any) -> Parts:
    return Parts("function", [_MODULE_OF.get(name.partition(".")[0], PACKAGE), name, captured])


def problem_and_options(solver: Any) -> tuple[Any, Mapping[str, Any]]:
    """Of either kind of solver, with the options as the user wrote them."""
    *_, problem, options = _read(solver, _our_classes(type(solver))).values()
    return problem, options


def describe(value: Any) -> Parts | None:
    """None if the value is not ours."""
    if isinstance(value, type):
        return class_named(value.__qualname__) if _is_ours(value.__module__) else None
    if isinstance(value, types.FunctionType):
        is_ours = _is_ours(value.__globals__.get("__name__"))
        return function_named(value.__qualname__) if is_ours else None
    if isinstance(value, tuple) or not (ours := _our_classes(type(value))):
        return None
    names = {kind.__name__ for kind in ours}
    if "Result" in names:
        return Parts("result", list(_read(value, ours).values()))
    subclasses = takewhile(lambda kind: kind not in ours, type(value).__mro__)
    if any(vars(kind).keys() & _PICKLING_HOOKS for kind in subclasses):
        return None  # the user says what it holds
    fields = _read(value, ours)
    if names & {"Solver", "NlpSolver"}:
        build = function_named("_rebuild") if "Solver" in names else class_named("NlpSolver")
        return Parts("object", [build, list(fields.values()), None, [], []])
    state = _with_users_attributes(fields, value, ours)
    return Parts("object", [vars(copyreg)["__newobj__"], [type(value)], state, [], []])


def _read(value: Any, ours: list[type]) -> dict[str, Any]:
    entry = next((_FIELDS[kind.__name__] for kind in ours if kind.__name__ in _FIELDS), None)
    if entry is None:
        raise UndescribedError(ours[0].__name__)
    fields = {name: attrgetter(today)(value) for name, today in _pairs(entry)}
    for kind in ours:
        for name, today in _pairs(_LATER_FIELDS.get(kind.__name__, "")):
            if (later := attrgetter(today)(value)) is not None:
                fields[name] = later
    for name in fields.keys() & _KEYS:
        fields[name] = {key: fields[name][today] for key, today in _pairs(_KEYS[name])}
    return fields


def _pairs(entry: str) -> list[tuple[str, str]]:
    return [(word.partition(":")[0], word.rpartition(":")[2]) for word in entry.split()]


def _with_users_attributes(fields: dict[str, Any], value: Any, ours: list[type]) -> dict[str, Any]:
    """A user may set attributes too, as in a subclass, before or after ours are set."""
    assigned = frozenset[str]().union(*map(_attributes_of, ours))
    state: dict[str, Any] = {}
    for name, part in getattr(value, "__dict__", {}).items():
        if name in assigned:
            state |= fields
        elif not isinstance(getattr(type(value), name, None), functools.cached_property):
            state[name] = part
    return state | fields


@functools.cache
def _attributes_of(kind: type) -> frozenset[str]:
    """Those that a class declares, or that its methods assign."""
    methods = [member for member in vars(kind).values() if isinstance(member, types.FunctionType)]
    steps = (step for method in methods for step in dis.get_instructions(method))
    assigned = {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return frozenset(assigned.union(getattr(kind, "__annotations__", ())))


def _our_classes(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if _is_ours(base.__module__)]


def _is_ours(module_name: object) -> bool:
    return str(module_name).partition(".")[0] == PACKAGE
