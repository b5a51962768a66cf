"""Equality constraints: Newton's method on the KKT system, globalised by an augmented Lagrangian.

An engine minimises the cost with the rows κ(c + s) added, which is an ordinary problem. There the KKT
system gives the step that is still missing, and the multipliers λ = κ²s for the next round. The
multipliers do the work, so κ stays moderate unless the constraints resist.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..eager.curvature import curvature_rows
from ..eager.evaluator import Evaluator
from ..eager.minimum_norm import column_norms, constrained_solution, shared_units, shortest_solution
from ..eager.ops import TensorOps, box_of, moved_within_bounds, wiggle
from ..methods.minimize.rule import curvature_units
from ..methods.ops import nonzero
from ..methods.progress import Progress
from ..methods.status import AGAIN, DOUBTFUL, LAST_DOUBT, RUNNING, Reason, Status
from ..problem.bounds import ActiveSet
from ..problem.objective import CONSTRAINTS
from ..problem.problem import Problem
from ..runtime import thresholds

_FIRST_LEVEL = 3.0  # κ, in units that give a row of C the size of a column of J
_MOST_LEVERAGE = 30.0
_ROUGH = 1e-4  # a violation, relative to the residual, above which a round need not be exact
_LAST_LEVEL = 1e8  # the cost no longer counts
_MOST_ROUNDS = 60


class ConstrainedModel(NamedTuple):
    """Some problems, linearised. The cost is about ½‖r + Jδ‖² + ½‖Pδ‖²."""

    rows: Tensor
    r: Tensor
    jacobian: Tensor
    curvature: Tensor | None  # P, from the constraints
    c: Tensor
    slopes: Tensor  # C
    held: Tensor


def squares_models(evaluator: Evaluator, x: Tensor, rows: Tensor, curved: bool) -> Iterator[ConstrainedModel]:
    count = evaluator.problem.objective.formula.constraints
    for part, output, derivative in evaluator.raw_chunks(x, rows):
        own = rows[part]
        r, jacobian = evaluator.weighed(output, derivative, own)
        curvature = evaluator.curvature(x[part], r, own) if curved else None
        positive = None if curvature is None else curvature_rows(curvature, jacobian[:, :-count])[0]
        held = evaluator.held(x[part], r, jacobian, own)
        yield ConstrainedModel(
            own,
            r[:, :-count],
            jacobian[:, :-count],
            positive,
            output[:, -count:],
            derivative[:, -count:],
            held,
        )


def minimum_models(evaluator: Evaluator, x: Tensor, rows: Tensor, curved: bool) -> Iterator[ConstrainedModel]:
    """Here r and J only give sizes, and P holds all the curvature."""
    problem, ops = evaluator.problem, TensorOps(x.dtype)
    for part, output, derivative in evaluator.raw_chunks(x, rows):
        own, c, gradient = rows[part], output[:, 1:], derivative[:, 0]
        penalty, shift = (problem.objective.tensors[CONSTRAINTS, name][own] for name in ("penalty", "shift"))
        weights = torch.nn.functional.pad(penalty * (penalty * (c + shift)), (1, 0), value=1.0)
        at, data = problem.chart.tangent_coordinates(x[part]), [value[own] for value in problem.data]

        plain, whole = (
            evaluator.output_curvature(w, x[part], data)
            for w in (torch.nn.functional.pad(0 * c.detach(), (1, 0), value=1.0), weights)
        )
        plain = gradient.new_zeros(*gradient.shape, gradient.shape[1]) if plain is None else plain
        terms = (plain.abs() * at.abs()[:, None]).sum(2)
        units = curvature_units(ops, plain.diagonal(dim1=1, dim2=2).T, terms.T, gradient.T, at.T).T
        jacobian = torch.diag_embed(units)
        curvature = torch.cat(curvature_rows(whole, jacobian)[:2], 1) if curved and whole is not None else None
        held, total = torch.zeros_like(at, dtype=torch.bool), (weights[..., None] * derivative).sum(1).T
        if box := box_of(problem, own):
            held = box.presses(at.T, total).T
        yield ConstrainedModel(own, gradient / nonzero(ops, units), jacobian, curvature, c, derivative[:, 1:], held)


class _Local(NamedTuple):
    """A model, with P among the rows of J. The columns of unknowns that bounds hold are zero."""

    at: Tensor
    r: Tensor
    jacobian: Tensor
    c: Tensor
    slopes: Tensor
    sizes: Tensor  # how much each constraint changes for a unit change of the residual
    all_slopes: Tensor
    held: Tensor
    units: Tensor  # of the unknowns
    extent: Tensor  # the size of the problem, in units of the residual


class Multipliers:
    """`models(x, rows, curved)` linearises problems, and `costs(x, rows)` leaves out what the constraints add."""

    def __init__(
        self,
        problem: Problem,
        models: Callable[[Tensor, Tensor, bool], Iterator[ConstrainedModel]],
        costs: Callable[[Tensor, Tensor], Tensor],
        progress: Progress,
        xtol: float,
    ) -> None:
        self.costs = costs
        self._problem, self._models, self._progress = problem, models, progress
        self._penalty, self._shift, self._wall = (
            problem.objective.tensors[CONSTRAINTS, name] for name in ("penalty", "shift", "wall")
        )
        self._ops = TensorOps(progress.x.dtype)
        self._tolerance = 10 * min(max(xtol, 4 * self._ops.finfo.eps), 1e-6)
        self._level = torch.full_like(progress.cost, _FIRST_LEVEL)
        self._rounds = torch.zeros_like(progress.iterations)
        self._violation = torch.full_like(self._shift, torch.inf)
        # Whether a round has the user's tolerances.
        self.exact = torch.full_like(self._rounds, problem.scalar, dtype=torch.bool)
        self._in_round = progress.status == RUNNING
        self._start = progress.x.clone()  # of the round
        self._reach = problem.chart.tangent_coordinates(progress.x.detach()).abs()
        self._active_set = ActiveSet(torch.zeros_like(self._in_round), torch.zeros_like(self._reach, dtype=torch.bool))
        problem.active_set = self._active_set

    def begin(self, rows: Tensor) -> None:
        self._penalty[rows], self._shift[rows] = 1.0, 0.0
        for own, local in self._linearised(rows, curved=False):
            # Along a chain of constraints, a small violation of each can buy a large change of the cost.
            no_residual = local.r[..., None] * 0 * local.c[:, None]
            steps = constrained_solution(local.jacobian, no_residual, local.slopes, torch.diag_embed(local.sizes))
            leverage = torch.linalg.matrix_norm((local.jacobian @ steps).detach().nan_to_num(0.0, 0.0, 0.0), 2)
            self._level[own] = _FIRST_LEVEL * leverage.clamp(3 if self._problem.scalar else 1, _MOST_LEVERAGE)
            self._set_penalty(own, local, self._level[own, None] / local.sizes)

    def _set_penalty(self, rows: Tensor, local: _Local, penalty: Tensor) -> None:
        wall = 2 * _length(penalty * local.c) + self._level[rows] * local.extent.detach()
        self._penalty[rows], self._start[rows], self._wall[rows] = penalty, self._progress.x[rows], wall[:, None]

    def reopen(self, rows: Tensor) -> None:
        """The problems `rows` have been moved after their last round, and need more."""
        self._in_round[rows], self._violation[rows], self._rounds[rows] = True, torch.inf, 0

    def ended(self) -> Tensor:
        """For each problem of the batch, whether its round has ended, so that `update` is due."""
        status = self._progress.status
        at_rest = (status == Status.CONVERGED) | (status == Status.STALLED)
        return self._in_round & (at_rest | (status == DOUBTFUL) | (status == LAST_DOUBT))

    def update(self, rows: Tensor) -> None:
        """For the problems `rows`, whose round has ended, set the status: the final one, or `AGAIN`."""
        due = self._without_runaways(rows) if self._problem.scalar else rows
        for own, local in self._linearised(due, curved=True):
            self._update(own, local)
        self._in_round[rows] = self._progress.status[rows] == AGAIN

    def _without_runaways(self, rows: Tensor) -> Tensor:
        """A round that ended beyond the wall starts over, with a larger κ. Returns the other `rows`."""
        progress = self._progress
        c = torch.cat([model.c for model in self._models(progress.x[rows].detach(), rows, False)])
        beyond = _length(self._penalty[rows] * c) > self._wall[rows, 0]
        lost = rows[beyond]
        self._rounds[lost] += 1
        progress.x[lost] = self._start[lost]
        progress.status[lost] = torch.where(self._rounds[lost] < _MOST_ROUNDS, AGAIN, Status.STALLED)
        for value, factor in ((self._level, 4.0), (self._penalty, 4.0), (self._wall, 4.0), (self._shift, 1 / 16)):
            value[lost] = value[lost] * factor
        return rows[~beyond]

    def _linearised(self, rows: Tensor, curved: bool) -> Iterator[tuple[Tensor, _Local]]:
        ops = self._ops
        for model in self._models(self._progress.x[rows], rows, curved):
            at = self._problem.chart.tangent_coordinates(self._progress.x[model.rows])
            r, jacobian, c, slopes = (
                v.nan_to_num(0.0, 0.0, 0.0) for v in (model.r, model.jacobian, model.c, model.slopes)
            )
            units = shared_units(jacobian, slopes)
            extent = nonzero(ops, column_norms(torch.cat([units * at, r], 1)[..., None]))
            # The second term is for a point at which a constraint has next to no slope.
            sizes = nonzero(ops, torch.maximum(column_norms((slopes / units[:, None]).mT), c.abs() / extent))
            if model.curvature is not None:
                jacobian = torch.cat([jacobian * (1e-3 if self._problem.scalar else 1.0), model.curvature], 1)
                r = torch.nn.functional.pad(r, (0, model.curvature.shape[1]))
            free = ~model.held[:, None]
            yield (
                model.rows,
                _Local(at, r, jacobian * free, c, slopes * free, sizes, slopes, model.held, units, extent[:, 0]),
            )

    def _kkt_step(self, local: _Local, penalty: Tensor, shift: Tensor, exact: Tensor) -> tuple[Tensor, Tensor]:
        """The step and the multipliers. An `exact` round leaves no gradient, so that only c drives them."""
        jacobian, units = local.jacobian, local.units[..., None]
        r, estimate = (
            torch.where(exact[:, None], 0.0, v)[..., None] for v in (local.r, penalty * (penalty * (local.c + shift)))
        )
        step = constrained_solution(jacobian, -r, local.slopes, -local.c[..., None])
        force = -(jacobian.mT @ (r + jacobian @ step) + local.slopes.mT @ estimate)
        pulls = (penalty[..., None] * local.slopes).mT / units
        correction = shortest_solution(pulls, force / units)[..., 0]
        # Where C is nearly singular that correction means nothing.
        plausible = _length(correction) <= 10 * _length(penalty * local.c)
        return step[..., 0], penalty * (penalty * (local.c + shift) + correction * plausible[:, None])

    def _holds(self, local: _Local, step: Tensor, reach: Tensor, stuck: Tensor) -> tuple[Tensor, Tensor]:
        """Whether the constraints hold, and whether the step is negligible."""
        eps, norm = self._ops.finfo.eps, _length(local.r)[:, None]
        # A constraint that no longer improves may have reached the rounding of terms that C does not show.
        floor = torch.where(stuck, thresholds.ROUNDING_OF_A_SOLVE(eps), 16 * eps).to(norm.dtype)[:, None]
        slack = self._tolerance * local.at.abs() + floor * reach
        allowed = (local.all_slopes.abs() * slack[:, None]).sum(2) + floor * local.sizes * norm
        small = _length(local.units * step) <= _length(local.units * slack) + self._tolerance * norm[:, 0]
        return (local.c.abs() <= allowed).all(1), small

    def _last_step(self, rows: Tensor, local: _Local, step: Tensor) -> Tensor:
        """`step`, without the rounding that would leave an unknown just beside its bound. One past it is clipped."""
        if self._problem.bounds is None:
            return step
        step, eps = torch.where(local.held, 0.0, step), self._ops.finfo.eps
        # At a degenerate vertex the constraints put a free unknown on a bound too, as nearly as their terms allow.
        slopes = local.all_slopes.detach().abs()
        by_constraints = ((slopes @ local.at.abs()[..., None]) / slopes).nan_to_num(torch.inf, torch.inf).amin(1)
        slack = 8 * eps * torch.minimum(by_constraints, local.extent[:, None] / local.units).detach()
        slack = torch.where(by_constraints.isfinite() & ~local.held, slack, 0.0)
        lower, upper = self._problem.bounds.of(rows)
        landing = local.at + step
        return torch.where(
            landing - lower < slack, step - 2 * slack, torch.where(upper - landing < slack, step + 2 * slack, step)
        )

    def _update(self, rows: Tensor, local: _Local) -> None:
        progress, penalty, level = self._progress, self._penalty[rows], self._level[rows]
        reach, rounds = torch.maximum(self._reach[rows], local.at.detach().abs()), self._rounds[rows] + 1
        exact = self.exact[rows]
        step, multipliers = self._kkt_step(local, penalty, self._shift[rows], exact)
        violation, before = _length(local.c / local.sizes), _length(self._violation[rows] / local.sizes)
        stuck = violation > 0.7 * before
        feasible, small = self._holds(local, step, reach, stuck)
        done = exact & feasible & (small | stuck)

        dominant = _length(penalty * local.c) > _length(local.r)
        status = torch.where(rounds >= _MOST_ROUNDS, Status.STALLED, AGAIN)
        status = torch.where(stuck & dominant & (level >= _LAST_LEVEL), Status.INFEASIBLE, status)
        status = torch.where(done, progress.status[rows], status)

        growth = torch.where(violation > 0.1 * before, torch.where(stuck & dominant, 30.0, 5.0), 1.5).to(level)
        level = (level * growth).clamp_max(_LAST_LEVEL)
        penalty = torch.where(done[:, None], penalty, level[:, None] / local.sizes)
        # A nudge, in case x is a saddle of the violation, as is the centre of a sphere.
        sign = (stuck & dominant & (status == AGAIN)) * (1 - 2 * (rounds % 2))
        last = self._last_step(rows, local, step * small[:, None])
        step = torch.where(done[:, None], last, sign[:, None] * (1e-3 * wiggle(reach)))
        for target, values in (
            (progress.x, moved_within_bounds(self._problem, rows, progress.x[rows], step)[0]),
            (progress.status, status),
            (self._shift, multipliers / penalty / penalty),
            (self._level, level),
            (self._rounds, rounds),
            (self._violation, local.c.detach()),
            (self._reach, reach),
            (self._active_set.known, done),
            (self._active_set.held, local.held),
            (self.exact, exact | stuck | (violation * level <= _ROUGH * local.extent)),
        ):
            target[rows] = values
        violated = torch.stack([torch.full_like(level, Reason.VIOLATION), local.c.detach().abs().amax(1)], 1)
        progress.ending[rows] = torch.where((status == Status.INFEASIBLE)[:, None], violated, progress.ending[rows])
        self._set_penalty(rows, local, penalty)


def _length(vectors: Tensor) -> Tensor:
    return column_norms(vectors.detach()[..., None])[:, 0].nan_to_num(torch.inf, torch.inf)
