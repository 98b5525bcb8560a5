"""Keeps the NLPs that a script solves, and reads them back as problems."""

from __future__ import annotations

import itertools
import re
import sys
import threading
from pathlib import Path

import casadi as ca
import numpy as np

from pyfatrop_mu._arrays import Reals
from pyfatrop_mu._files.nlp_file import ARGUMENTS, SUFFIX, StoredNlp, read_nlp, write_nlp
from pyfatrop_mu._modelling.nlp import Nlp
from pyfatrop_mu._plugin.host import HostedSolver, Watcher
from pyfatrop_mu._solver.engine import Run


def arguments_of(run: Run, guess: Reals, rows: int) -> dict[str, Reals]:
    """As the solver was called."""
    (lbg, ubg), (lbx, ubx) = np.split(run.bounds, [rows], axis=1)
    bounds = {"lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
    multipliers = {"lam_x0": guess[1, rows:], "lam_g0": guess[1, :rows]}
    return {"x0": guess[0, rows:], "p": run.parameters, **bounds, **multipliers}


class Saver:
    """A file for each solver's first call, and one for its first later call that fails."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        taken = [re.match(r"\d+(?=-)", path.name) for path in folder.glob(f"*{SUFFIX}")]
        self._numbers = itertools.count(max((int(own[0]) for own in taken if own), default=0) + 1)
        self._folder, self._lock, self.saved = folder, threading.Lock(), 0

    def watch(self, solver: HostedSolver) -> Watcher:
        wanted = {"first", "failed"}

        def after_solve(run: Run, guess: Reals, seconds: float) -> None:
            with self._lock:
                if due := wanted & ({"first"} if run.result.success else {"first", "failed"}):
                    wanted.difference_update(due)
                    self._save(solver, run, guess, "-failed" if "failed" in due else "")

        return after_solve

    def _save(self, solver: HostedSolver, run: Run, guess: Reals, mark: str) -> None:
        """The script goes on, whatever happens here."""
        engine = solver.engine
        arguments = arguments_of(run, guess, engine.description.rows)
        try:
            stored = StoredNlp(
                solver.oracle.serialize(), ca.__version__, engine.options.maximises, arguments
            )
            ca.Function.deserialize(stored.function)  # a Callback fails only here
            write_nlp(stored, self._claim(f"{solver.name[:100]}{mark}"))
            self.saved += 1
        except (RuntimeError, ValueError, OSError) as error:
            why = (
                "CasADi cannot serialise it, as when it has a Callback"
                if isinstance(error, RuntimeError)
                else error
            )
            print(f"warning: the NLP of {solver.name!r} was not saved: {why}", file=sys.stderr)

    def _claim(self, name: str) -> Path:
        """Another run may be writing to the same folder."""
        while True:
            path = self._folder / f"{next(self._numbers):03d}-{name}{SUFFIX}"
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                continue
            return path


def load_nlp(path: str) -> Nlp:
    stored = read_nlp(path)
    try:
        function = ca.Function.deserialize(stored.function)
    except RuntimeError as error:
        raise ValueError(
            f"CasADi {ca.__version__} cannot read the function in {path!r}, which CasADi "
            f"{stored.casadi_version} wrote; use that version or a later one. {error}"
        ) from error
    arguments = {name: stored.arguments[name] for name in ARGUMENTS}
    if not stored.maximises:
        return Nlp(function, **arguments)
    x, p = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    f, g = function(x, p)
    return Nlp({"x": x, "p": p, "f": -f, "g": g}, **arguments)
