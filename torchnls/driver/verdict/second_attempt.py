"""A fit that has stalled starts once more, with more cautious steps."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...methods.progress import Progress
from ...methods.settings import Limits
from ...methods.status import FALLBACK, Status
from ...runtime.host import positions
from .base import Judgement, Unobserved, Verdict, part_of, spread_out

_BETTER = 1e-4  # of the cost. Two attempts that run away along the same valley differ by less


class WithSecondAttempt(Verdict):
    """Plateaus and runaways are mostly reached by one long step. The attempt with the lower cost counts.

    `attempt(progress)` runs the problems that have the code FALLBACK to their end.
    """

    def __init__(
        self, unobserved: Unobserved, verdict: Verdict, attempt: Callable[[Progress], None], x0: Tensor, limits: Limits
    ) -> None:
        super().__init__(unobserved)
        self._verdict, self._attempt, self._x0, self._max_iter = verdict, attempt, x0, limits.max_iter

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        every = torch.arange(len(rows), device=rows.device)
        now = part_of(ends, every)
        self._verdict.judge(ends, rows).apply(now, every)
        if len(which := positions((now.status == Status.STALLED) & (now.iterations < self._max_iter) & (now.cost > 0))):
            own = rows[which]
            start = part_of(now, which)._replace(x=self._x0.detach()[own], status=torch.full_like(own, FALLBACK))
            self._attempt(whole := spread_out(start, own, len(self._x0)))
            second = part_of(whole, own)
            better = positions(second.cost < (1 - _BETTER) * now.cost[which])
            now.iterations[which] = second.iterations
            for target, values in zip(now.results, second.results, strict=True):
                target[which[better]] = values[better]
        return Judgement.between(ends, now)
