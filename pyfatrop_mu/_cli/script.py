"""Runs an unchanged script, with our solver in place of Ipopt and Fatrop."""

from __future__ import annotations

import runpy
import sys
from pathlib import Path
from types import TracebackType

from pyfatrop_mu._analysis.saved_nlps import Saver
from pyfatrop_mu._analysis.side_by_side import SideBySide
from pyfatrop_mu._plugin.host import HostedSolver
from pyfatrop_mu._plugin.registration import REPLACEABLE, register_plugin


def run_script(script: str, arguments: list[str], *, compares: bool, save_to: Path | None) -> None:
    """Returns, or raises SystemExit, as `python script` would end."""
    path = Path(script)
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {script}; give the path of a Python script")
    try:
        register_plugin(replace=REPLACEABLE)
    except RuntimeError as error:
        raise ValueError(error) from error
    saver, table = save_to and Saver(save_to.absolute()), SideBySide() if compares else None
    HostedSolver.watch = [own.watch for own in (saver, table) if own]
    sys.argv = [script, *arguments]
    sys.path.insert(0, str(path.resolve().parent))
    try:
        runpy.run_path(script, run_name="__main__")
    except Exception as error:
        error = error.with_traceback(_from_script_on(error.__traceback__, script))
        sys.excepthook(type(error), error, error.__traceback__)
        sys.exit(1)
    finally:
        HostedSolver.watch = []
        if table:
            print(f"\n{table}", file=sys.__stdout__, flush=True)
        if saver:
            print(f"Saved {saver.saved} NLPs in {save_to}", file=sys.stderr)


def _from_script_on(trace: TracebackType | None, script: str) -> TracebackType | None:
    while trace and trace.tb_frame.f_code.co_filename != script:
        trace = trace.tb_next
    return trace
