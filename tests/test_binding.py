"""What is read from pyfatrop_mu.h into ctypes, against what a C compiler makes of that header."""

import ctypes
import re
import subprocess

import pytest

from pyfatrop_mu._binding import library
from pyfatrop_mu._binding.cpu import FOLDER
from pyfatrop_mu._codegen.compiler import find_compiler
from pyfatrop_mu._solver.result import STATUSES

HEADER = FOLDER / "pyfatrop_mu.h"
CODE = re.sub(r"/\*.*?\*/", "", HEADER.read_text(), flags=re.DOTALL)
FIELDS = {
    name: re.findall(r"(\w+)\s*[,;]", body)
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", CODE, re.DOTALL)
}
CONSTANTS = re.findall(r"PFM_\w+", "".join(re.findall(r"enum \{(.*?)\}", CODE, re.DOTALL)))
STRUCTURES = {
    "pfm" + re.sub("([A-Z])", r"_\1", kind.__name__).lower(): kind
    for kind in ctypes.Structure.__subclasses__()
    if kind in vars(library).values()
}


@pytest.fixture(scope="module")
def evaluate(tmp_path_factory):
    """Gives the values of integer expressions in C."""
    if (compiler := find_compiler()) is None:
        pytest.skip("there is no C compiler")
    folder = tmp_path_factory.mktemp("header")

    def run(expressions):
        lines = "".join(f'printf("%ld\\n", (long)({own}));\n' for own in expressions)
        includes = f'#include <stddef.h>\n#include <stdio.h>\n#include "{HEADER}"\n'
        (folder / "probe.c").write_text(f"{includes}int main(void) {{\n{lines}}}\n")
        subprocess.run(
            [*compiler, f"-I{FOLDER}/source", "probe.c", "-o", "probe"], cwd=folder, check=True
        )
        values = subprocess.check_output([folder / "probe"]).split()
        return dict(zip(expressions, map(int, values), strict=True))

    return run


def mirror_of(name):
    """Its size, and each field's offset, size and whether it is a double."""
    mirror = STRUCTURES[name]
    return ctypes.sizeof(mirror), {
        field: (getattr(mirror, field).offset, ctypes.sizeof(kind), kind is ctypes.c_double)
        for field, kind in mirror._fields_
    }


def test_every_structure_has_a_mirror():
    assert FIELDS.keys() == STRUCTURES.keys()


@pytest.mark.parametrize("name", FIELDS)
def test_a_structure_has_the_headers_layout(name, evaluate):
    size, fields = mirror_of(name)
    assert list(fields) == FIELDS[name]
    expected = {f"sizeof({name})": size}
    for field, (offset, width, is_double) in fields.items():
        member = f"(({name}*)0)->{field}"
        expected[f"offsetof({name}, {field})"] = offset
        expected[f"sizeof({member})"] = width
        expected[f"_Generic({member}, double: 1, default: 0)"] = is_double
    assert evaluate(expected) == expected


def test_the_constants_have_the_headers_values(evaluate):
    mirrored = vars(library) | {status.upper(): i for i, status in enumerate(STATUSES)}
    assert evaluate(CONSTANTS) == {name: mirrored[name.removeprefix("PFM_")] for name in CONSTANTS}
    assert len(STATUSES) == CONSTANTS.index("PFM_NO_CAUSE") - CONSTANTS.index("PFM_SUCCESS")


def test_every_function_has_the_headers_signature(evaluate):
    """A call in C with arguments of the same kinds compiles, and its result has the same size."""
    offered = subprocess.check_output(["nm", "-D", "--defined-only", "-j", library.BUILD.library])
    plain = {ctypes.c_int32: "0", ctypes.c_int64: "0", ctypes.c_double: "0.0"}
    plain |= {kind: f"({name}){{0}}" for name, kind in STRUCTURES.items()}
    expected = {}
    for name in offered.decode().split():
        function = getattr(library.library, name)
        call = f"{name}({', '.join(plain.get(kind, '(void*)0') for kind in function.argtypes)})"
        expected[f"sizeof({call})"] = ctypes.sizeof(function.restype or ctypes.c_char)
    assert evaluate(expected) == expected and len(expected) > 35
