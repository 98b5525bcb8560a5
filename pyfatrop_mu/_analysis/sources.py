"""Accepts a problem in any of the forms in which users have one."""

from __future__ import annotations

import os
import runpy
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from pyfatrop_mu._files.nlp_file import SUFFIX
from pyfatrop_mu._solver.base import engine_of
from pyfatrop_mu._solver.options import unknown_name
from pyfatrop_mu._solver.problem import Problem
from pyfatrop_mu._solver.solver import Solver

CLASSIC = ("pendulum", "radau_chain", "quadrotor", "gait")
MPC = ("cart_pole", "drone", "race_car", "manipulator", "mass_chain")
BUILT_IN = (*CLASSIC, *MPC)
_CONVENTIONAL_NAMES = ("problem", "ocp", "opti", "nlp", "solver", "build")
_FORMS = "an Ocp, an Nlp, a transcribed Model, a pair (nlp, arguments), an nlpsol solver or an Opti"


def as_problem(source: Any) -> Problem:
    """Also takes a built-in name, a saved NLP, or a Python file as "file.py" or "file.py:name"."""
    if isinstance(source, str | os.PathLike):
        source = _load(os.fspath(source))
    if (problem := _convert(source)) is None:
        raise TypeError(f"expected {_FORMS}; got {type(source).__name__}")
    return problem


def _convert(source: Any) -> Problem | None:
    if isinstance(source, Problem):
        return source
    if isinstance(source, Solver):
        return engine_of(source).problem
    if "casadi" not in sys.modules:
        return None
    from pyfatrop_mu._modelling.nlp import Nlp, with_arguments
    from pyfatrop_mu._modelling.nlpsol import NlpSolver, as_called
    from pyfatrop_mu._modelling.opti import is_opti, opti_as_nlp

    if is_opti(source):
        return opti_as_nlp(source)
    is_pair = (
        isinstance(source, tuple | list) and len(source) == 2 and isinstance(source[1], Mapping)
    )
    nlp, arguments = source if is_pair else (source, None)
    if isinstance(nlp, NlpSolver):
        return as_called(nlp, arguments)
    if isinstance(nlp, Mapping) and "x" in nlp and "lam_x" not in nlp:
        return with_arguments(Nlp(nlp), arguments or {})
    return None


def _load(text: str) -> Any:
    if text in BUILT_IN:
        from pyfatrop_mu import problems

        return getattr(problems, text)()
    if text.lower().endswith(SUFFIX):
        from pyfatrop_mu._analysis.saved_nlps import load_nlp  # it imports CasADi

        return load_nlp(text)
    file, _, name = (text, "", "") if Path(text).exists() else text.rpartition(":")
    if not Path(file).is_file():
        if ".py" in text or os.sep in text:
            raise FileNotFoundError(f"there is no file {file or text}")
        raise ValueError(
            f"{unknown_name('problem', text, BUILT_IN)} Give a built-in name or a Python file."
        )
    path = Path(file).absolute()
    # As if run as a script, but without its main block, and leaving standard output to the report.
    arguments, sys.argv = sys.argv, [str(path)]
    sys.path.insert(0, str(path.parent))
    try:
        with redirect_stdout(sys.stderr):
            return _choose(runpy.run_path(str(path), run_name="__problem__"), name, file)
    except SystemExit as error:
        raise ValueError(
            f"{file} exited before it gave a problem; put its script part under "
            "`if __name__ == '__main__':`"
        ) from error
    finally:
        sys.argv = arguments
        sys.path.remove(str(path.parent))


def _choose(defined: dict[str, Any], name: str, file: str) -> Any:
    if name and name not in defined:
        raise unknown_name(f"name in {file}:", name, defined)
    arguments = next((defined[key] for key in ("arguments", "args") if key in defined), None)

    def complete(value: Any) -> Problem | None:
        if callable(value) and hasattr(value, "__code__"):
            value = value()
        return _convert((value, arguments)) or _convert(value)

    for key in [name] if name else [key for key in _CONVENTIONAL_NAMES if key in defined]:
        if problem := complete(defined[key]):
            return problem
    found = [] if name else [value for value in defined.values() if isinstance(value, Problem)]
    if len(found) != 1:
        raise ValueError(
            f"{file} must define `{name or 'problem'}` as {_FORMS}, or as a function that "
            f"returns one. To pick another name, write {file}:NAME."
        )
    return found[0]
