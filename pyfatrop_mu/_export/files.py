"""The text of an export's files."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from pyfatrop_mu import __version__
from pyfatrop_mu._arrays import Ints, Reals, join, starts_of
from pyfatrop_mu._binding.sources import SOURCE, source_files
from pyfatrop_mu._export.names import identifiers
from pyfatrop_mu._export.snapshot import Snapshot
from pyfatrop_mu._solver.real_time import whole_places
from pyfatrop_mu._solver.result import STATUSES, point_of
from pyfatrop_mu._solver.series import Series
from pyfatrop_mu._symbolic import codegen, stage_codegen

_BLOCK = re.compile(r"^@if (\w+)@\n(.*?)^@end@\n", re.MULTILINE | re.DOTALL)
_MARK = re.compile(r"@(\w+)@")
_PREFIX = '// Generated: exporting again replaces it.\n#include "prefix.hpp"\n'
_PER_LINE = 12


@dataclass(frozen=True)
class CasadiInterface:
    """Each pattern is in CasADi's compressed form."""

    patterns: Mapping[str, list[int]]  # of x, g and p
    raises_on_failure: bool = False


class _Named(NamedTuple):
    identifier: str
    places: Ints
    stage_size: int


def _named(names: Mapping[str, Series], places: Ints) -> list[_Named]:
    return [
        _Named(
            identifier,
            places[own.index],
            own.shape[1] if own.shape and len(own.shape) == 2 else 0,
        )
        for identifier, own in zip(identifiers(names), names.values(), strict=True)
    ]


def _fill(template: str, values: Mapping[str, Any]) -> str:
    text = (files(__package__) / "templates" / f"{template}.in").read_text()
    text = _BLOCK.sub(lambda block: block[2] if values[block[1]] else "", text)
    return _MARK.sub(lambda mark: str(values[mark[1]]), text)


def _array(declaration: str, numbers: Ints | Reals) -> str:
    """A last zero keeps it from being empty."""
    entries = [*map(codegen.literal if numbers.dtype.kind == "f" else str, numbers.tolist()), "0"]
    lines = (",".join(entries[i : i + _PER_LINE]) for i in range(0, len(entries), _PER_LINE))
    return f"extern const {declaration}[] = {{\n" + ",\n".join(lines) + "};\n"


def _in_namespace(text: str) -> str:
    return f"namespace pfm::generated {{\n{text}}}\n"


def _lines(entries: Iterable[str]) -> str:
    return ",\n".join(f"  {entry}" for entry in entries)


def _header_values(
    name: str, own: Snapshot, quantities: list[_Named], parameters: list[_Named]
) -> dict[str, Any]:
    engine, first, prefix = own.engine, own.first, name.upper()
    sizes = []
    for each in quantities + parameters:
        sizes.append(f"{prefix}_SIZE_{each.identifier} = {len(each.places)}")
        if each.stage_size:
            sizes[-1] += f", {prefix}_STAGE_SIZE_{each.identifier} = {each.stage_size}"
    return {
        "name": name,
        "NAME": prefix,
        "version": __version__,
        "memory_size": own.memory_size,
        "max_iter": own.max_iter,
        "has_horizon": first is not None,
        "lacks_horizon": first is None,
        "has_real_time": first is not None and engine.nlp.hessian_model != "quasi_newton",
        "has_state_bounds": first is not None and np.array_equal(first.states, first.holders),
        "has_parameters": bool(parameters),
        "states": first and len(first.states),
        "controls": first and len(first.controls),
        "quantities": _lines(f"{prefix}_NAME_{each.identifier}" for each in quantities),
        "parameters": _lines(f"{prefix}_PARAMETER_{each.identifier}" for each in parameters),
        "sizes": _lines(sizes),
        "first_quantity": f"{prefix}_NAME_{quantities[0].identifier}",
        "first_size": f"{prefix}_SIZE_{quantities[0].identifier}",
    }


