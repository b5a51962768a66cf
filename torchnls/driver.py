"""Run an engine over a batch until every problem has a status."""

from __future__ import annotations

import itertools
from typing import Any

import torch
from torch import Tensor

from .callbacks import Callback, Iterate
from .eager.constraints import Multipliers
from .eager.engine import EagerEngine
from .eager.evaluator import Evaluator
from .eager.plateau import on_plateau
from .methods.progress import Engine, Progress
from .methods.status import AGAIN, MAYBE_FLAT, NEEDS_QR, RUNNING, Status


def at_start(x0: Tensor) -> Progress:
    x = x0.clone(memory_format=torch.contiguous_format)
    iterations = x.new_zeros(len(x), dtype=torch.int64)
    return Progress(x, x.new_empty(len(x)), torch.full_like(iterations, RUNNING), iterations)


class Driver:
    """Passes the problems `rows`, or all, from cohort to cohort: to QR, or to the next multipliers."""

    def __init__(
        self, engine: Engine, evaluator: Evaluator, progress: Progress, rows: Tensor | None = None
    ) -> None:
        self._engine, self._evaluator, self.progress = engine, evaluator, progress
        self._multipliers = None
        if evaluator.problem.objective.formula.constraints:
            self._multipliers = Multipliers(evaluator, progress, engine.limits.xtol)
            self._multipliers.begin(self._all_rows() if rows is None else rows)
            self._in_round = progress.status == RUNNING
        self.cohorts = [self._for_round(first=True, exact=False).start(progress, rows, orthogonal=False)]

    def _for_round(self, first: bool, exact: bool) -> Engine:
        if self._multipliers is None:
            return self._engine
        assert isinstance(self._engine, EagerEngine)
        return self._engine.varied(rough=not exact, resumed=not first)

    def _all_rows(self) -> Tensor:
        return torch.arange(len(self.progress.x), device=self.progress.x.device)

    def advance(self, until: Any) -> None:
        for cohort in self.cohorts:
            cohort.advance(until)
        while True:
            self._hand_over(self._engine, self.progress.status == NEEDS_QR, until, orthogonal=True)
            if self._multipliers is None or not self._end_rounds(self._multipliers):
                return
            again = self.progress.status == AGAIN
            for exact in (False, True):
                self._hand_over(
                    self._for_round(False, exact), again & (self._multipliers.exact == exact), until
                )

    def _hand_over(self, engine: Engine, which: Tensor, until: Any, orthogonal: bool = False) -> None:
        if len(rows := _where(which)):
            self.cohorts.append(engine.start(self.progress, rows, orthogonal))
            self.cohorts[-1].advance(until)

    def _end_rounds(self, multipliers: Multipliers) -> bool:
        status = self.progress.status
        ended = (status == Status.CONVERGED) | (status == Status.STALLED) | (status == MAYBE_FLAT)
        if not len(rows := _where(ended & self._in_round)):
            return False
        multipliers.update(rows)
        self._in_round[rows] = status[rows] == AGAIN
        return True

    def run(self, callback: Callback | None) -> Progress:
        progress, status = self.progress, self.progress.status
        if callback is None:
            self.advance(None)
        else:
            for iteration in itertools.count(1):
                self.advance(iteration)
                if progress.iterations.max() < iteration:
                    break
                if _asks_to_stop(callback, self._iterate(iteration)):
                    status[status == RUNNING] = Status.STOPPED
                    break

        if len(rows := _where(status == MAYBE_FLAT)):
            flat = on_plateau(self._evaluator, progress.x[rows], rows)
            status[rows] = torch.where(flat, Status.STALLED, Status.CONVERGED)
        return progress._replace(cost=self._cost())

    def _cost(self) -> Tensor:
        """Without the rows that the constraints add."""
        if self._multipliers is None:
            return self.progress.cost
        rows, objective = self._all_rows(), self._evaluator.problem.objective
        chunks = self._evaluator.raw_chunks(self.progress.x, rows)
        return torch.cat([objective.cost(r, rows[part]) for part, r, _ in chunks])

    def _iterate(self, iteration: int) -> Iterate:
        problem, progress = self._evaluator.problem, self.progress
        return Iterate(
            iteration=iteration,
            x=problem.unflatten(problem.present(progress.x.clone())),
            cost=problem.present(self._cost().clone()),
            running=problem.present(progress.status == RUNNING),
        )


def _where(condition: Tensor) -> Tensor:
    return condition.nonzero()[:, 0]


def _asks_to_stop(callback: Callback, iterate: Iterate) -> bool:
    answer = callback(iterate)
    if isinstance(answer, Tensor) and answer.numel() != 1:
        raise ValueError(
            f"callback must return True to stop, or None; got a tensor of shape {tuple(answer.shape)}. "
            "Reduce it with .all() or .any()."
        )
    return bool(answer)
