"""Run an engine over a batch until every problem has a status."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor

from ..eager.engine import EagerEngine
from ..methods.progress import Engine, Progress, SubBatch
from ..methods.status import AGAIN, FALLBACK, RESUME, RUNNING, Status
from ..runtime.host import positions
from ..runtime.ranks import Ranks
from .callbacks import Callback, CallbackList, Iterate, Outcome
from .constraints import Multipliers
from .verdict.base import Verdict, part_of


def at_start(x0: Tensor) -> Progress:
    x = x0.clone(memory_format=torch.contiguous_format)
    shape = x.shape[:1]
    status, iterations = x.new_full(shape, RUNNING, dtype=torch.int64), x.new_zeros(shape, dtype=torch.int64)
    return Progress(x, x.new_empty(shape), status, iterations, x.new_zeros(*shape, 2))


class Presenter(Protocol):
    """Gives results the form that the user expects: a `Problem`, or a graph's `System`."""

    def unflatten(self, x: Tensor) -> Any: ...

    def present(self, values: Tensor) -> Tensor: ...


class Driver:
    """Runs the problems `rows`, or all. Some start again as a sub-batch, with a fallback or new multipliers.

    `in_float64(progress, rows)` takes over the problems that float32 has left without a status, if it can.
    """

    def __init__(
        self,
        engine: Engine,
        verdict: Verdict,
        presenter: Presenter,
        progress: Progress,
        rows: Tensor | None = None,
        multipliers: Multipliers | None = None,
        in_float64: Callable[[Progress, Tensor], SubBatch | None] | None = None,
    ) -> None:
        self._engine, self._verdict, self._presenter, self._multipliers = engine, verdict, presenter, multipliers
        self.progress, self._rows, self._in_float64 = progress, rows, in_float64
        self.sub_batches: list[SubBatch] = []
        if multipliers:
            multipliers.begin(self._all_rows() if rows is None else rows)

    def _for_round(self, first: bool) -> Engine:
        if self._multipliers is None:
            return self._engine
        assert isinstance(self._engine, EagerEngine)
        return self._engine.for_round(~self._multipliers.exact, first)

    def _all_rows(self) -> Tensor:
        return torch.arange(len(self.progress.x), device=self.progress.x.device)

    def advance(self, until: Any) -> None:
        self.sub_batches = self.sub_batches or [
            self._for_round(first=True).start(self.progress, self._rows, fallback=False)
        ]
        for sub_batch in self.sub_batches:
            sub_batch.advance(until)
        self.follow_up(until)

    def stepwise(self) -> Iterator[tuple[int, Tensor]]:
        """Advance one iteration at a time. After each, its number and the x from before it."""
        progress = self.progress
        for iteration in itertools.count(1):
            before = progress.x.clone()
            self.advance(iteration)
            if progress.iterations.max() < iteration:
                return
            yield iteration, before

    def follow_up(self, until: Any) -> None:
        """On the problems that a sub-batch has left without a final status."""
        if multipliers := self._multipliers:
            self._finish_rounds(multipliers, until)
        while int(self.progress.status.min()) < RUNNING:
            if self._in_float64 and (
                rest := self._in_float64(self.progress, positions(self.progress.status < RUNNING))
            ):
                self.sub_batches.append(rest)
                rest.advance(until)
                break
            if len(rows := positions(self.progress.status == RESUME)):
                self._hand_over(self._engine, rows, until, fallback=False)
                if multipliers:
                    multipliers.reopen(rows)
                    self._finish_rounds(multipliers, until)
            self._fall_back(until)
            self._verdict.settle(self.progress)
        self._verdict.reject_unobserved(self.progress, constrained=bool(multipliers))

    def _hand_over(self, engine: Engine, rows: Tensor, until: Any, fallback: bool) -> None:
        self.sub_batches.append(engine.start(self.progress, rows, fallback))
        self.sub_batches[-1].advance(until)

    def _fall_back(self, until: Any) -> bool:
        if len(rows := positions(self.progress.status == FALLBACK)):
            self._hand_over(self._engine, rows, until, fallback=True)
        return bool(len(rows))

    def _finish_rounds(self, multipliers: Multipliers, until: Any) -> None:
        while True:
            if len(rows := positions(multipliers.ended())):
                multipliers.update(rows)
                again = positions(self.progress.status == AGAIN)
                self._hand_over(self._for_round(first=False), again, until, fallback=False)
            if not self._fall_back(until) and not len(rows):
                return

    def run(self, callback: Callback | None, ranks: Ranks | None = None) -> Progress:
        progress, status, callbacks = self.progress, self.progress.status, CallbackList(callback)
        if ranks.any(bool(callbacks.watching)) if ranks else callbacks.watching:
            self._watched(callbacks, ranks)
        else:
            self.advance(None)
        cost, present = self._cost(), self._presenter.present
        callbacks.end(lambda: Outcome(*map(present, (progress.iterations, status != Status.CONVERGED, cost))))
        return progress._replace(cost=cost, statistics=None)

    def _watched(self, callbacks: CallbackList, ranks: Ranks | None) -> None:
        self.progress = progress = self.progress._replace(statistics={})
        for iteration, before in self.stepwise():
            asked = callbacks.asks_to_stop(self._iterate(iteration, before))
            if ranks.any(asked) if ranks else asked:
                progress.status.masked_fill_(progress.status == RUNNING, Status.STOPPED)
                return

    def _cost(self) -> Tensor:
        return (
            self.progress.cost
            if self._multipliers is None
            else self._multipliers.costs(self.progress.x, self._all_rows())
        )

    def _iterate(self, iteration: int, before: Tensor) -> Iterate:
        problem, progress = self._presenter, self.progress
        return Iterate(
            iteration=iteration,
            x=problem.unflatten(problem.present(progress.x.clone())),
            cost=problem.present(self._cost().clone()),
            running=problem.present(progress.status == RUNNING),
            converged=problem.present(progress.status == Status.CONVERGED),
            step_size=problem.present((progress.x - before).norm(dim=1)),
            **{name: problem.present(values.clone()) for name, values in (progress.statistics or {}).items()},
        )


class Continued(SubBatch):
    """The problems `rows` of `progress`, which go on as a batch of their own, from the status that they have."""

    def __init__(
        self, progress: Progress, rows: Tensor, dtype: torch.dtype, driver: Callable[[Progress], Driver]
    ) -> None:
        parts = part_of(progress, rows).results
        x, cost, status, iterations, ending = (part.to(dtype) if part.is_floating_point() else part for part in parts)
        self._outer, self._rows = progress, rows
        self._driver = driver(
            Progress(x, cost, status, iterations, ending, None if progress.statistics is None else {})
        )

    def advance(self, until: int | None) -> None:
        driver, outer, rows = self._driver, self._outer, self._rows
        for sub_batch in driver.sub_batches:
            sub_batch.advance(until)
        driver.follow_up(until)
        for target, values in zip(outer.results, driver.progress.results, strict=True):
            target[rows] = values.to(target)
        for name, values in (driver.progress.statistics or {}).items():
            assert outer.statistics is not None
            target = outer.statistics.setdefault(name, torch.full_like(outer.cost, torch.nan))
            target[rows] = torch.where(values.isnan(), target[rows], values.to(target))
