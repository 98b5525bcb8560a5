"""Gives our copies of Fatrop and BLASFEO private file and symbol names.

Users load CasADi's Fatrop, or acados, in the same process. Under shared names the loader would mix
the copies, which crashes, and Fatrop's print level would be common to both.
"""

from __future__ import annotations

import os
import shutil
import subprocess
from pathlib import Path

from elftools.elf.elffile import ELFFile

_PREFIX = "pyfatrop_mu_"
_LIBRARIES = {"libfatrop": "libpyfatrop_mu_fatrop.so", "libblasfeo": "libpyfatrop_mu_blasfeo.so"}


def _defined_symbols(library: Path) -> set[str]:
    with library.open("rb") as stream:
        table = ELFFile(stream).get_section_by_name(".dynsym")
        return {s.name for s in table.iter_symbols() if s.name and s["st_shndx"] != "SHN_UNDEF"}


def write_symbol_map(fatrop: Path, blasfeos: list[Path], destination: Path) -> None:
    """Lists a new name for every symbol but the standard library's templates."""
    names = {
        name
        for name in _defined_symbols(fatrop)
        if "fatrop" in name.lower() or "St" not in name[:8]
    }
    for blasfeo in blasfeos:
        names |= _defined_symbols(blasfeo)
    names -= {"_init", "_fini", "_end", "_edata", "__bss_start"}
    destination.write_text("".join(f"{name} {_PREFIX}{name}\n" for name in sorted(names)))


def install(library: Path, folder: Path, symbol_map: Path, patchelf: str) -> None:
    """Puts an isolated copy of the library in the folder, unless one is up to date."""
    target = folder / _LIBRARIES.get(library.stem, library.name)
    newest = max(library.stat().st_mtime, symbol_map.stat().st_mtime)
    if target.exists() and target.stat().st_mtime >= newest:
        return
    folder.mkdir(parents=True, exist_ok=True)
    # A running process may have the old file mapped, so it is replaced and not rewritten.
    draft = target.with_suffix(".draft")
    shutil.copyfile(library, draft)
    draft.chmod(0o755)

    def run(*arguments: str | Path) -> str:
        return subprocess.check_output([patchelf, *arguments, draft], text=True)

    run("--rename-dynamic-symbols", symbol_map)
    run("--set-soname", target.name)
    for needed in run("--print-needed").split():
        if private := _LIBRARIES.get(needed.partition(".")[0]):
            run("--replace-needed", needed, private)
    # Unlike a RUNPATH, an RPATH comes before LD_LIBRARY_PATH.
    run("--force-rpath", "--set-rpath", "$ORIGIN")
    os.replace(draft, target)
