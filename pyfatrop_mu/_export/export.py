"""From a solver to a folder that builds on its own."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

from pyfatrop_mu._export.files import CasadiInterface, generate_files
from pyfatrop_mu._export.folder import read_manifest, write_folder
from pyfatrop_mu._export.names import check_library_name, identifiers
from pyfatrop_mu._export.snapshot import Start, take_snapshot
from pyfatrop_mu._solver.arguments import parameters_for
from pyfatrop_mu._solver.engine import Engine, Run
from pyfatrop_mu._solver.problem import Description


def _start_of(run: Run | None, description: Description) -> Start:
    if run is None:
        try:
            parameters = parameters_for(description, None)
        except ValueError as error:
            lack = str(error).partition(";")[0]
            raise ValueError(
                f"{lack}, and an export starts with one; solve with them first"
            ) from None
        return Start(description.bounds, parameters, [description.guess])
    solution = [run.point[0, description.rows :]] if run.result.success else []
    return Start(run.bounds, run.parameters, [description.guess, *solution])


def export(
    engine: Engine,
    description: Description,
    folder: str | os.PathLike[str],
    name: str,
    patterns: dict[str, list[int]] | None,
    *,
    follows_last_solve: bool = True,
    raises_on_failure: bool = False,
) -> Path:
    """The description has the guess, and the numbers to use in place of a last solve's.

    With the patterns of an NLP, the library gets CasADi's external interface too.
    """
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, got {folder!r:.80}")
    if not os.fspath(folder):
        raise ValueError("folder must be a path, got an empty one; write '.' for this folder")
    path = Path(folder)
    # All that is quick to check comes first.
    check_library_name(name)
    identifiers([*description.names, *description.parameter_names])
    read_manifest(path)
    snapshot = take_snapshot(
        engine, _start_of(engine.last_run if follows_last_solve else None, description)
    )
    casadi = CasadiInterface(patterns, raises_on_failure) if patterns else None
    write_folder(path, generate_files(name, snapshot, casadi))
    if snapshot.first and snapshot.first.doubt:  # its solves are right all the same
        warnings.warn(f"for the export's feedback and gain, {snapshot.first.doubt}", stacklevel=3)
    if why := snapshot.why_no_gain:
        warnings.warn(
            f"the export has no feedback gain, as with an exact Hessian {why}", stacklevel=3
        )
    if not snapshot.expected.success:
        warnings.warn(
            f"the exported problem ends with {snapshot.expected.status}, so the self-test can only "
            "compare that status",
            stacklevel=3,
        )
    return path
