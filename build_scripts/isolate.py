"""Gives our copies of Fatrop, BLASFEO and MUMPS private file and symbol names.

Users load CasADi's Fatrop and Ipopt, or acados, in the same process. Under shared names the loader
would mix the copies, which crashes, and their global state would be common to both.
"""

from __future__ import annotations

import os
import shutil
import subprocess
from pathlib import Path

from elftools.elf.elffile import ELFFile

_PREFIX = "pyfatrop_mu_"
_LIBRARIES = {
    "libfatrop": "libpyfatrop_mu_fatrop.so",
    "libblasfeo": "libpyfatrop_mu_blasfeo.so",
    "libcoinmumps": "libpyfatrop_mu_mumps.so",
}
# native/addons/mumps/mumps_support.cpp takes their place.
_LEFT_OUT = ("libcoinmetis", "libcasadi-tp-openblas")
SHARED_FOLDER = "mumps"  # beside the folders of the CPUs


def _symbols(library: Path, *, defined: bool) -> set[str]:
    with library.open("rb") as stream:
        table = ELFFile(stream).get_section_by_name(".dynsym")
        symbols = (s for s in table.iter_symbols() if (s["st_shndx"] != "SHN_UNDEF") == defined)
        return {symbol.name for symbol in symbols if symbol.name}


def write_symbol_map(fatrop: Path, others: list[Path], mumps: Path, destination: Path) -> None:
    """Lists a new name for every symbol but the standard library's templates."""
    names = {
        name
        for name in _symbols(fatrop, defined=True)
        if "fatrop" in name.lower() or "St" not in name[:8]
    }
    for library in (*others, mumps):
        names |= _symbols(library, defined=True)
    names -= {"_init", "_fini", "_end", "_edata", "__bss_start"}
    renamed = {name: _PREFIX + name for name in names}
    for name in _symbols(mumps, defined=False):
        if name.lower().startswith("metis_"):
            renamed[name] = "pfm_no_metis"
        elif name.endswith("_") and not name.startswith("_"):  # BLAS and LAPACK
            renamed[name] = f"pfm_{name}"
    destination.write_text("".join(f"{old} {new}\n" for old, new in sorted(renamed.items())))


def install(library: Path, folder: Path, symbol_map: Path | None, patchelf: str) -> None:
    """Puts an isolated copy of the library in the folder, unless one is up to date."""
    target = folder / _LIBRARIES.get(library.stem, library.name)
    newest = max(path.stat().st_mtime for path in (library, symbol_map or library))
    if target.exists() and target.stat().st_mtime >= newest:
        return
    folder.mkdir(parents=True, exist_ok=True)
    # A running process may have the old file mapped, so it is replaced and not rewritten.
    draft = target.with_suffix(".draft")
    shutil.copyfile(library, draft)
    draft.chmod(0o755)

    def run(*arguments: str | Path) -> str:
        return subprocess.check_output([patchelf, *arguments, draft], text=True)

    if symbol_map:
        run("--rename-dynamic-symbols", symbol_map)
    run("--set-soname", target.name)
    for needed in run("--print-needed").split():
        if private := _LIBRARIES.get(needed.partition(".")[0]):
            run("--replace-needed", needed, private)
        elif needed.startswith(_LEFT_OUT):
            run("--remove-needed", needed)
    # Unlike a RUNPATH, an RPATH comes before LD_LIBRARY_PATH.
    run("--force-rpath", "--set-rpath", f"$ORIGIN:$ORIGIN/../{SHARED_FOLDER}")
    os.replace(draft, target)
