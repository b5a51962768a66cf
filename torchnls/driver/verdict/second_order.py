"""The verdict on a fit by the full Hessian of its cost, where JᵀJ leaves a doubt."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...methods.progress import Engine, Progress
from ...methods.settings import Limits
from ...methods.status import DOUBTFUL, FALLBACK, LAST_DOUBT, RESUME, Reason, Status
from ...problem.problem import Problem
from ...runtime.host import positions
from .base import Judgement, Verdict, advanced, ask, copy_of, has_reason, part_of, put
from .rank import RankProbe

_MOST_NEWTON_STEPS = 50
_PROGRESS = 1e-4  # of the cost. If all of those gain less, it has stopped falling
_GROWN = 1.02  # and an unknown that they have made this much larger recedes
_SHRUNK = 1e-4  # of its start: an unknown has gone to zero
# Of the first-order verdict, to which the Hessian has nothing to add.
_CONCLUSIVE = Reason.PLATEAU, Reason.RECEDES, Reason.ROUNDING, Reason.EXACT_FIT, Reason.UNUSED


class Means(NamedTuple):
    """What a `SecondOrderVerdict` works with."""

    newton: Callable[[int], Engine | None]  # for so many iterations, on the cost. None if there is no Hessian to be had
    rank: RankProbe
    first_order: Verdict
    minimum: Verdict
    kinks: Verdict | None  # alone, for a cost without a Hessian


def _in_doubt(progress: Progress, *reasons: Reason) -> Tensor:
    return positions((progress.status == DOUBTFUL) & has_reason(progress, *reasons))


def _blame(progress: Progress, which: Tensor, unknown: Tensor) -> None:
    progress.status[which], progress.ending[which, 0] = Status.STALLED, Reason.RECEDES
    progress.ending[which, 1] = unknown.to(progress.ending)


class SecondOrderVerdict(Verdict):
    """Newton's method finishes a fit whose J has lost rank, and leaves a saddle. It is compiled if the fit was.

    What it cannot settle goes to the verdicts that evaluate around x. In the methods, `now` has the problems `rows`,
    and is changed in place.
    """

    def __init__(self, means: Means, problem: Problem, limits: Limits) -> None:
        super().__init__(None)
        self._means, self._problem, self._x0, self._max_iter = means, problem, problem.x0.detach(), limits.max_iter

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        now = copy_of(ends)
        self._set_plateaus_aside(now, rows)
        self._accept_freedoms(now, rows)
        curved = _in_doubt(now, Reason.STATIONARY, Reason.RANK, Reason.UNCERTAIN, Reason.NO_DESCENT, Reason.SLOW)
        has_hessian = bool(len(curved)) and self._finish(now, curved, rows)
        now.status[_in_doubt(now, Reason.SLOW)] = RESUME
        curved = curved[now.status[curved] == DOUBTFUL]
        ask(self._means.first_order, now, positions(now.status == DOUBTFUL), rows)
        # That verdict sees plateaus and rounding, but of the curvature only one direction.
        curved = curved[~has_reason(now, *_CONCLUSIVE)[curved]]
        if has_hessian and len(curved):
            self._judge_as_a_minimum(now, curved, rows)
        elif self._means.kinks:
            ask(self._means.kinks, now, curved, rows)
        now.status.masked_fill_(now.status == RESUME, FALLBACK)
        return Judgement.between(ends, now)

    def _set_plateaus_aside(self, now: Progress, rows: Tensor) -> None:
        """There Newton's steps mean nothing. But they are quickest for an unknown without influence at zero."""
        shrunk = (now.x.abs() < _SHRUNK * self._x0[rows].abs()).any(1)
        now.status.masked_fill_(shrunk & has_reason(now, Reason.NO_DESCENT), DOUBTFUL)
        which, endings = positions(now.status == LAST_DOUBT), now.ending.clone()
        ask(self._means.first_order, now, which, rows)
        which = which[~has_reason(now, *_CONCLUSIVE)[which]]
        now.status[which], now.ending[which] = DOUBTFUL, endings[which]

    def _accept_freedoms(self, now: Progress, rows: Tensor) -> None:
        """Where J has no full rank anywhere, a stationary point needs only a look at the curvature."""
        if len(which := _in_doubt(now, Reason.STATIONARY, Reason.IMPRECISE)):
            lost = ~self._means.rank.is_always_deficient(part_of(now, which), rows[which])
            now.ending[which[lost], 0] = Reason.UNCERTAIN
        if len(which := _in_doubt(now, Reason.STATIONARY)) and (seen := self._by_newton(now, which, rows, 0)):
            now.status[which[~has_reason(seen, Reason.SADDLE)]] = Status.CONVERGED

    def _by_newton(self, now: Progress, which: Tensor, rows: Tensor, steps: int) -> Progress | None:
        if (engine := self._means.newton(steps)) is None:
            return None
        own = rows[which]

        def run(whole: Progress) -> None:
            engine.start(whole, own, fallback=False).advance(None)

        return advanced(run, part_of(now, which), own, len(self._x0), steps, self._max_iter)

    def _finish(self, now: Progress, which: Tensor, rows: Tensor) -> bool:
        """Keep Newton's answer if that is a strict minimum. If it is merely better, the fit goes on from there.

        Returns whether there is a Hessian.
        """
        if (found := self._by_newton(now, which, rows, _MOST_NEWTON_STEPS)) is None:
            return False
        solved, spent = found.status == Status.CONVERGED, found.iterations >= self._max_iter
        better = ~solved & (found.cost < (1 - _PROGRESS) * now.cost[which])
        moving = ((found.status == Status.MAX_ITER) & ~spent) | has_reason(found, Reason.RECEDES)
        found.status[better] = torch.where(spent, Status.MAX_ITER, RESUME)[better]
        start, before, after = (
            self._problem.chart.tangent_coordinates(x).abs() for x in (self._x0[rows[which]], now.x[which], found.x)
        )
        growth, unknown = (after / torch.maximum(start, before)).nan_to_num(0.0, 0.0).max(1)
        recedes = moving & ~(solved | better) & (growth > _GROWN)
        _blame(found, recedes, unknown[recedes])
        put(now, which, found, positions(solved | better | recedes))
        return True

    def _judge_as_a_minimum(self, now: Progress, which: Tensor, rows: Tensor) -> None:
        first = part_of(now, which)
        now.status[which] = LAST_DOUBT
        ask(self._means.minimum, now, which, rows)
        # J has already shown that an unknown without effect is on no plateau, as where its data are all zero.
        put(now, which, first, positions((first.status == Status.CONVERGED) & has_reason(now, Reason.PLATEAU)[which]))
        level = (now.status == Status.CONVERGED) & has_reason(now, Reason.NOTHING_LOWER)
        level |= (now.status == Status.STALLED) & has_reason(now, Reason.NO_DESCENT)
        if len(which := which[level[which]]):
            recedes, unknown = self._means.rank.saturated(part_of(now, which), rows[which])
            _blame(now, which[recedes], unknown[recedes])
