"""Writes shapes to compile the recursion's kernels for; see native/core/riccati/plain.hpp."""

from __future__ import annotations

from collections import Counter

from pyfatrop_mu._arrays import Ints

HEADER = '#include "riccati/plain_kernels.hpp"\n'
TABLE = "stage_kernels"
_MOST_SHAPES = 3
_LARGEST_UNROLLED = 20  # variables; beyond, the code would outgrow the instruction cache

_Sizes = tuple[int, int, int, int]  # as in PlainSizes


def chosen_shapes(runs: Ints) -> dict[_Sizes, str]:
    """For the sizes that most stages have, the entries of F that any of them has.

    Each run has its length, its sizes and then a flag for each entry.
    """
    stages: Counter[_Sizes] = Counter()
    entries: dict[_Sizes, Ints] = {}
    while len(runs):
        count, states, controls, next_states, general_rows = runs[:5].tolist()
        sizes, end = (
            (states, controls, next_states, general_rows),
            5 + next_states * (states + controls),
        )
        entries[sizes], runs = runs[5:end] | entries.get(sizes, 0), runs[end:]
        stages[sizes] += count * (next_states > 0)
    common = sorted(sizes for sizes, count in stages.most_common(_MOST_SHAPES) if count > 1)
    return {sizes: "".join(map(str, entries[sizes].tolist())) for sizes in common}


def generate(shapes: dict[_Sizes, str], linkage: str) -> str:
    """An array of SpecialKernels named TABLE."""
    structs, offers = [], []
    for i, ((states, controls, next_states, general_rows), entries) in enumerate(shapes.items()):
        is_unrolled = max(states + controls, next_states + general_rows) <= _LARGEST_UNROLLED
        structs.append(
            f"struct Shape{i} : pfm::riccati::FixedShape<{states}, {controls}, {next_states}, "
            f"{general_rows}, {str(is_unrolled).lower()}> {{\n"
            "  using FixedShape::FixedShape;\n"
            f'  static constexpr char kEntries[] = "{entries}";\n'
            "};\n"
        )
        offers.append(f"    pfm::riccati::special_kernels<Shape{i}>(),\n")
    entries = "".join(offers) or "{}"
    table = f"{linkage} const pfm::riccati::SpecialKernels {TABLE}[] = {{\n{entries}}};\n"
    return f"namespace {{\n{''.join(structs)}}}\n{table}"
