"""Writes kernels as C++ that works on a vector of stages. No text of the user's enters it."""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyfatrop_mu._binding.builder import Builder, Listing
from pyfatrop_mu._binding.library import OPERATIONS

_MOST_INSTRUCTIONS = 100_000  # bounds the compile time, to about a quarter of a minute
# Compile time grows faster than linearly with a function's length, so long kernels are cut up.
_PIECE = 400
_MOST_INLINED = 64  # long operations in a kernel
_NAMES = {number: name for name, number in OPERATIONS.items()}
_ARITHMETIC = {
    "assign": "{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "sq": "{0} * {0}",
    "twice": "{0} + {0}",
    "inv": "1.0 / {0}",
    "mul_add": "fused({0}, {1}, {2})",
    "mul_sub": "fused({0}, {1}, -{2})",
    "sub_mul": "fused(-{0}, {1}, {2})",
}
_LONG = ("sin", "cos", "sincos", "tan", "exp", "log", "tanh", "fetch", "recall")
_PARAMETERS = "(Vec* __restrict in, double* __restrict out, Vec* __restrict w, Context* c)"
HEADER = """\
#include "evaluation/lane_operations.hpp"

#pragma GCC diagnostic ignored "-Wunused-parameter"

using namespace pfm;
using namespace pfm::evaluation;
"""


def chosen_listings(builder: Builder, longest: int = _MOST_INSTRUCTIONS) -> dict[int, Listing]:
    """The code that runs most often, up to a limit, by its number."""
    uses, sizes = builder.ints("code_uses").tolist(), builder.ints("code_sizes").tolist()
    listings, total = {}, 0
    for code in sorted(range(len(uses)), key=lambda code: -uses[code]):
        if uses[code] and sizes[code] <= min(longest, _MOST_INSTRUCTIONS - total):
            listings[code] = builder.listing(code)
            total += sizes[code]

    # The order must not depend on the horizon, or the hash of the source would.
    def content(code: int) -> tuple[bytes, bytes]:
        return listings[code].code.tobytes(), listings[code].constants.tobytes()

    return {code: listings[code] for code in sorted(listings, key=content)}


def kernel_name(index: int) -> str:
    return f"kernel{index}"


def generate(listings: Mapping[int, Listing], linkage: str) -> str:
    """Functions that follow HEADER, named in the order of the listings."""
    return "".join(
        _write(listing, kernel_name(i), linkage) for i, listing in enumerate(listings.values())
    )


def literal(value: float) -> str:
    if math.isnan(value):
        return '__builtin_nan("")'
    return repr(value) if math.isfinite(value) else f"{'-' * (value < 0)}__builtin_inf()"


def _write(kernel: Listing, name: str, linkage: str) -> str:
    code = [(_NAMES[operation], *rest) for operation, *rest in kernel.code.tolist()]
    constants, stride = kernel.constants.tolist(), kernel.output_stride or "kLanes"
    inlines_all = sum(step[0] in _LONG for step in code) <= _MOST_INLINED
    lines: list[list[str]] = [[] for _ in range(0, len(code), _PIECE)]
    # For each register: the expression of its value, and the piece in which that is a local.
    held: dict[int, tuple[str, int | None]] = {}

    def read(register: int, piece: int) -> str:
        text, home = held[register]
        if home is None or home == piece:
            return text
        lines[home].append(f"w[{register}] = {text};")
        lines[piece].append(f"Vec {text} = w[{register}];")
        held[register] = (text, piece)
        return text

    def value_of(operation: str, operands: list[int], piece: int) -> str:
        if operation in ("take", "cosine"):
            return f"in[{operands[0]}]" if operation == "take" else "c->cosine"
        form = _ARITHMETIC.get(operation)
        if form is None:
            way = "operate" if inlines_all or operation not in _LONG else "call_out"
            form = f"{way}<Operation::{operation}>({{0}}, {{1}}, *c)"
        return form.format(
            *(read(operand, piece) for operand in operands[: 3 if "{2}" in form else 2])
        )

    for i, (operation, result, *operands) in enumerate(code):
        piece, first = i // _PIECE, operands[0]
        if operation == "constant":
            held[result] = (f"broadcast({literal(constants[first])})", None)
        elif operation == "input":
            held[result] = (f"in[{first}]", None)
        elif operation == "kept":
            held[result] = (f"load(out + {first} * {stride})", None)
        else:
            if operation == "output":
                line = f"store(out + {result} * {stride}, {read(first, piece)});"
            elif operation == "pass":
                line = f"in[{result}] = {read(first, piece)};"
            elif operation == "invoke":
                line = f"c->routines[{first}]->run(in + {operands[1]}, *c);"
            else:
                line = f"Vec v{i} = {value_of(operation, operands, piece)};"
                held[result] = (f"v{i}", piece)
            lines[piece].append(line)

    pieces = "".join(
        f"static __attribute__((noinline)) void {name}_{i}{_PARAMETERS} {{\n"
        + "\n".join(body)
        + "\n}\n"
        for i, body in enumerate(lines)
    )
    calls = "".join(f"{name}_{i}(in, out, w, c);\n" for i in range(len(lines)))
    return f"{pieces}{linkage} void {name}{_PARAMETERS} {{\n{calls}}}\n"
