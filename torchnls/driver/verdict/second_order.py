"""The verdict on a fit by the full Hessian of its cost, where JᵀJ leaves a doubt."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...eager.ops import moved_within_bounds, wiggle
from ...eager.surface import Surface
from ...methods.progress import Engine, Progress
from ...methods.settings import Limits
from ...methods.status import DOUBTFUL, FALLBACK, LAST_DOUBT, RESUME, Reason, Status
from ...problem.problem import Problem
from ...runtime.host import positions
from .base import Judgement, Unobserved, Verdict, advanced, part_of, put
from .quadratic import quadratic_at

_PROGRESS = 1e-4  # of the cost
_MOST_NEWTON_STEPS = 50
_GROWN = 1.02
_SHRUNK = 1e-4  # of the start


def _is_conclusive(reason: Tensor) -> Tensor:
    """Whether the Hessian has nothing to add."""
    return torch.isin(reason, reason.new_tensor([Reason.PLATEAU, Reason.RECEDES, Reason.ROUNDING, Reason.EXACT_FIT]))


class SecondOrderVerdict(Verdict):
    """Newton's method finishes a fit whose J has lost rank, and leaves a saddle. It is compiled if the fit was.

    What it cannot settle goes to the verdicts that evaluate around x: `first_order`, and then that on a `minimum`.
    `newton(max_iter)` is None if there is no Hessian to be had; the search for `kinks` needs none.
    `evaluate` runs the QR fallback for no iteration.
    """

    def __init__(
        self,
        unobserved: Unobserved,
        first_order: Verdict,
        minimum: Verdict,
        kinks: Verdict | None,
        newton: Callable[[float], Engine | None],
        evaluate: Callable[[Progress], None],
        surface: Callable[[], Surface],
        problem: Problem,
        limits: Limits,
    ) -> None:
        super().__init__(unobserved)
        self._first_order, self._minimum, self._newton = first_order, minimum, newton
        self._kinks, self._evaluate, self._problem, self._surface = kinks, evaluate, problem, surface
        self._x0, self._max_iter = problem.x0, limits.max_iter
        self._coordinates = lambda x: problem.chart.tangent_coordinates(x).abs()

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        now = part_of(ends, torch.arange(len(rows), device=rows.device))

        def in_doubt(*reasons: Reason) -> Tensor:
            found = torch.isin(now.ending[:, 0], now.ending.new_tensor(reasons))
            return positions(found & (now.status == DOUBTFUL))

        # An unknown that has gone to zero has no influence either, and Newton's method settles that soonest.
        shrunk = (now.x.abs() < _SHRUNK * self._x0.detach()[rows].abs()).any(1)
        now.status.masked_fill_(shrunk & (now.ending[:, 0] == int(Reason.NO_DESCENT)), DOUBTFUL)
        if len(which := positions(now.status == LAST_DOUBT)):  # on a plateau, Newton's steps mean nothing
            found = self._first_order.judge(part_of(now, which), rows[which])
            found.apply(now, which)
            curved = which[~_is_conclusive(found.reason)]
            now.status[curved], now.ending[curved] = DOUBTFUL, ends.ending[curved]
        has_hessian = True
        if len(which := in_doubt(Reason.STATIONARY)):
            now.ending[which[~self._always_lacks_rank(now, which, rows)], 0] = Reason.UNCERTAIN
        if len(which := in_doubt(Reason.STATIONARY)):
            seen = self._by_newton(now, which, rows, max_iter=0)
            has_hessian = seen is not None
            if seen is not None:
                now.status[which[seen.ending[:, 0] != int(Reason.SADDLE)]] = Status.CONVERGED
        curved = in_doubt(Reason.STATIONARY, Reason.RANK, Reason.UNCERTAIN, Reason.NO_DESCENT, Reason.SLOW)
        if len(curved) and has_hessian:
            has_hessian = self._finish(now, curved, rows)
        now.status[in_doubt(Reason.SLOW)] = RESUME
        if len(which := positions(now.status == DOUBTFUL)):
            self._first_order.judge(part_of(now, which), rows[which]).apply(now, which)
            # That verdict sees plateaus and rounding, but of the curvature only one direction.
            curved = curved[torch.isin(curved, which)]
            which = curved[~_is_conclusive(now.ending[curved, 0])]
            if has_hessian and len(which):
                self._by_hessian(now, which, rows)
            elif self._kinks and len(which):
                self._kinks.judge(part_of(now, which), rows[which]).apply(now, which)
        now.status.masked_fill_(now.status == RESUME, FALLBACK)
        return Judgement.between(ends, now)

    def _always_lacks_rank(self, now: Progress, which: Tensor, rows: Tensor) -> Tensor:
        """Going by a point near the start that has no symmetry."""
        own = rows[which]
        x = self._x0.detach()[own]
        x = moved_within_bounds(self._problem, own, x, 0.1 * wiggle(self._coordinates(x)))[0]
        return self._lacks_rank(part_of(now, which)._replace(x=x), own)

    def _lacks_rank(self, at: Progress, rows: Tensor) -> Tensor:
        at = at._replace(status=torch.full_like(rows, FALLBACK))
        return advanced(self._evaluate, at, rows, len(self._x0), 0, self._max_iter).ending[:, 0] == int(Reason.RANK)

    def _reject_saturated(self, now: Progress, which: Tensor, rows: Tensor) -> None:
        """A runaway down to the cost's rounding looks like a level valley. But J regains its rank on the way back."""
        ends, own = part_of(now, which), rows[which]
        at, start = self._problem.chart.tangent_coordinates(ends.x), self._coordinates(self._x0.detach()[own])
        flattest = quadratic_at(self._surface(), ends.x, own).lowest[:, 0]
        unknown = torch.where(at.abs() > 2 * start, flattest / at, 0.0).abs().argmax(1, keepdim=True)
        step = torch.zeros_like(at).scatter_(1, unknown, -0.9) * at
        back = ends._replace(x=moved_within_bounds(self._problem, own, ends.x, step)[0])
        grown = (at.abs() > 2 * start).gather(1, unknown)[:, 0]
        recedes = grown & self._lacks_rank(ends, own) & ~self._lacks_rank(back, own)
        now.status[which[recedes]] = Status.STALLED
        now.ending[which[recedes]] = torch.cat([torch.full_like(unknown, Reason.RECEDES), unknown], 1)[recedes].to(
            now.ending
        )

    def _by_hessian(self, now: Progress, which: Tensor, rows: Tensor) -> None:
        first = part_of(now, which)
        self._minimum.judge(first._replace(status=torch.full_like(which, LAST_DOUBT)), rows[which]).apply(now, which)
        # J has already shown that an unknown without effect is on no plateau, as where its data are all zero.
        unused = (first.status == Status.CONVERGED) & (now.ending[which, 0] == int(Reason.PLATEAU))
        now.status[which[unused]], now.ending[which[unused]] = Status.CONVERGED, first.ending[unused]
        level = (now.status[which] == Status.CONVERGED) & (now.ending[which, 0] == int(Reason.NOTHING_LOWER))
        if len(which := which[level]):
            self._reject_saturated(now, which, rows)

    def _by_newton(self, now: Progress, which: Tensor, rows: Tensor, max_iter: int) -> Progress | None:
        if (engine := self._newton(max_iter)) is None:
            return None
        start, own = part_of(now, which), rows[which]
        return advanced(
            lambda whole: engine.start(whole, own, False).advance(None),
            start,
            own,
            len(self._x0),
            max_iter,
            self._max_iter,
        )

    def _finish(self, now: Progress, which: Tensor, rows: Tensor) -> bool:
        """Keep Newton's answer if that is a strict minimum. If it is merely better, the fit goes on from there."""
        if (found := self._by_newton(now, which, rows, _MOST_NEWTON_STEPS)) is None:
            return False
        solved, spent = found.status == Status.CONVERGED, found.iterations >= self._max_iter
        better = found.cost < (1 - _PROGRESS) * now.cost[which]
        found.status[better & ~solved] = torch.where(spent, Status.MAX_ITER, RESUME)[better & ~solved]
        # All those steps have only made an unknown grow.
        size = torch.maximum(self._coordinates(now.x[which]), self._coordinates(self._x0.detach()[rows[which]]))
        growth, unknown = (self._coordinates(found.x) / size).nan_to_num(0.0, 0.0).max(1)
        moving = (found.status == Status.MAX_ITER) & ~spent | (found.ending[:, 0] == int(Reason.RECEDES))
        recedes = moving & ~(solved | better) & (growth > _GROWN)
        found.status[recedes], found.ending[recedes, 0] = Status.STALLED, Reason.RECEDES
        found.ending[recedes, 1] = unknown[recedes].to(found.ending)
        put(now, which, found, positions(solved | better | recedes))
        return True
