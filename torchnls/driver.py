"""Run an engine over a batch until every problem has a status."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .callbacks import Audience, Callback, Iterate, Outcome
from .eager.constraints import Multipliers
from .eager.engine import EagerEngine
from .methods.progress import Cohort, Engine, Progress
from .methods.status import AGAIN, DOUBTFUL, LAST_DOUBT, NEEDS_CARE, RUNNING, Status
from .problem.environment import without_derivatives
from .problem.host import constant, positions


def at_start(x0: Tensor) -> Progress:
    x = x0.clone(memory_format=torch.contiguous_format)
    shape = x.shape[:1]
    return Progress(
        x, x.new_empty(shape), x.new_full(shape, RUNNING, dtype=torch.int64), x.new_zeros(shape, dtype=torch.int64)
    )


class Driver:
    """Passes the problems `rows`, or all, from cohort to cohort: to a careful one, or to new multipliers."""

    def __init__(self, engine: Engine, goal: Any, progress: Progress, rows: Tensor | None = None) -> None:
        """`goal` is a `Goal`. Without constraints it needs only `judge`, and a `problem` that presents results."""
        self._engine, self._goal, self.progress = engine, goal, progress
        self._multipliers = None
        if goal.constrained:
            self._multipliers = Multipliers(goal.problem, goal.models, progress, engine.limits.xtol)
            self._multipliers.begin(self._all_rows() if rows is None else rows)
            self._in_round = progress.status == RUNNING
        self._rows = rows
        self.cohorts: list[Cohort] = []

    def _first_cohort(self) -> Cohort:
        return self._for_round(first=True, exact=False).start(self.progress, self._rows, careful=False)

    def _for_round(self, first: bool, exact: bool) -> Engine:
        if self._multipliers is None:
            return self._engine
        assert isinstance(self._engine, EagerEngine)
        return EagerEngine(self._engine.scheme.varied(rough=not exact, resumed=not first))

    def _all_rows(self) -> Tensor:
        return torch.arange(len(self.progress.x), device=self.progress.x.device)

    def advance(self, until: Any) -> None:
        self.cohorts = self.cohorts or [self._first_cohort()]
        for cohort in self.cohorts:
            cohort.advance(until)
        self.follow_up(until)

    def follow_up(self, until: Any) -> None:
        """On the problems that a cohort has left without a final status."""
        status = self.progress.status
        while True:
            if self._multipliers is not None:
                self._next_rounds(self._multipliers, until)
            elif int(status.min()) >= RUNNING:
                return
            if self._hand_over(self._engine, status == NEEDS_CARE, until, careful=True):
                continue
            if not len(rows := positions((status == DOUBTFUL) | (status == LAST_DOUBT))):
                return
            with without_derivatives():
                status[rows] = self._goal.judge(self.progress.x[rows].detach(), rows, status[rows] == LAST_DOUBT)

    def _hand_over(self, engine: Engine, which: Tensor, until: Any, careful: bool = False) -> bool:
        if len(rows := positions(which)):
            self.cohorts.append(engine.start(self.progress, rows, careful))
            self.cohorts[-1].advance(until)
        return bool(len(rows))

    def _next_rounds(self, multipliers: Multipliers, until: Any) -> None:
        status = self.progress.status
        ends = constant([Status.CONVERGED, Status.STALLED, DOUBTFUL, LAST_DOUBT], status)
        while len(rows := positions(torch.isin(status, ends) & self._in_round)):
            multipliers.update(rows)
            again = status == AGAIN
            self._in_round[rows] = again[rows]
            for exact in (False, True):
                self._hand_over(self._for_round(False, exact), again & (multipliers.exact == exact), until)

    def run(self, callback: Callback | None, on_any_rank: Callable[[bool], bool] = bool) -> Progress:
        progress, status, audience = self.progress, self.progress.status, Audience(callback)
        if on_any_rank(bool(audience.watching)):
            self._watched(audience, on_any_rank)
        else:
            self.advance(None)
        cost, present = self._cost(), self._goal.problem.present
        audience.end(lambda: Outcome(*map(present, (progress.iterations, status != Status.CONVERGED, cost))))
        return Progress(progress.x, cost, status, progress.iterations)

    def _watched(self, audience: Audience, on_any_rank: Callable[[bool], bool]) -> None:
        self.progress = progress = self.progress._replace(readings={})
        for iteration in itertools.count(1):
            before = progress.x.clone()
            self.advance(iteration)
            if progress.iterations.max() < iteration:
                return
            if on_any_rank(audience.asks_to_stop(self._iterate(iteration, before))):
                progress.status[progress.status == RUNNING] = Status.STOPPED
                return

    def _cost(self) -> Tensor:
        return self.progress.cost if self._multipliers is None else self._goal.costs(self.progress.x, self._all_rows())

    def _iterate(self, iteration: int, before: Tensor) -> Iterate:
        problem, progress = self._goal.problem, self.progress
        return Iterate(
            iteration=iteration,
            x=problem.unflatten(problem.present(progress.x.clone())),
            cost=problem.present(self._cost().clone()),
            running=problem.present(progress.status == RUNNING),
            converged=problem.present(progress.status == Status.CONVERGED),
            step_size=problem.present((progress.x - before).norm(dim=1)),
            **{name: problem.present(values.clone()) for name, values in (progress.readings or {}).items()},
        )
