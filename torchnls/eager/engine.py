"""The eager loop: evaluate, apply the rules, and set aside the problems that have ended or paused."""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.progress import Progress
from ..methods.status import RUNNING
from ..runtime.host import on_host, positions
from .work import Scheme, Work, joined, selected

_ELEMENTS_AT_ONCE = 2**21  # of the solver's state
_MOST_PROBLEMS = 2**16
_ELEMENTS_ON_A_DEVICE = 2**27


class EagerEngine:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.limits = scheme, scheme.limits

    def for_round(self, rough: Tensor, first: bool) -> EagerEngine:
        """Of the constraints' multipliers."""
        return EagerEngine(self.scheme.varied(rough, resumed=not first))

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> EagerCohort:
        scheme = self.scheme
        if rows is None:
            rows = torch.arange(len(progress.x), device=progress.x.device)
        elements = min(_ELEMENTS_AT_ONCE, _MOST_PROBLEMS * scheme.state_size)
        size = max(1, (elements if on_host(rows) else _ELEMENTS_ON_A_DEVICE) // scheme.state_size)
        return EagerCohort([_Block(scheme, progress, part, careful) for part in rows.split(size) if len(part)])


class EagerCohort:
    def __init__(self, blocks: list[_Block]) -> None:
        self._blocks = blocks

    def advance(self, until: int | Tensor | None) -> None:
        """`until` may also hold a number for each problem of the batch."""
        for block in self._blocks:
            block.advance(until)

    def reconnect(self) -> None:
        """Derive the next trial of each paused problem from `progress.x` again, so that autograd sees it."""
        for block in self._blocks:
            block.reconnect()


class _Block:
    """As many problems as share one set of tensors."""

    def __init__(self, scheme: Scheme, progress: Progress, rows: Tensor, careful: bool) -> None:
        self._scheme, self._progress, self._rows, self._careful = scheme, progress, rows, careful
        self._paused: list[Work] | None = None  # until it has started

    def _step(self, work: Work) -> Work:
        return self._scheme.step(work, self._careful, again=False)

    def _started(self) -> Work:
        x, iterations = self._progress.x[self._rows], self._progress.iterations[self._rows]
        return self._step(self._scheme.begin(x.T.contiguous(), iterations.to(x.dtype), self._rows, self._careful))

    def _resumed(self) -> Work | None:
        work, self._paused = self._started() if self._paused is None else joined(self._paused), []
        return work

    def advance(self, until: int | Tensor | None) -> None:
        work = self._resumed()
        while work := work and self._sift(work, until):
            work = self._step(work)

    def reconnect(self) -> None:
        if work := joined(self._paused or []):
            work = work._replace(state=work.state._replace(x=self._progress.x[work.rows].T), matrix=())
            self._paused = [self._scheme.step(work, self._careful, again=True)]

    def _sift(self, work: Work, until: int | Tensor | None) -> Work | None:
        """Report the problems that go no further now, and return the others."""
        running = work.state.status == RUNNING
        going = _due(running, work, until)
        keep = positions(going)
        if len(keep) == len(going):
            return work
        self._progress.record(work.rows, work.state)
        if until is not None and len(waiting := positions(running & ~going)):
            self._paused = [*(self._paused or []), work if len(waiting) == len(going) else selected(work, waiting)]
        return selected(work, keep) if len(keep) else None


def _due(running: Tensor, work: Work, until: int | Tensor | None) -> Tensor:
    """Of the `running` problems, those that take another step now."""
    if until is None:
        return running
    return running & (work.state.iterations < (until if isinstance(until, int) else until[work.rows]))
