"""Differentiate the iterations themselves, by running the eager engine again under autograd."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..derivatives.strong_zeros import watch, with_strong_zeros
from ..driver.driver import Driver, at_start
from ..driver.goal import Goal
from ..eager.engine import EagerSubBatch
from ..eager.second_derivative import second_derivative_fault
from ..methods.progress import Progress
from ..methods.settings import check_count
from ..methods.status import Status
from ..runtime import thresholds
from ..runtime.environment import without_derivatives
from ..runtime.wrappers import change_of
from . import stationarity
from .implicit import without_second_derivatives


@dataclass(frozen=True)
class Truncated:
    """`backward=Truncated(steps)`: differentiate each problem's last steps, in memory for only those.

    The earlier steps count as a constant shift, so the gradient still reaches `x0`.

    Args:
        steps: How many accepted steps to differentiate. Those that move x only by rounding do not count.
    """

    steps: int

    def __post_init__(self) -> None:
        check_count("steps", 0 if self.steps is None else self.steps)


def attach(goal: Goal, solved: Progress, x: Tensor, cost: Tensor, steps: int | None) -> tuple[Tensor, Tensor]:
    """Add the derivatives of the last `steps` steps that led to `solved`, or of all, to `x` and `cost`."""
    rows = (solved.status != Status.NON_FINITE).nonzero()[:, 0]
    arrivals = goal.problem.arrivals
    if fault := second_derivative_fault(goal.evaluator, solved.x, rows):
        tied = goal.costs(solved.x[rows] + change_of(goal.problem.x0[rows]), rows)
        change = without_second_derivatives(tied, x.shape[1], fault, goal.problem.scalar)
    else:
        # Trials that were rejected, and branches that the rules did not take, are full of NaN.
        replayed = with_strong_zeros(_Unrolled(goal, solved).run, arrivals)(rows, steps)
        # The replay leaves out Newton's method and restarts. Where those have found the answer, its
        # derivative is the implicit one, to which that of a converging iteration tends.
        if (missed := _is_elsewhere(goal, solved, replayed.detach(), rows)).any():
            status = torch.full_like(solved.status, Status.NON_FINITE).index_fill(0, rows[missed], Status.CONVERGED)
            x, cost = stationarity.attach(goal, solved.x, status, x, cost, exact=True)
            rows, replayed = rows[~missed], replayed[~missed]
            if not len(rows):
                return x, cost
        change = watch(change_of(replayed), arrivals)
    cost_change = change_of(goal.costs(solved.x[rows] + change, rows))
    return x.index_add(0, rows, change), cost.index_add(0, rows, cost_change)


def _is_elsewhere(goal: Goal, solved: Progress, replayed: Tensor, rows: Tensor) -> Tensor:
    """For each of `rows`, whether the solve has converged to a lower cost than its replay."""
    converged = solved.status[rows] == Status.CONVERGED
    if goal.kind != "least_squares" or goal.problem.equality:
        return torch.zeros_like(converged)
    with without_derivatives():
        x, tolerance = solved.x[rows], thresholds.NEAR_MINIMUM(torch.finfo(replayed.dtype).eps)
        apart = (replayed - x).abs().amax(1) > tolerance * torch.maximum(x.abs(), replayed.abs()).amax(1)
        return converged & apart & (goal.costs(replayed, rows) > (1 + tolerance) * goal.costs(x, rows))


class _Unrolled:
    def __init__(self, goal: Goal, solved: Progress) -> None:
        evaluator = copy.copy(goal.evaluator)
        evaluator.problem = evaluator.problem.with_own_multipliers()
        self._goal, self._x0 = replace(goal, evaluator=evaluator, finishes=False), evaluator.problem.x0
        self._engine = self._goal.eager_engine(differentiable=True)
        self._iterations = solved.iterations
        # A callback stops all that are still running, at the last iteration.
        self._end = int(solved.iterations.max()) if (solved.status == Status.STOPPED).any() else None

    def _driver(self, x0: Tensor, rows: Tensor) -> Driver:
        return self._goal.driver(self._engine, at_start(x0), rows)

    def run(self, rows: Tensor, steps: int | None) -> Tensor:
        pause = torch.full_like(self._iterations, -1)
        if steps is not None and len(long := rows[self._iterations[rows] > steps]):
            with without_derivatives():
                pause = self._before_last(steps, long)
        x = self._x0.detach()
        parts: list[tuple[Tensor, Callable[[Tensor], Driver]]] = [
            (rows[pause[rows] < 0], lambda own: self._driver(self._x0, own)),
            (rows[pause[rows] >= 0], lambda own: self._resumed(own, pause)),
        ]
        for own, prepare in parts:
            if len(own):
                driver = prepare(own)
                driver.advance(self._end)
                x = x.index_copy(0, own, driver.progress.x[own])
        return x[rows]

    def _before_last(self, steps: int, rows: Tensor) -> Tensor:
        """For each problem, the iteration before its last `steps` steps; −1 if it took no more than that."""
        driver = self._driver(self._x0, rows)
        x = driver.progress.x
        recent = rows.new_zeros(len(x), steps + 1)  # the iterations that moved x, the latest last
        for iteration, before in itertools.islice(driver.stepwise(), self._end):
            moved = (x - before).abs() > 100 * torch.finfo(x.dtype).eps * x.abs()
            shifted = torch.nn.functional.pad(recent[:, 1:], (0, 1), value=iteration)
            recent = torch.where(moved.any(1, keepdim=True), shifted, recent)
        return torch.where(recent[:, 0] > 0, recent[:, 1] - 1, -1)

    def _resumed(self, rows: Tensor, pause: Tensor) -> Driver:
        with without_derivatives():
            driver = self._driver(self._x0, rows)
            driver.advance(pause)
        driver.progress.x[rows] += change_of(self._x0[rows])
        sub_batches: list[Any] = driver.sub_batches
        for sub_batch in sub_batches:
            EagerSubBatch.reconnect(sub_batch)
        return driver
