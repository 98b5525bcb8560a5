"""Reads the C header into ctypes, so that no structure, constant or signature is written twice."""

from __future__ import annotations

import ctypes as c
import re
from typing import Any

_DECLARATION = re.compile(r"\s*(?:const )?(?:struct )?(\w+)(.*)", re.DOTALL)
_STRUCTURE = re.compile(r"typedef struct \{(.*?)\} pfm_(\w+);", re.DOTALL)
_ENUMERATION = re.compile(r"enum \{(.*?)\}", re.DOTALL)
_FUNCTION = re.compile(r"^(?!typedef)(\w[\w *]*?)(pfm_\w+)\((.*?)\);", re.DOTALL | re.MULTILINE)


def mirror(header: str, library: c.CDLL) -> dict[str, Any]:
    """Gives the library's functions their signatures, and returns the structures and constants.

    pfm_lq_system is LqSystem there, and PFM_READY is READY.
    """
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    found: dict[str, Any] = {"Callback": c.CFUNCTYPE(c.c_int32, c.c_int32)}
    types = {"int": c.c_int, "int32_t": c.c_int32, "int64_t": c.c_int64, "double": c.c_double}
    kinds: dict[str, Any] = types | {"void": None, "pfm_callback": found["Callback"]}

    def read(declaration: str, *, is_argument: bool = False) -> list[tuple[str, Any]]:
        base, names = _DECLARATION.findall(declaration)[0]
        pointer: Any = c.c_char_p if base == "char" else c.c_void_p
        if is_argument and base.startswith("pfm_") and base in kinds:
            pointer = c.POINTER(kinds[base])  # which takes the structure itself
        return [(n.strip(" *\n"), pointer if "*" in n else kinds[base]) for n in names.split(",")]

    for body, name in _STRUCTURE.findall(code):
        fields = [field for declaration in body.split(";")[:-1] for field in read(declaration)]
        title = name.title().replace("_", "")
        found[title] = kinds[f"pfm_{name}"] = type(title, (c.Structure,), {"_fields_": fields})
    for body in _ENUMERATION.findall(code):
        for position, (name, value) in enumerate(re.findall(r"PFM_(\w+)(?: = (\d+))?", body)):
            found[name] = int(value or position)
    for result, name, arguments in _FUNCTION.findall(code):
        function, listed = getattr(library, name), arguments.split(",") * (arguments != "void")
        function.restype = read(result)[0][1]
        function.argtypes = [read(argument, is_argument=True)[0][1] for argument in listed]
    return found
