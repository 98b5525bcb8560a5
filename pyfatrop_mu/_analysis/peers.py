"""CasADi's own Fatrop plugin, set up as its users would."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._binding.platform import LIBRARY_SUFFIX
from pyfatrop_mu._codegen.compiler import find_compiler

_CALLED = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
TUNING_FLAGS = (
    "-march=native",
    "-mno-avx512f",  # after GCC's AVX-512 code, a peer's own SSE code can run at half its speed
    "-fno-semantic-interposition",  # or each square is a call
    "-fno-math-errno",
    "-ffp-contract=fast",  # which C99 turns off
)


def plugin_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Quiet defaults, with which the plugin finds the stages."""
    equality = np.equal(arguments["lbg"], arguments["ubg"]).tolist()
    quiet = {"print_time": False, "fatrop": {"print_level": 0}}
    return {"structure_detection": "auto", "equality": equality, **quiet}


def compiled_plugin(nlp: dict[str, Any], options: dict[str, Any], cap: float) -> ca.Function:
    """What `jit=True` gives, but with a limit on the compile time. Raises TimeoutError past it."""
    compiled = compile_functions(called_functions(nlp, options), ("-O1", *TUNING_FLAGS), cap)
    return ca.nlpsol("peer", "fatrop", nlp, options | {"cache": compiled})


def called_functions(nlp: dict[str, Any], options: dict[str, Any]) -> list[ca.Function]:
    """The model and the derivatives that the plugin makes for itself."""
    plain = ca.nlpsol("peer", "fatrop", nlp, options)
    return [plain.get_function(name) for name in _CALLED]


def compile_functions(
    functions: Sequence[ca.Function], flags: Sequence[str], cap: float
) -> dict[str, ca.Function]:
    """By name, as the plugin's option `cache` takes them. Raises TimeoutError past the cap."""
    if (compiler := find_compiler()) is None:
        raise RuntimeError("there is no C compiler")
    generator = ca.CodeGenerator("model.c")
    for function in functions:
        generator.add(function)
    with tempfile.TemporaryDirectory() as folder:
        source, library = (
            generator.generate(folder + os.sep),
            str(Path(folder) / f"model{LIBRARY_SUFFIX}"),
        )
        command = [*compiler, *flags, "-fPIC", "-shared", "-o", library, source, "-lm"]
        with subprocess.Popen(
            command, start_new_session=True, env=os.environ | {"TMPDIR": folder}
        ) as process:
            try:
                if process.wait(cap):
                    raise RuntimeError("the compiler failed")
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"did not compile within {cap:g} s") from None
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
        return {function.name(): ca.external(function.name(), library) for function in functions}
