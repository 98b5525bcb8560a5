"""Writes kernels as C that works on a vector of stages at once. No text of the user's enters it."""

from __future__ import annotations

import math

from pyfatrop_mu._binding.builder import Listing
from pyfatrop_mu._binding.library import LANES, OPERATIONS

# Compile time grows faster than linearly with a function's length, so long kernels are cut up.
_PIECE = 400
_CONSTANT, _INPUT, _OUTPUT = (OPERATIONS[name] for name in ("constant", "input", "output"))
_INLINE = {
    OPERATIONS[name]: text
    for name, text in {
        "assign": "{0}",
        "add": "{0} + {1}",
        "sub": "{0} - {1}",
        "mul": "{0} * {1}",
        "div": "{0} / {1}",
        "neg": "-{0}",
        "sq": "{0} * {0}",
        "twice": "{0} + {0}",
        "inv": "1.0 / {0}",
    }.items()
}
_PARAMETERS = "(const V* restrict in, U* restrict out, V* restrict w, const struct C* c)"
_HEADER = f"""\
typedef double V __attribute__((vector_size({8 * LANES})));
typedef double U __attribute__((vector_size({8 * LANES}), aligned(8)));
struct C {{ void (*apply)(int, const V*, const V*, V*, const struct C*); }};
#define SPLAT(c) ((c) - (V){{0}})
#define APPLY(op, a, b) (t[0] = a, t[1] = b, c->apply(op, t, t + 1, t + 2, c), t[2])
"""


def kernel_name(index: int) -> str:
    return f"kernel{index}"


def generate(kernels: list[Listing]) -> str:
    return _HEADER + "".join(_write(kernel, kernel_name(i)) for i, kernel in enumerate(kernels))


def _literal(value: float) -> str:
    if math.isnan(value):
        return '__builtin_nan("")'
    return value.hex() if math.isfinite(value) else f"{'-' * (value < 0)}__builtin_inf()"


def _write(kernel: Listing, name: str) -> str:
    code, constants = kernel.code.tolist(), kernel.constants.tolist()
    lines: list[list[str]] = [[] for _ in range(0, len(code), _PIECE)]
    # For each register: the C expression of its value, and the piece in which that is a local.
    held: dict[int, tuple[str, int | None]] = {}

    def read(register: int, piece: int) -> str:
        text, home = held[register]
        if home is None or home == piece:
            return text
        lines[home].append(f"w[{register}] = {text};")
        lines[piece].append(f"V {text} = w[{register}];")
        held[register] = (text, piece)
        return text

    for i, (operation, result, a, b) in enumerate(code):
        piece = i // _PIECE
        if operation == _CONSTANT:
            held[result] = (f"SPLAT({_literal(constants[a])})", None)
        elif operation == _INPUT:
            held[result] = (f"in[{a}]", None)
        elif operation == _OUTPUT:
            value = read(a, piece)
            lines[piece].append(f"out[{result}] = {value};")
        else:
            form = _INLINE.get(operation, f"APPLY({operation}, {{0}}, {{1}})")
            value = form.format(read(a, piece), read(b, piece))
            lines[piece].append(f"V v{i} = {value};")
            held[result] = (f"v{i}", piece)

    pieces = "".join(
        f"static __attribute__((noinline)) void {name}_{i}{_PARAMETERS} {{\nV t[3];\n"
        + "\n".join(body)
        + "\n}\n"
        for i, body in enumerate(lines)
    )
    calls = "".join(f"{name}_{i}(in, out, w, c);\n" for i in range(len(lines)))
    return f"{pieces}void {name}{_PARAMETERS} {{\n{calls}}}\n"
