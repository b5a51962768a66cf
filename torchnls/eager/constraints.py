"""Equality constraints: Newton's method on the KKT system, globalised by an augmented Lagrangian.

An engine minimises the cost with the rows κ(c + s) added, which is an ordinary problem. There the KKT
system gives the step that is still missing, and the multipliers λ = κ²s for the next round. The
multipliers do the work, so κ stays moderate unless the constraints resist.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..methods.ops import nonzero
from ..methods.progress import Progress
from ..methods.status import AGAIN, Status
from ..problem.objective import CONSTRAINTS
from .evaluator import Evaluator
from .linear import summary
from .minimum_norm import column_norms, constrained_solution, row_sizes, shortest_solution
from .ops import TensorOps, box_of, moved_within_bounds, wiggle

_FIRST_LEVEL = 3.0  # κ, in units that give a row of C the size of a column of J
_LAST_LEVEL = 1e8  # the cost no longer counts
_MOST_ROUNDS = 60


class Multipliers:
    def __init__(self, evaluator: Evaluator, progress: Progress, xtol: float) -> None:
        self._evaluator, self._progress, self._problem = evaluator, progress, evaluator.problem
        tensors = self._problem.objective.tensors
        self._penalty, self._shift = tensors[CONSTRAINTS, "penalty"], tensors[CONSTRAINTS, "shift"]
        self._ops = TensorOps(progress.x.dtype)
        self._tolerance = 10 * min(max(xtol, 4 * self._ops.finfo.eps), 1e-6)
        self._level = torch.full_like(progress.cost, _FIRST_LEVEL)
        self._rounds = torch.zeros_like(progress.iterations)
        self._violation = torch.full_like(self._shift, torch.inf)
        self._reach = self._problem.chart.places(progress.x.detach()).abs()

    def begin(self, rows: Tensor) -> None:
        self._penalty[rows], self._shift[rows] = 1.0, 0.0
        for part, r, jacobian in self._evaluator.raw_chunks(self._progress.x[rows], rows):
            own = rows[part]
            c, slopes, r, jacobian = self._separated(own, r, jacobian)
            self._penalty[own] = _FIRST_LEVEL / self._sizes(own, c, slopes, r, jacobian)

    def update(self, rows: Tensor) -> None:
        """For problems whose round has ended, set the status: the final one, or `AGAIN`."""
        for part, r, jacobian in self._evaluator.raw_chunks(self._progress.x[rows], rows):
            self._update(rows[part], r, jacobian)

    def _separated(self, rows: Tensor, output: Tensor, derivative: Tensor) -> tuple[Tensor, ...]:
        """c, C, r and J, without the unknowns that bounds hold."""
        count = self._shift.shape[1]
        r, jacobian = self._evaluator.weighed(output, derivative, rows)
        slopes = derivative[:, -count:]
        if box := box_of(self._problem, rows):
            at = self._problem.chart.places(self._progress.x[rows])
            held = box.holds(at.T, summary([(r, jacobian)])).T[:, None]
            slopes, jacobian = torch.where(held, 0.0, slopes), torch.where(held, 0.0, jacobian)
        parts = output[:, -count:], slopes, r[:, :-count], jacobian[:, :-count]
        return tuple(part.nan_to_num(0.0, 0.0, 0.0) for part in parts)

    def _sizes(self, rows: Tensor, c: Tensor, slopes: Tensor, r: Tensor, jacobian: Tensor) -> Tensor:
        """How much each constraint changes for a unit change of the residual."""
        columns = column_norms(jacobian)
        at = self._problem.chart.places(self._progress.x[rows])
        extent = column_norms(torch.cat([columns * at, r], 1)[..., None])
        scaled = torch.where(columns[:, None] > 0, slopes / nonzero(self._ops, columns)[:, None], 0.0)
        # The second term is for a start at which a constraint has next to no slope.
        sizes = torch.maximum(column_norms(scaled.mT), c.abs() / nonzero(self._ops, extent))
        fallback = row_sizes(slopes)[..., 0] / nonzero(self._ops, columns.amax(1, keepdim=True))
        return torch.where(sizes > 0, sizes, fallback)

    def _update(self, rows: Tensor, output: Tensor, derivative: Tensor) -> None:
        progress, eps = self._progress, self._ops.finfo.eps
        x, penalty, level = progress.x[rows], self._penalty[rows], self._level[rows]
        c, slopes, r, jacobian = self._separated(rows, output, derivative)
        sizes = self._sizes(rows, c, slopes, r, jacobian)

        # The round made the Lagrangian stationary, so only the constraints drive the KKT system.
        step = constrained_solution(jacobian, torch.zeros_like(r)[..., None], slopes, -c[..., None])
        both = torch.cat([jacobian, penalty[..., None] * slopes], 1)
        units = nonzero(self._ops, column_norms(both))[..., None]
        force = -(jacobian.mT @ (jacobian @ step)) / units
        correction = shortest_solution((penalty[..., None] * slopes).mT / units, force)[..., 0]
        # Where C is nearly singular that correction means nothing.
        plausible = _length(correction) <= 10 * _length(penalty * c)
        multipliers = penalty * (penalty * (c + self._shift[rows]) + correction * plausible[:, None])

        at = self._problem.chart.places(x).detach()
        size = torch.maximum(at.abs(), eps**0.5 * self._reach[rows])
        small = _length(units[..., 0] * step[..., 0]) <= self._tolerance * (
            _length(units[..., 0] * size) + _length(r)
        )
        terms = (
            derivative[:, -c.shape[1] :].nan_to_num(0.0, 0.0, 0.0).abs()
            * (size + step[..., 0].abs())[:, None]
        ).sum(2)
        left = (c + (slopes @ step)[..., 0]).abs()
        done = small & (
            left <= self._tolerance * torch.maximum(terms, eps**0.5 * sizes * _length(r)[:, None])
        ).all(1)

        violation, before = _length(c / sizes), _length(self._violation[rows] / sizes)
        stuck = (violation > 0.7 * before) & ~done
        hopeless = stuck & (level >= _LAST_LEVEL)
        rounds = self._rounds[rows] + 1
        status = torch.where(rounds >= _MOST_ROUNDS, Status.STALLED, AGAIN)
        status = torch.where(done, progress.status[rows], torch.where(hopeless, Status.INFEASIBLE, status))

        level = level * torch.where(done, 1.0, torch.where(violation > 0.1 * before, 10.0, 2.0))
        level = level.clamp_max(_LAST_LEVEL)
        penalty = torch.where(done[:, None], penalty, level[:, None] / sizes)
        # A nudge, in case x is a saddle of the violation, as is the centre of a sphere.
        nudge = 1e-3 * wiggle(at) * (stuck & (status == AGAIN))[:, None]
        step = torch.where(done[:, None], step[..., 0], nudge)
        progress.x[rows] = moved_within_bounds(self._problem, rows, x, step)[0]
        progress.status[rows] = status
        self._penalty[rows], self._shift[rows] = penalty, multipliers / penalty / penalty
        self._level[rows], self._rounds[rows], self._violation[rows] = level, rounds, c.detach()


def _length(vectors: Tensor) -> Tensor:
    return column_norms(vectors.detach()[..., None])[:, 0].nan_to_num(torch.inf, torch.inf)
