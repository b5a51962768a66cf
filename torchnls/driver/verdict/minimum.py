"""The verdict on a minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from ...eager.ops import TensorOps, moved_within_bounds, wiggle
from ...eager.surface import DENSE, Surface
from ...methods.linear_model import smallest_eigenvalue
from ...methods.ops import as_tensor
from ...methods.progress import Progress
from ...methods.status import FALLBACK, LAST_DOUBT, RESUME, Reason, Status
from ...methods.stopping.minimum import STRIDE, zero_floor
from ...runtime import thresholds
from ...runtime.host import positions
from .base import Judgement, Moved, Unobserved, Verdict
from .quadratic import Quadratic, quadratic_at
from .rays import Rays, along_valley, scan
from .shapes import End, is_ill_conditioned, is_open_saddle, of_ray, plateau_of, runaway_of, slopes_of

_AXES = 6  # the most unknowns that get a ray of their own
_PATIENCE = 12  # how often a problem may go on from a lower point, unless it leaves a saddle
_UNPROMISING = 6  # what it uses up of that at a kink, or for a slight gain
_FLOORS = 32  # the verdict's floor, in those of the iteration: the way to a flat minimum is many Newton steps


class MinimumVerdict(Verdict):
    """A scalar cost: the Newton step must be short for each unknown, and the cost around x as the Hessian says.

    Where it is not, as at a saddle, an inflection or on a plateau, the cost along some rays decides.
    """

    def __init__(self, unobserved: Unobserved, surface: Surface, xtol: float, max_iter: float) -> None:
        super().__init__(unobserved)
        self._surface, self._xtol, self._max_iter = surface, xtol, max_iter
        self._spent = torch.zeros(surface.problem.count, dtype=torch.int64, device=surface.problem.device)

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        n = self._surface.problem.chart.n
        size = max(1, 2**21 // (n * (n if n <= DENSE else 0) + 64 * n + 2048))
        whole = ends.x, rows, ends.ending[:, 0] == Reason.RECEDES.value, ends.status == LAST_DOUBT
        parts = [self._judge(self._end(*part)) for part in zip(*(value.split(size) for value in whole), strict=True)]
        status, reason, measure, x = map(torch.cat, zip(*parts, strict=True))
        status = torch.where((status == RESUME) & (ends.iterations >= self._max_iter), Status.MAX_ITER, status)
        if not (resumed := status == RESUME).any():
            return Judgement(status, reason, measure)
        x = torch.where(resumed[:, None], x, ends.x)
        cost = torch.where(resumed, self._surface.costs(x, rows), ends.cost)
        return Judgement(status, reason, measure, Moved(x, cost, resumed.long()))

    def _end(self, x: Tensor, rows: Tensor, suspected: Tensor, last: Tensor) -> End:
        problem = self._surface.problem
        at, start = (problem.chart.tangent_coordinates(point) for point in (x, problem.x0[rows].detach()))
        floor = _FLOORS * zero_floor(TensorOps(x.dtype), torch.maximum(at.abs(), start.abs()).amax(1, keepdim=True))
        return End(x, rows, at, start, as_tensor(floor), suspected, last)

    def _judge(self, end: End) -> tuple[Tensor, ...]:
        """The status, its reason and measure, and where to go on."""
        model, eps = quadratic_at(self._surface, end.x, end.rows), torch.finfo(end.x.dtype).eps
        exact = _is_short(end, model, model.beyond_rounding, max(thresholds.EXACT_MINIMUM(eps), 100 * self._xtol))
        clean = exact & model.smooth & _is_short(end, model, model.newton, self._near(eps))
        again = ~(exact | end.last | end.suspected | model.saddle | model.broken.any(1))
        status = torch.where(again, FALLBACK, Status.CONVERGED)
        found = status, torch.where(again, Reason.NO_DESCENT, Reason.NEWTON_STEP), _fraction(end, model), end.x.clone()
        if len(own := positions(~(clean | again))):
            parts = End(*(value[own] for value in end)), Quadratic(*(value[own] for value in model))
            for target, values in zip(found, self._judge_by_rays(*parts), strict=True):
                target[own] = values
        return found

    def _near(self, eps: float) -> float:
        return max(thresholds.NEAR_MINIMUM(eps), self._xtol**0.5)

    def _judge_by_rays(self, end: End, model: Quadratic) -> tuple[Tensor, ...]:
        surface, finfo = self._surface, torch.finfo(end.x.dtype)
        size = torch.where(end.at.abs() > finfo.tiny**0.5, end.at.abs(), 1.0)
        rays = scan(surface, end.x, end.rows, model.cost, _steps_to_try(end, model, size), size)
        unseen = (model.gradient * model.newton).sum(1).abs() <= rays.noise.amax(1)
        near = self._is_near(end, model, unseen)
        stationary = near | unseen | model.smooth | end.suspected
        plateau, flat_unknown = plateau_of(surface, end, model, rays, size)
        endless, limit, far_unknown = runaway_of(surface, end, model, rays, size)
        # A cost that falls without end stops at the edge of the floating-point range.
        overflows = (end.at.abs().amax(1) > finfo.max**0.5) | (endless & (model.cost < -(finfo.max**0.5)))

        gain, ray = self._useful_drops(end, model, rays, stationary, near).max(1)
        step = of_ray(rays.directions * rays.best[..., None], ray).nan_to_num(0.0, 0.0, 0.0)
        lower, found = moved_within_bounds(surface.problem, end.rows, end.x, step)[0], gain > 0
        sloping, level = _replace_by_valley(
            surface, end, model, rays, size, stationary & ~(found | endless | plateau), lower
        )
        found = found | sloping
        found = found | _replace_by_zeros(surface, end, model, ~(found | near), lower)

        # An unknown may only seem to recede, where a large cost hides its fall. The Newton step then leads on.
        onward = end.suspected & unseen & ~(found | near | endless) & rays.rise[:, 0].isfinite()
        lower = torch.where(
            onward[:, None], moved_within_bounds(surface.problem, end.rows, end.x, model.newton)[0], lower
        )
        found = found | onward

        # A suspected runaway goes on only for a gain that is not its own.
        wanted = found & ~(plateau | overflows) & ~(end.suspected & ((endless & (gain <= 2 * limit)) | sloping))
        leaves = model.saddle & stationary & ~end.suspected
        resume = wanted & (leaves | (self._spent[end.rows] < _PATIENCE))
        slight = end.suspected & (gain <= thresholds.NEAR_MINIMUM(finfo.eps) * model.cost.abs())
        self._spent[end.rows] += resume * torch.where(~stationary | slight | sloping, _UNPROMISING, (~leaves).long())

        imprecise, curvature = is_ill_conditioned(end, model, rays)
        growing = (lower.abs() > end.x.abs() * (1 + STRIDE)).any(1)
        status = torch.full_like(end.rows, Status.CONVERGED)
        reason, measure = torch.where(model.smooth, Reason.NEWTON_STEP, Reason.NOTHING_LOWER), _fraction(end, model)
        recedes = endless | overflows | (sloping & growing) | (end.suspected & (level | ~near))
        failures = (  # the later ones take precedence
            (~near | sloping | (found & model.broken.any(1)), Reason.NO_DESCENT, measure),
            (stationary & is_open_saddle(surface, end, model), Reason.SADDLE, measure),
            (stationary & imprecise, Reason.ILL_CONDITIONED, curvature),
            (recedes, Reason.RECEDES, far_unknown),
            (endless & (end.at == end.start).all(1), Reason.PLATEAU, far_unknown),
            (plateau, Reason.PLATEAU, flat_unknown),
        )
        for fails, why, number in failures:
            status, reason = torch.where(fails, Status.STALLED, status), torch.where(fails, why, reason)
            measure = torch.where(fails, number.to(measure), measure)
        reason = torch.where(resume, torch.where(model.saddle, Reason.SADDLE, Reason.NO_DESCENT), reason)
        return torch.where(resume, RESUME, status), reason, torch.where(resume, _fraction(end, model), measure), lower

    def _is_near(self, end: End, model: Quadratic, unseen: Tensor) -> Tensor:
        """Whether x will do, if nothing lower is found. `unseen` says that the cost cannot see the Newton step."""
        eps = torch.finfo(end.x.dtype).eps
        share = torch.where(unseen, self._near(eps), thresholds.PLAUSIBLE_ERROR(eps))[:, None]
        floor = end.floor * share / (_FLOORS * thresholds.ZERO_ANSWER(eps))
        floor = torch.where(model.smooth[:, None], floor.clamp_min(thresholds.ROUNDING_OF_A_SOLVE(eps)), floor)
        return _is_short(end._replace(floor=floor), model, model.newton, self._near(eps))

    def _useful_drops(self, end: End, model: Quadratic, rays: Rays, stationary: Tensor, near: Tensor) -> Tensor:
        """Those of the rays that are worth a new start."""
        finfo, size = torch.finfo(end.x.dtype), end.at.abs()[:, None]
        moves, floor = (rays.directions * rays.best[..., None]).abs(), end.floor[:, None]
        # Close to a minimum such as that of x⁴, the cost still falls a little way.
        tolerance = max(thresholds.EXACT_MINIMUM(finfo.eps), 100 * self._xtol)
        useful = ~((moves <= tolerance * size) | (torch.maximum(moves, size) <= floor)).all(2)
        # With a gradient that is not small only the Newton step is tried: a kink is no matter for these rays.
        by_newton = torch.arange(useful.shape[1], device=size.device) < 4
        useful = useful & (by_newton | (stationary | model.broken.any(1))[:, None])
        # A slope too slight for the cost to see still leads to its bound.
        slides = rays.blocked & rays.rise.isinf() & (slopes_of(model, rays) < 0) & ~near[:, None]
        return torch.where(useful, torch.where(slides, rays.drop.clamp_min(finfo.tiny), rays.drop), 0.0)


def _is_short(end: End, model: Quadratic, step: Tensor, share: float) -> Tensor:
    """Whether each entry is within this share of its unknown, or is rounding at an answer of zero."""
    eps, size, step = torch.finfo(step.dtype).eps, end.at.abs(), step.abs()
    beside_others = min(share, thresholds.EXACT_MINIMUM(eps)) * model.coupled.clamp_max(1)
    beside_cost = model.units * step <= thresholds.ROUNDING_OF_A_SOLVE(eps) * model.cost.abs().sqrt()[:, None]
    at_zero = (torch.maximum(step, size) <= end.floor) | (beside_cost & model.smooth[:, None])
    return ((step <= share * size + beside_others) | at_zero).all(1)


def _fraction(end: End, model: Quadratic) -> Tensor:
    """The Newton step, relative to x."""
    size = (model.units * end.at).abs().amax(1)
    return (model.units * model.newton).abs().amax(1) / torch.where(size > 0, size, 1.0)


def _steps_to_try(end: End, model: Quadratic, size: Tensor) -> Tensor:
    """The Newton step comes first, whole and without its mere corrections; the lowest curvatures come last."""
    relative, silent = model.newton.abs() / size, model.absent | model.broken
    striding = relative >= STRIDE * relative.amax(1, keepdim=True)
    suspects = torch.where(silent, torch.inf, relative).topk(min(_AXES, size.shape[1]), 1).indices[..., None]
    axes = size.new_zeros(*suspects.shape[:2], size.shape[1]).scatter_(2, suspects, 1.0) * (size * model.free)[:, None]
    groups = [model.newton, model.newton * striding]
    groups += [end.at * (striding | silent) * model.free, size * silent, wiggle(size) * silent]
    return torch.cat([torch.stack(groups, 1), axes, model.lowest], 1)


def _replace_by_valley(
    surface: Surface, end: End, model: Quadratic, rays: Rays, size: Tensor, wanted: Tensor, lower: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether the floor of a valley slopes, and whether it is level. A point farther down goes into `lower`."""
    lost = model.curvatures < smallest_eigenvalue(torch.finfo(size.dtype))
    change, noise = torch.full_like(model.cost, torch.inf), 4 * rays.noise.amax(1)
    if len(own := positions(wanted & lost.any(1) & (end.at.abs() > end.floor).any(1))):
        direction = (model.lowest * lost[..., None]).sum(1)
        direction = (direction / (direction.abs() / size.maximum(model.coupled)).amax(1, keepdim=True)).nan_to_num(0.0)
        point, cost = along_valley(surface, end.x[own], end.rows[own], direction[own], model.firm[own])
        change[own] = cost - model.cost[own]
        lower[own] = torch.where((change < -noise)[own, None], point, lower[own])
    return change < -noise, change.abs() <= noise


def _replace_by_zeros(surface: Surface, end: End, model: Quadratic, wanted: Tensor, lower: Tensor) -> Tensor:
    """The same for x with zeros in place of its tiny entries, which a flat minimum at zero takes for ever to reach."""
    tiny = end.at.abs() <= thresholds.STEP_UNSEEN_BY_COST(torch.finfo(end.at.dtype).eps)
    step = -end.at * (tiny & model.free & wanted[:, None])
    if not step.any():
        return torch.zeros_like(wanted)
    point, step = moved_within_bounds(surface.problem, end.rows, end.x, step)
    better = step.any(1) & (surface.costs(point, end.rows) <= model.cost)
    lower.copy_(torch.where(better[:, None], point, lower))
    return better
