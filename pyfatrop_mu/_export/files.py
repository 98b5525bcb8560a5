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
from pyfatrop_mu._codegen import codegen, stage_codegen
from pyfatrop_mu._export.names import identifiers
from pyfatrop_mu._export.snapshot import Snapshot
from pyfatrop_mu._solver.result import STATUSES, point_of
from pyfatrop_mu._solver.series import Series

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


def _named(names: Mapping[str, Series]) -> list[_Named]:
    return [
        _Named(
            identifier,
            series.index,
            series.shape[1] if series.shape and len(series.shape) == 2 else 0,
        )
        for identifier, series in zip(identifiers(names), names.values(), strict=True)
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
    name: str, snapshot: Snapshot, quantities: list[_Named], parameters: list[_Named]
) -> dict[str, Any]:
    engine, first, prefix = snapshot.engine, snapshot.first, name.upper()
    sizes = []
    for each in quantities + parameters:
        sizes.append(f"{prefix}_SIZE_{each.identifier} = {len(each.places)}")
        if each.stage_size:
            sizes[-1] += f", {prefix}_STAGE_SIZE_{each.identifier} = {each.stage_size}"
    return {
        "name": name,
        "NAME": prefix,
        "version": __version__,
        "memory_size": snapshot.image.memory_size + snapshot.for_gain.memory_size,
        "max_iter": snapshot.image.max_iter,
        "has_horizon": first is not None,
        "lacks_horizon": first is None,
        "has_real_time": first is not None and engine.nlp.hessian_model != "quasi_newton",
        "has_state_bounds": first is not None and np.array_equal(first.states, first.holders),
        "has_rates": first is not None and engine.description.rates is not None,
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
    snapshot: Snapshot,
    quantities: list[_Named],
    parameters: list[_Named],
    casadi: CasadiInterface | None,
) -> dict[str, Any]:
    named, options = quantities + parameters, snapshot.engine.options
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
        "keeps_initial_state": str(snapshot.engine.description.initial_state is not None).lower(),
        "status_names": ", ".join(f'"{status}"' for status in statuses),
        "is_nlp": casadi is not None,
    }
    if casadi:
        flags = options.warm_start, options.finds_lam_p, casadi.raises_on_failure
        values["nlp_flags"] = ", ".join(str(bool(flag)).lower() for flag in flags)
        values["nlp_parameters"] = "kNamed[2]" if parameters else "{}"
        values |= {
            f"{key}_pattern": ", ".join(map(str, pattern))
            for key, pattern in casadi.patterns.items()
        }
    return values


def _self_test(
    name: str, snapshot: Snapshot, quantities: list[_Named]
) -> tuple[dict[str, Any], Reals]:
    """What its template needs, and the numbers that it expects."""
    description, result = snapshot.engine.description, snapshot.expected
    variables = [
        (each, series)
        for each, (key, series) in zip(quantities, description.names.items(), strict=True)
        if key in description.variable_names
    ]
    loosest = snapshot.engine.options.native.get("tolerance", 0.0)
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


def _kernels(snapshot: Snapshot) -> str:
    listings = snapshot.engine.nlp.evaluation.listings
    table = ", ".join([*map(codegen.kernel_name, range(len(listings))), "nullptr"])
    functions = _in_namespace(f"const CompiledKernel functions[] = {{{table}}};\n")
    return _PREFIX + codegen.HEADER + codegen.generate(listings, "static") + functions


def generate_files(
    name: str, snapshot: Snapshot, casadi: CasadiInterface | None
) -> dict[str, bytes]:
    description = snapshot.engine.description
    quantities = _named(description.names)
    given = {
        key: series for key, series in description.parameter_names.items() if len(series.index)
    }
    parameters = _named(given)
    shapes = stage_codegen.chosen_shapes(snapshot.arrangement.plain_runs())
    of_self_test, expected = _self_test(name, snapshot, quantities)
    values = (
        _header_values(name, snapshot, quantities, parameters)
        | _interface_values(snapshot, quantities, parameters, casadi)
        | of_self_test
        | {"shape_count": len(shapes)}
    )
    data: dict[str, Any] = {
        f"{declaration}{suffix}": numbers
        for suffix, image in (("", snapshot.image), ("_for_gain", snapshot.for_gain))
        for declaration, numbers in zip(
            ("int words", "int ints", "double reals"), image, strict=False
        )
    }
    data |= {
        "int indices": join([each.places for each in quantities + parameters]),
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
        "src/kernels.cpp": _kernels(snapshot),
        "src/stage_kernels.cpp": _PREFIX
        + stage_codegen.HEADER
        + _in_namespace(stage_codegen.generate(shapes, "")),
        "src/data.cpp": _PREFIX + _in_namespace("".join(_array(*item) for item in data.items())),
        "src/expected_data.cpp": _array(f"double {name}_expected", expected),
    }
    shipped = {
        file.as_posix() if file.name == "LICENSE" else f"src/solver/{file.as_posix()}": (
            SOURCE / file
        ).read_bytes()
        for file in source_files()
    }
    return {path: text.encode() for path, text in texts.items()} | shipped
