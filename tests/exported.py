"""Builds exports, and calls them through their C header."""

import ctypes as c
import os
import re
import shutil
import sys
from pathlib import Path

import commands
import numpy as np

STRICT = "-Wall -Wextra -Werror"
_TOOLS = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def run(*command, folder=None):
    return commands.run(*command, folder=folder, **_TOOLS)


def build(folder, *settings, flags=STRICT, into="build"):
    run("cmake", "-S", folder, "-B", folder / into, f"-DCMAKE_CXX_FLAGS={flags}", *settings)
    run("cmake", "--build", folder / into, "-j2")
    return folder / into


class Workshop:
    """Exports into one folder again and again, so that the solver's own source compiles once."""

    def __init__(self, root):
        self.folder, self._root, self._count = root / "mpc", root, 0

    def library(self, solver, **arguments):
        """Checks the self-test, and returns a copy, as a process loads each path only once."""
        solver.export(self.folder, name="mpc", **arguments)
        built = build(self.folder)
        assert run(built / "mpc_self_test").startswith("passed")
        self._count += 1
        return str(shutil.copy(built / "libmpc.so", self._root / f"lib{self._count}.so"))

    def load(self, solver, **arguments):
        library = self.library(solver, **arguments)
        return Exported(library, (self.folder / "include" / "mpc.h").read_text())


def _constants(header):
    code = re.sub(r"/\*.*?\*/", "", header, flags=re.DOTALL)
    found = {name: int(value) for name, value in re.findall(r"#define MPC_(\w+) (\d+)", code)}
    for body in re.findall(r"enum \{(.*?)\}", code, re.DOTALL):
        value = -1
        for name, given in re.findall(r"MPC_(\w+)(?: = (\d+))?", body):
            found[name] = value = int(given) if given else value + 1
    return found


class Exported:
    """`own.solve(0)` is mpc_solve(solver, 0), and `own.NAME_x` is MPC_NAME_x."""

    def __init__(self, path, header):
        self.library = c.CDLL(path)
        vars(self).update(_constants(header))
        self.library.mpc_init.restype = self.library.mpc_get_log.restype = c.c_void_p
        self.library.mpc_get_objective.restype = c.c_double
        self.library.mpc_status_name.restype = c.c_char_p
        # Neither aligned nor zeroed, and with a guard on each side.
        self._memory = np.full(self.MEMORY_SIZE + 128, 0xFF, np.uint8)
        self.solver = c.c_void_p(self.init(self.MEMORY_SIZE))

    def init(self, size):
        return self.library.mpc_init(c.c_void_p(self._memory.ctypes.data + 67), c.c_size_t(size))

    @property
    def kept_to_its_memory(self):
        return (np.r_[self._memory[:67], self._memory[67 + self.MEMORY_SIZE :]] == 0xFF).all()

    def __getattr__(self, name):
        function = getattr(self.library, f"mpc_{name}")

        def call(*arguments):
            arrays = [np.array(own, float) if isinstance(own, list) else own for own in arguments]
            return function(
                self.solver, *(own.ctypes if isinstance(own, np.ndarray) else own for own in arrays)
            )

        return call

    def read(self, name, how="get"):
        values = np.full(vars(self)[f"SIZE_{name}"], np.nan)
        assert getattr(self, how)(vars(self)[f"NAME_{name}"], values, len(values)) == 0
        return values

    def control(self, state):
        control = np.full(self.CONTROLS, np.nan)
        assert self.feedback(np.array(state, float), control) == 0
        return control
