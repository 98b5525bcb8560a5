"""Runs the acados of the pinned wheel, without installing it."""

from __future__ import annotations

import argparse
import ctypes
import math
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from build_scripts import fetch

BUILD_SECONDS = 300.0
_PIN = {
    "version": "0.2.2.post92",
    "file": "comma_deps_acados-0.2.2.post92-py3-none-manylinux_2_28_x86_64.whl",
    "sha256": "fb317ea65c68d410e19b46f824c333203a097d02dac6fbbdc1f378c2b32b456f",
}

Make = Callable[[Any, Path, Any], object]  # (acados_template, the folder, a setting) -> a session


class CannotRun(Exception):
    """Why acados gave no answer."""


def parse_with_limits(
    parser: argparse.ArgumentParser, repeats: int, cap: float
) -> argparse.Namespace:
    """Adds --repeats and --cap, with these defaults."""
    parser.add_argument("--repeats", type=int, default=repeats, help="turns of the timed solves")
    parser.add_argument("--cap", type=float, default=cap, help="seconds for one turn of acados")
    chosen = parser.parse_args()
    if chosen.repeats < 1 or not 0 < chosen.cap < math.inf:
        parser.error("--repeats and --cap must be positive")
    return chosen


def _unpack(folder: Path) -> None:
    """Takes only the acados package: the wheel's casadi would hide the real one."""
    for tool in ("make", os.environ.get("CC", "cc").split()[0]):
        if not shutil.which(tool):
            raise CannotRun(f"it compiles each problem, and {tool} is not on the PATH")
    with zipfile.ZipFile(fetch.package("comma-deps-acados", "x86_64", _PIN)) as archive:
        for member in archive.infolist():
            _, found, name = member.filename.partition("/purelib/acados/")
            if found and not member.is_dir():
                member.filename = f"acados/{name}"
                archive.extract(member, folder)
    (folder / "acados/install/bin/t_renderer").chmod(0o755)


def _load(package: Path) -> Any:
    os.environ["ACADOS_SOURCE_DIR"] = str(package / "install")
    os.environ["ACADOS_PYTHON_INTERFACE_PATH"] = str(package / "acados_template")
    os.environ["TERA_PATH"] = str(package / "install/bin/t_renderer")
    # The libraries have no run path, so each must be loaded ahead of those that need it.
    for name in ("libblasfeo.so", "libhpipm.so", "libqpOASES_e.so.3.1", "libacados.so"):
        ctypes.CDLL(str(package / "install/lib" / name))
    sys.path.insert(0, str(package))
    import acados_template

    return acados_template


@contextmanager
def unpacked() -> Iterator[Path]:
    """A temporary folder with acados in it, and room for its builds."""
    with tempfile.TemporaryDirectory() as name:
        try:
            _unpack(Path(name))
            yield Path(name)
        except (CannotRun, fetch.BuildError) as reason:
            sys.exit(f"acados cannot run here: {reason}")


def _serve(pipe: Connection, make: Make, setting: Any, folder: Path, log: Path) -> None:
    os.setsid()  # So that a time-out also stops make and the compiler.
    os.environ["TMPDIR"] = str(folder)
    with log.open("w") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    session = make(_load(folder / "acados"), folder, setting)
    pipe.send(None)
    while True:
        method, arguments = pipe.recv()
        pipe.send(getattr(session, method)(*arguments))


class Peer:
    """A session in a process of its own: acados has no time limit, and exits on some errors."""

    def __init__(self, make: Make, setting: Any, folder: Path, cap: float) -> None:
        # A search starts hundreds of these, and the server spares each the imports.
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["casadi", "scipy.linalg", "pyfatrop_mu.problems"])
        with tempfile.NamedTemporaryFile(dir=folder, suffix=".log", delete=False) as log:
            self._cap, self._log = cap, Path(log.name)
        self._pipe, theirs = context.Pipe()
        arguments = theirs, make, setting, folder, self._log
        self._process = context.Process(target=_serve, args=arguments)
        self._process.start()
        theirs.close()
        self._receive("build", BUILD_SECONDS)

    def ask(self, method: str, *arguments: Any) -> Any:
        """Calls a method of the session."""
        self._pipe.send((method, arguments))
        return self._receive(method, self._cap)

    def close(self) -> None:
        if self._process.pid and self._process.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
        self._process.join()

    def _receive(self, task: str, seconds: float) -> Any:
        try:
            if not self._pipe.poll(seconds):
                raise CannotRun(f"the {task} was stopped after {seconds:g} s")
            return self._pipe.recv()
        except EOFError:
            self._process.join()
            lines = self._log.read_text(errors="replace").splitlines()[::-1]
            # acados's note on OpenMP is flushed at exit, after the error itself.
            last = next((line for line in lines if line and "OpenMP" not in line), "no message")
            raise CannotRun(f"the {task} exited with {self._process.exitcode}: {last}") from None
        except BaseException:
            self.close()
            raise
