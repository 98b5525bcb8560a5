"""Fatrop with a structure-exploiting Riccati recursion, driven from Python."""

from __future__ import annotations

import importlib
import sys
from typing import TYPE_CHECKING, Any

from pyfatrop_mu._modelling.numpy_stage import NumpyStage
from pyfatrop_mu._modelling.ocp import Ocp
from pyfatrop_mu._solver.result import Result, load
from pyfatrop_mu._solver.solver import Solver

if TYPE_CHECKING:
    from pyfatrop_mu._analysis.comparison import compare
    from pyfatrop_mu._analysis.structure_report import inspect
    from pyfatrop_mu._batch.solve import solve_batch
    from pyfatrop_mu._linear.factorisation import lu
    from pyfatrop_mu._linear.lq import solve_lq
    from pyfatrop_mu._modelling.continuous.model import Model
    from pyfatrop_mu._modelling.nlp import Nlp
    from pyfatrop_mu._modelling.nlpsol import nlpsol
    from pyfatrop_mu._modelling.opti import solve_opti
    from pyfatrop_mu._modelling.stage import Stage
    from pyfatrop_mu._plugin.registration import register_plugin

__version__ = "0.1.0"
__all__ = [
    "Model",
    "Nlp",
    "NumpyStage",
    "Ocp",
    "Result",
    "Solver",
    "Stage",
    "compare",
    "inspect",
    "load",
    "lu",
    "nlpsol",
    "register_plugin",
    "solve_batch",
    "solve_lq",
    "solve_opti",
]

# These are imported when first used, as they are slow to import or need CasADi.
_LAZY = {
    "Model": "_modelling.continuous.model",
    "Nlp": "_modelling.nlp",
    "Stage": "_modelling.stage",
    "compare": "_analysis.comparison",
    "inspect": "_analysis.structure_report",
    "lu": "_linear.factorisation",
    "nlpsol": "_modelling.nlpsol",
    "register_plugin": "_plugin.registration",
    "solve_batch": "_batch.solve",
    "solve_lq": "_linear.lq",
    "solve_opti": "_modelling.opti",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A program that has CasADi will use it, and should not wait for an import in its first solve.
if sys.modules.get("casadi"):
    __getattr__("solve_opti")
