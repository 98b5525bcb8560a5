"""CasADi's own Fatrop plugin, set up as its users would."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from pyfatrop_mu._symbolic.compiler import find_compiler

_CALLED = ("nlp_f", "nlp_g", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")


def plugin_options(arguments: dict[str, Any]) -> dict[str, Any]:
    """Quiet defaults, with which the plugin finds the stages."""
    equality = np.equal(arguments["lbg"], arguments["ubg"]).tolist()
    quiet = {"print_time": False, "fatrop": {"print_level": 0}}
    return {"structure_detection": "auto", "equality": equality, **quiet}


def compiled_plugin(nlp: dict[str, Any], options: dict[str, Any], cap: float) -> ca.Function:
    """What `jit=True` gives, but with a limit on the compile time. Raises TimeoutError past it."""
    if (compiler := find_compiler()) is None:
        raise RuntimeError("there is no C compiler")
    plain = ca.nlpsol("peer", "fatrop", nlp, options)
    generator = ca.CodeGenerator("model.c")
    for name in _CALLED:
        generator.add(plain.get_function(name))
    with tempfile.TemporaryDirectory() as folder:
        source, library = generator.generate(folder + os.sep), str(Path(folder) / "model.so")
        command = [
            *compiler,
            "-O1",
            "-march=native",
            "-fPIC",
            "-shared",
            "-o",
            library,
            source,
            "-lm",
        ]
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
        compiled = {name: ca.external(name, library) for name in _CALLED}
    return ca.nlpsol("peer", "fatrop", nlp, options | {"cache": compiled})
