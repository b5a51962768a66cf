"""A fit that has stalled starts again from x0, with steps of another kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...eager.ops import moved_within_bounds
from ...methods.progress import Progress
from ...methods.settings import Limits
from ...methods.status import FALLBACK, Reason, Status
from ...problem.problem import Problem
from ...runtime.host import positions
from .base import Judgement, Verdict, advanced, ask, copy_of, has_reason, part_of, put

STEPS_OF_A_RESTART = 100
_BETTER = 1e-4  # of the cost. Two attempts that run away along the same valley differ by less


class WithRestarts(Verdict):
    """Plateaus and runaways are mostly reached by one unlucky step. The attempt with the lowest cost counts.

    Each of `restarts` runs the problems that have the code FALLBACK, for `STEPS_OF_A_RESTART` iterations.
    """

    def __init__(
        self,
        verdict: Verdict,
        restarts: Sequence[Callable[[Progress], None]],
        problem: Problem,
        limits: Limits,
    ) -> None:
        super().__init__(None)
        x0 = problem.x0.detach()
        self._verdict, self._restarts, self._problem, self._x0, self._max_iter = (
            verdict,
            restarts,
            problem,
            x0,
            limits.max_iter,
        )
        self._next = torch.zeros(len(x0), dtype=torch.int64, device=x0.device)  # each problem's next restart

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        now = copy_of(ends)
        ask(self._verdict, now, torch.arange(len(rows), device=rows.device), rows)
        if self._problem.bounds is not None:
            self._try_the_bound(now, rows)
        for number, restart in enumerate(self._restarts):
            due = (now.status == Status.STALLED) & (now.iterations < self._max_iter) & (now.cost > 0)
            if not len(which := positions(due & (self._next[rows] == number))):
                continue
            own, cost = rows[which], now.cost[which]
            start = part_of(now, which)._replace(x=self._x0[own], status=torch.full_like(own, FALLBACK))
            found = advanced(restart, start, own, len(self._x0), STEPS_OF_A_RESTART, self._max_iter)
            found.status[(found.status == Status.MAX_ITER) & (found.iterations < self._max_iter)] = FALLBACK
            # Two ways to the same end are enough.
            self._next[own] = torch.where((found.cost - cost).abs() <= _BETTER * cost, len(self._restarts), number + 1)
            now.iterations[which] = found.iterations
            put(now, which, found, positions(found.cost < (1 - _BETTER) * cost))
        return Judgement.between(ends, now)

    def _try_the_bound(self, now: Progress, rows: Tensor) -> None:
        """An unknown that recedes toward a bound has its minimum there, if the others can follow it."""
        receding = (now.status == Status.STALLED) & has_reason(now, Reason.RECEDES)
        if not len(which := positions(receding & (now.iterations < self._max_iter))):
            return
        at = self._problem.chart.tangent_coordinates(now.x[which])
        step = torch.zeros_like(at).scatter_(1, now.ending[which, 1:].long(), torch.inf).copysign(at)
        x = moved_within_bounds(self._problem, rows[which], now.x[which], step)[0]
        if not len(bounded := positions(x.isfinite().all(1))):
            return
        which = which[bounded]
        start = part_of(now, which)._replace(x=x[bounded], status=torch.full_like(which, FALLBACK))
        found = advanced(self._restarts[-1], start, rows[which], len(self._x0), STEPS_OF_A_RESTART, self._max_iter)
        now.iterations[which] = found.iterations
        put(
            now,
            which,
            found,
            positions((found.status == Status.CONVERGED) & (found.cost <= (1 + _BETTER) * now.cost[which])),
        )