def _interface_values(
    own: Snapshot,
    quantities: list[_Named],
    parameters: list[_Named],
    casadi: CasadiInterface | None,
) -> dict[str, Any]:
    named, options = quantities + parameters, own.engine.options
    starts = starts_of(np.array([len(each.places) for each in named])).tolist()
    statuses = (*STATUSES, "bad_argument", "bad_bounds", "not_ready")
    values: dict[str, Any] = {
        "quantity_count": len(quantities),
        "index_count": starts[-1] + 1,
        "parameter_count": len(parameters),
        "named": _lines(
            f"{{{{indices + {start}, {len(each.places)}}}, {each.stage_size}}}"
            for start, each in zip(starts, named, strict=False)
        ),
        "keeps_initial_state": str(own.engine.description.initial_state is not None).lower(),
        "status_names": ", ".join(f'"{status}"' for status in statuses),
        "is_nlp": casadi is not None,
    }
    if casadi:
        flags = options.warm_start, options.finds_lam_p, casadi.raises_on_failure
        values["nlp_flags"] = ", ".join(str(bool(flag)).lower() for flag in flags)
        values["nlp_parameters"] = "kNamed[2]" if parameters else "{}"
        values |= {
            f"{key}_pattern": ", ".join(map(str, own)) for key, own in casadi.patterns.items()
        }
    return values


def _self_test(name: str, own: Snapshot, quantities: list[_Named]) -> tuple[dict[str, Any], Reals]:
    """What its template needs, and the numbers that it expects."""
    description, result = own.engine.description, own.expected
    variables = [
        (each, series)
        for each, (key, series) in zip(quantities, description.names.items(), strict=True)
        if key in description.variable_names
    ]
    loosest = own.engine.options.native.get("tolerance", 0.0)
    values = {
        "variables": ", ".join(
            f"{{{name.upper()}_NAME_{each.identifier}, {len(each.places)}}}"
            for each, _ in variables
        ),
        "largest": max(len(each.places) for each, _ in variables),
        "status": STATUSES.index(result.status),
        "iterations": result.iterations,
        "tolerance": max(1e-6 if result.status == "success" else 1e-5, 10 * loosest),
    }
    found = [point_of(result)[0][series.index] for _, series in variables]
    return values, join([[result.objective], *found], float)


def _kernels(own: Snapshot) -> str:
    listings = own.engine.nlp.evaluation.listings
    table = ", ".join([*map(codegen.kernel_name, range(len(listings))), "nullptr"])
    functions = _in_namespace(f"const CompiledKernel functions[] = {{{table}}};\n")
    return _PREFIX + codegen.HEADER + codegen.generate(listings, "static") + functions


def generate_files(name: str, own: Snapshot, casadi: CasadiInterface | None) -> dict[str, bytes]:
    description = own.engine.description
    quantities = _named(description.names, whole_places(own.engine))
    given = {
        key: series for key, series in description.parameter_names.items() if len(series.index)
    }
    parameters = _named(given, np.arange(description.sizes[2]))
    shapes = stage_codegen.chosen_shapes(own.arrangement.plain_runs())
    of_self_test, expected = _self_test(name, own, quantities)
    values = (
        _header_values(name, own, quantities, parameters)
        | _interface_values(own, quantities, parameters, casadi)
        | of_self_test
        | {"shape_count": len(shapes)}
    )
    data = {
        "int words": own.words,
        "int ints": own.ints,
        "int indices": join([each.places for each in quantities + parameters]),
        "double reals": own.reals,
    }
    texts = {
        "CMakeLists.txt": _fill("CMakeLists.txt", values),
        "README.md": _fill("README.md", values),
        f"include/{name}.h": _fill("header.h", values),
        **{
            f"src/{file}": _fill(file, values)
            for file in ("prefix.hpp", "interface.cpp", "self_test.cpp")
        },
        "src/runtime.cpp": f'{_PREFIX}#include "standalone/runtime.cpp"\n',
        "src/kernels.cpp": _kernels(own),
        "src/stage_kernels.cpp": _PREFIX
        + stage_codegen.HEADER
        + _in_namespace(stage_codegen.generate(shapes, "")),
        "src/data.cpp": _PREFIX + _in_namespace("".join(_array(*item) for item in data.items())),
        "src/expected_data.cpp": _array(f"double {name}_expected", expected),
    }
    shipped = {
        own.as_posix() if own.name == "LICENSE" else f"src/solver/{own.as_posix()}": (
            SOURCE / own
        ).read_bytes()
        for own in source_files()
    }
    return {path: text.encode() for path, text in texts.items()} | shipped
