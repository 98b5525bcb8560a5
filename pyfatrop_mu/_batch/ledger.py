"""Collects a batch's results, saves them and shows the progress."""

from __future__ import annotations

import sys
import threading
from typing import Any

from pyfatrop_mu._batch.cases import error_result
from pyfatrop_mu._batch.folder import Folder
from pyfatrop_mu._solver.result import Result


class Ledger:
    def __init__(self, count: int, folder: Folder | None, *, progress: bool) -> None:
        self._folder = folder
        self._results = {} if folder is None else folder.read()
        self._count = count
        self._failures = sum(not result.success for result in self._results.values())
        self._lock = threading.Lock()
        self._bar: Any = None
        if progress and sys.stderr is not None:
            from tqdm import tqdm

            self._bar = tqdm(total=count, initial=len(self._results), unit="case", file=sys.stderr)

    def missing(self) -> list[int]:
        return [index for index in range(self._count) if index not in self._results]

    def record(self, index: int, result: Result) -> None:
        """Safe in any thread. An error is not saved, so that a resumed batch tries it again."""
        if self._folder is not None and result.status != "error":
            self._folder.write(index, result)
        with self._lock:
            self._results[index] = result
            self._failures += not result.success

    def give_up(self, cause: BaseException) -> None:
        failure = error_result(cause, "the executor takes no more work: ")
        for index in self.missing():
            self.record(index, failure)

    def show_progress(self) -> None:
        if self._bar is not None:
            if self._failures:
                self._bar.set_postfix(failed=self._failures, refresh=False)
            self._bar.update(len(self._results) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self.show_progress()
            self._bar.close()

    def results(self) -> list[Result]:
        return [self._results[index] for index in range(self._count)]
