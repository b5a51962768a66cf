"""The eager loop: evaluate, apply the rules, and set aside the problems that have ended or paused."""

from __future__ import annotations

import functools
import math

import torch
from torch import Tensor

from ..methods.progress import Progress
from ..methods.status import AGAIN, NEEDS_CARE, RUNNING
from ..problem.host import Lookout, foremost, on_host, positions
from ..problem.pace import Pace
from .work import Scheme, Work, joined, selected, stepped_where

_ELEMENTS_AT_ONCE = 2**21  # of the solver's state
_MOST_PROBLEMS = 2**16
_ELEMENTS_ON_A_DEVICE = 2**27


class EagerEngine:
    def __init__(self, scheme: Scheme, takes: int = RUNNING) -> None:
        """It `takes` the problems that have this status."""
        self.scheme, self.limits, self._takes = scheme, scheme.limits, takes

    def for_round(self, rough: Tensor, first: bool) -> EagerEngine:
        """Of the constraints' multipliers."""
        return EagerEngine(self.scheme.varied(rough, resumed=not first), RUNNING if first else AGAIN)

    def pace(self, progress: Progress, rounds: bool) -> Pace | None:
        if on_host(progress.x) or self.scheme.waits:
            return None
        return Pace(progress.iterations, self.scheme.has_ranks, for_steps=not rounds)

    def start(self, progress: Progress, rows: Tensor | None, careful: bool) -> EagerCohort:
        scheme = self.scheme
        if rows is None:
            rows = torch.arange(len(progress.x), device=progress.x.device)
        elements = min(_ELEMENTS_AT_ONCE, _MOST_PROBLEMS * scheme.state_size)
        size = max(1, (elements if on_host(rows) else _ELEMENTS_ON_A_DEVICE) // scheme.state_size)
        parts = [part for part in rows.split(size) if len(part)]
        if progress.pace is None:
            return EagerCohort([_Block(scheme, progress, part, careful) for part in parts])
        takes = NEEDS_CARE if careful else self._takes
        return EagerCohort([_PacedBlock(scheme, progress, part, careful, takes) for part in parts])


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


class _PacedBlock(_Block):
    """On a device. A problem that has ended or paused is stepped on until the host has heard, to no effect."""

    def __init__(self, scheme: Scheme, progress: Progress, rows: Tensor, careful: bool, takes: int) -> None:
        super().__init__(scheme, progress, rows, careful)
        self._running, self._most_running = progress.status[rows] == takes, Lookout(rows, len(rows))

    def _started(self) -> Work:
        work = super()._started()
        self._progress.record(work.rows, work.state, self._running)
        return work

    def _step_of(self, going: Tensor, work: Work) -> Work:
        """The others are evaluated where they stand. Their trial may be NaN, which a function need not survive."""
        state = work.state
        return self._step(work._replace(state=state._replace(trial=torch.where(going, state.trial, state.x))))

    def advance(self, until: int | Tensor | None) -> None:
        work, progress, pace = self._resumed(), self._progress, self._progress.pace
        if not (work and pace):
            return
        steps_left = until - pace.reached if isinstance(until, int) and not self._scheme.searches else math.inf
        any_going = Lookout(work.rows, True)
        while True:
            self._running = self._running & (progress.status[work.rows] == RUNNING)
            going = _due(self._running, work, until)
            pace.post(self._most_running, self._running.sum())
            pace.send(any_going, going.any(), wait=until is None and pace.has_wait_for_step())
            if not (count := self._most_running.latest[0]):
                return
            if count < len(going):  # an old count is never too small
                work, going, self._running = selected((work, going, self._running), foremost(self._running, count))
            if not (steps_left and any_going.latest[0]):
                self._paused = [] if until is None else [work]
                return
            step = functools.partial(self._step_of, going)
            work = step(work) if until is None else stepped_where(going, step, work)
            progress.record(work.rows, work.state, going)
            steps_left -= 1


def _due(running: Tensor, work: Work, until: int | Tensor | None) -> Tensor:
    """Of the `running` problems, those that take another step now."""
    if until is None:
        return running
    return running & (work.state.iterations < (until if isinstance(until, int) else until[work.rows]))
