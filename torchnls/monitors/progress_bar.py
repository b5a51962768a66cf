"""`ProgressBar`."""

from __future__ import annotations

import sys
import time
from typing import TextIO

from ..driver.callbacks import Iterate, Monitor, Outcome
from .summaries import fraction, is_first_rank, median

_WIDTH = 20
_SECONDS_BETWEEN = {True: 0.1, False: 5.0}  # on a terminal, and in a log


class ProgressBar(Monitor):
    """A callback that shows the fraction of problems that have ended, and the median cost. Only rank 0 does.

    Args:
        file: Default `sys.stderr`.
    """

    def __init__(self, file: TextIO | None = None) -> None:
        self._file, self._due, self._length = file, 0.0, 0

    def _begin(self) -> bool:
        return is_first_rank()

    def __call__(self, iterate: Iterate) -> None:
        if time.monotonic() >= self._due:
            self._show(
                1 - fraction(iterate.running), f"iteration {iterate.iteration}, cost {median(iterate.cost):.6g}", False
            )

    def _end(self, outcome: Outcome) -> None:
        if is_first_rank():
            failed = f"{int(outcome.failed.sum())} of {outcome.failed.numel()} failed"
            self._show(
                1.0, f"{int(outcome.iterations.max())} iterations, cost {median(outcome.cost):.6g}, {failed}", True
            )

    def _show(self, done: float, text: str, last: bool) -> None:
        file = self._file or sys.stderr
        line, terminal = f"[{'#' * int(_WIDTH * done):<{_WIDTH}}] {done:4.0%} {text}", file.isatty()
        file.write(f"\r{line:<{self._length}}" + "\n" * last if terminal else line + "\n")
        file.flush()
        self._due, self._length = time.monotonic() + _SECONDS_BETWEEN[terminal], 0 if last else len(line)
