"""Find the problems that cohorts have left without a final status."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .problem.host import foremost, positions
from .problem.pace import Pace

Need = Callable[[], Tensor]  # for each problem of the batch, whether it has this need now


class Backlog:
    """Meeting one of the `needs` may leave a problem with another, but gives none to a problem that had none."""

    def __init__(self, needs: list[Need], pace: Pace | None, batch: int, has_wait: bool) -> None:
        """`has_wait` says that the cohorts have left it one, whatever the `pace`."""
        self._needs, self._pace, self._has_wait = needs, pace, has_wait
        self._counts: list[int] | None = None  # of each need, while nothing has changed
        self._most = batch

    def rows(self, need: Need) -> Tensor | None:
        """The problems that have it, for the caller to see to. If no wait is left, there may be others among them."""
        if self._pace is None:
            return rows if len(rows := positions(need())) else None
        if self._counts is None and self._most and (self._has_wait or self._pace.has_wait()):
            self._counts = self._pace.fetch(*(each().sum() for each in self._needs))
            self._most, self._has_wait = sum(self._counts), False
        if not (count := self._most if self._counts is None else self._counts[self._needs.index(need)]):
            return None
        self._counts = None
        return foremost(need(), count)
