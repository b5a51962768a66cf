"""The verdict on an end at a kink, where the gradient jumps and the smooth methods find no descent.

A bundle method goes on from there. Its end is a minimum if it is Clarke stationary, if the gradient does jump there,
and if probes around it find nothing lower and no plateau.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...eager.surface import DENSE, Surface
from ...methods.progress import Progress
from ...methods.settings import Limits
from ...methods.status import RESUME, Reason, Status
from ...runtime import thresholds
from ...runtime.host import positions
from .base import Judgement, Moved, Unobserved, Verdict, ask, copy_of, has_reason
from .bundle import Rest, capacity, descend
from .nearby import NOISE, Nearby, Scale

_ELEMENTS_AT_ONCE = 2**22  # of the cuts' Hessians
_ROUNDS = 4  # of the bundle method, each from a point that the probes of the last have found
_PLATEAU_MOVES = (0.01, 0.1, 0.5, 1.0, 3.0)  # relative to x


class WithKinks(Verdict):
    """A verdict for smooth costs, followed by the search for a kink. Without one, the ends have had theirs."""

    def __init__(self, unobserved: Unobserved, smooth: Verdict | None, surface: Surface, limits: Limits) -> None:
        super().__init__(unobserved)
        self._smooth, self._surface, self._limits = smooth, surface, limits

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        now, slow = copy_of(ends), has_reason(ends, Reason.SLOW)
        # An iteration that crawls has not ended, and goes on unless a kink is why.
        now.status[slow], now.ending[slow, 0] = Status.STALLED, Reason.NO_DESCENT
        if self._smooth:
            ask(self._smooth, now, positions(~slow), rows)
        found = _settle_kinks(self._surface, ends, rows, Judgement.between(ends, now), self._limits)
        onward = torch.where(ends.iterations < self._limits.max_iter, RESUME, Status.MAX_ITER)
        return found._replace(status=torch.where(slow & (found.status == Status.STALLED), onward, found.status))


def _settle_kinks(surface: Surface, ends: Progress, rows: Tensor, found: Judgement, limits: Limits) -> Judgement:
    """`found`, with another verdict on the problems that have stalled for want of descent, if a kink is why.

    A smooth test can also pass on a kink, where autograd's gradient is zero by convention or the curvature has no
    bound. So the successes are looked at too: the backward must know, and the end may be no minimum.

    The measure of `Reason.KINK` is the distance within which the gradients were taken, relative to the unknowns' sizes.
    """
    problem, n = surface.problem, surface.problem.chart.n
    if n > DENSE or problem.objective.formula.constraints:
        return found
    before = found.moved or Moved(ends.x, ends.cost, torch.zeros_like(ends.iterations))
    suspect = (found.status == Status.STALLED) & (
        (found.reason == int(Reason.NO_DESCENT)) | (found.reason == int(Reason.SADDLE))
    )
    if len(passed := positions(found.status == Status.CONVERGED)):
        suspect[passed] = Nearby(surface, before.x[passed], rows[passed]).may_be_kinked()
    if not suspect.any():
        return found
    status, reason, measure, x, cost, iterations = (value.clone() for value in (*found[:3], *before))
    for part in positions(suspect).split(max(1, _ELEMENTS_AT_ONCE // (capacity(n) * n * n))):
        nearby = Nearby(surface, x[part], rows[part])
        search = _Search(nearby, int(limits.max_iter) - ends.iterations[part] - iterations[part], problem.chart.flat)
        search.run()
        minimum = search.status == Status.CONVERGED
        counts = positions(minimum | search.lowered | (reason[part] == int(Reason.NO_DESCENT)))
        own, minimum = part[counts], minimum[counts]
        if len(moved := counts[(search.at != nearby.origin).any(1)[counts]]):
            x[part[moved]], cost[part[moved]] = nearby.points(moved, search.at[moved]), search.cost[moved].to(cost)
        status[own], iterations[own] = search.status[counts], iterations[own] + search.iterations[counts]
        reason[own] = torch.where(status[own] == Status.STALLED, Reason.NO_DESCENT, Reason.UNKNOWN).to(reason)
        reason[own[minimum]], measure[own[minimum]] = int(Reason.KINK), 2 * thresholds.SUBGRADIENT_RADIUS(nearby.eps)
    return Judgement(status, reason, measure, Moved(x, cost, iterations))


class _Probes(NamedTuple):
    at: Tensor  # the end of the bundle method, polished if that does no harm
    cost: Tensor
    lowest: Tensor  # the lowest probe, or one along a negative curvature
    lower: Tensor  # that probe is lower than `at`
    curves_down: Tensor
    flat: Tensor  # for each unknown, whether the cost stays the same upward; then downward


class _Search:
    """The best point of each problem so far, and its status."""

    def __init__(self, nearby: Nearby, allowance: Tensor, flat_chart: bool) -> None:
        self._nearby, self._allowance, self._flat_chart = nearby, allowance, flat_chart
        self._first_cost, self._survey = nearby.first_survey()
        self.at, self.cost = nearby.origin.clone(), self._first_cost.clone()
        self.status, self.iterations = torch.full_like(allowance, Status.STALLED), torch.zeros_like(allowance)
        self.lowered = torch.zeros_like(allowance, dtype=torch.bool)  # by more than rounding

    def run(self) -> None:
        nearby = self._nearby
        scale, _, kinked, first = self._survey
        which = positions(kinked & self.cost.isfinite() & first.cost.isfinite().any(1))
        # From beside x. On the kink itself autograd's gradient is a convention, and symmetry may hide a way down.
        idle = (first.gradient == 0).all(1) & (scale.curvatures == 0)  # these unknowns stay as they are
        first = first._replace(at=torch.where(idle[:, None], self.at[:, None], first.at))
        scale, first = scale.take(which), first.take(which)
        for attempt in range(_ROUNDS):
            if not len(which):
                break
            rest = descend(nearby, which, first, scale, self._allowance[which] - self.iterations[which])
            scale = Scale(rest.magnitude, rest.sizes, scale.curvatures)
            again, starts, scale = self._judge(which, rest, scale, attempt > 0)
            which, scale = which[again], scale.take(again)
            first = nearby.cuts(which, starts[again, None]) if len(which) else first

    def _judge(self, which: Tensor, rest: Rest, scale: Scale, repeated: bool) -> tuple[Tensor, Tensor, Scale]:
        """Note the end of a round. Gives the problems that need another, and for all a start and a scale for it."""
        nearby, noise = self._nearby, NOISE * self._nearby.eps * scale.magnitude
        probes = self._probes(which, rest, scale)
        new_scale, kinked, *_ = nearby.survey(which, probes.at, scale)
        # Beside a curved kink every probe may be higher although a saddle is on it. Then a new start decides.
        returned = repeated & (probes.cost >= self.cost[which] - 4 * noise)
        doubt = rest.stationary & (probes.lower | (probes.curves_down & ~returned))
        minimum = rest.stationary & kinked & ~doubt & (probes.cost <= self.cost[which] + 4 * noise)
        if len(flat := positions(minimum & probes.flat.any(1))):
            minimum[flat] = ~self._on_plateau(which[flat], _Probes(*(value[flat] for value in probes)), noise[flat])
        # After a long way the scale may be stale.
        stale = ~(rest.stationary | rest.unfinished) & kinked & (probes.cost < self.cost[which] - 4 * noise)
        better = minimum | (probes.cost < self.cost[which])
        self.at[which[better]], self.cost[which[better]] = probes.at[better], probes.cost[better]
        self.iterations[which] += rest.iterations

        self.lowered[which] = self.cost[which] < self._first_cost[which] - 4 * noise
        lowered = self.lowered[which] & (self.iterations[which] > 0)
        spent = self.iterations[which] >= self._allowance[which]
        status = torch.where(lowered & (rest.unfinished | ~kinked), RESUME, Status.STALLED)
        status = torch.where(spent & (rest.unfinished | (status == RESUME)), Status.MAX_ITER, status)
        self.status[which] = torch.where(minimum, Status.CONVERGED, status)
        return positions((doubt | stale) & ~spent), probes.lowest, new_scale

    def _probes(self, which: Tensor, rest: Rest, scale: Scale) -> _Probes:
        """Both ways along each unknown, and along the least curvature that keeps to the kink."""
        nearby, eps, (count, n) = self._nearby, self._nearby.eps, rest.at.shape
        noise, each = NOISE * eps * scale.magnitude, torch.arange(count, device=which.device)
        values, vectors = torch.linalg.eigh(rest.ridge_curvature.nan_to_num(0.0, 0.0, 0.0))
        curves_down = values[:, 0] < -thresholds.FLAT_CURVATURE(eps) * (1 + values.abs().amax(1))
        axes = thresholds.KINK_PROBE(eps) * torch.diag_embed(scale.sizes)
        ridge = thresholds.SECOND_ORDER_PROBE(eps) * (vectors[..., 0] * scale.sizes)[:, None]
        # Four ends, in the order of preference. The first two meet a kink at zero exactly, as a lasso's should.
        ends = torch.stack([rest.polished, rest.at], 1)
        zeroed = ends.masked_fill(ends.abs() <= thresholds.ROUNDING_OF_A_SOLVE(eps) * scale.sizes[:, None], 0.0)
        zeros = (zeroed == 0).sum(2)
        ends = torch.cat([torch.where((zeros[:, :1] < zeros[:, 1:])[..., None], zeroed.flip(1), zeroed), ends], 1)
        around = rest.at[:, None] + torch.cat([axes, -axes, ridge, -ridge], 1)
        ends, around = nearby.feasible(which, ends), nearby.feasible(which, around)
        costs = nearby.costs(which, torch.cat([ends, around], 1)).nan_to_num(torch.inf, torch.inf, torch.inf)
        costs, rises = costs[:, :4], costs[:, 4:] - costs[:, 3:4]
        harmless = (costs <= costs[:, 3:] + noise[:, None] / 2) & rest.stationary[:, None]
        end = torch.where(harmless.any(1), harmless.byte().argmax(1), 3)
        least, lowest = rises.min(1)
        lower = least < -4 * noise
        lowest = torch.where(lower, lowest, 2 * n + rises[:, 2 * n :].argmin(1))
        flat = (rises.abs() <= noise[:, None]) & (around != rest.at[:, None]).any(2)
        curves_down = curves_down & rises[:, 2 * n :].isfinite().any(1)
        return _Probes(ends[each, end], costs[each, end], around[each, lowest], lower, curves_down, flat[:, : 2 * n])

    def _on_plateau(self, which: Tensor, probes: _Probes, noise: Tensor) -> Tensor:
        """Whether long moves to the flat sides lower the cost, or show that an unknown's effect merely underflows."""
        nearby, at = self._nearby, probes.at
        axes = torch.diag_embed(torch.where(at == 0, 1.0, torch.maximum(at.abs(), nearby.start[which])))
        moves = torch.cat([axes, -axes], 1) * probes.flat[..., None]
        points = torch.cat([at[:, None] + move * moves for move in _PLATEAU_MOVES], 1)
        rises = (nearby.costs(which, points) - probes.cost[:, None]).unflatten(1, (-1, 2, at.shape[1]))
        lower = (rises.flatten(1) < -4 * noise[:, None]).any(1)
        enclosed = (rises > noise[:, None, None, None]).any(1).all(1)
        absent = probes.flat.unflatten(1, (2, -1)).all(1) & ~enclosed
        if not absent.any() or nearby.bounds or not self._flat_chart:
            return lower | absent.any(1)
        # An unknown that the function ignores does not pass on a NaN.
        return lower | nearby.costs(which, at.masked_fill(absent, torch.nan)[:, None])[:, 0].isnan()
