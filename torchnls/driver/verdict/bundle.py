"""Minimise a piecewise smooth cost by a proximal bundle method, in the Newton form of Lukšan and Vlček.

Each point that has been evaluated leaves a cut: the quadratic model of its piece. A step minimises the largest of the
cuts' tangents, in the metric of their Hessians. It is serious if it lowers the cost, and moves the centre. A null step
only adds its cut. The cost need not be convex, so a distant cut may mislead: Kiwiel's locality measure lowers it, and
the method comes to rest only on cuts that were taken beside the centre.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...runtime import thresholds
from ...runtime.host import positions
from . import minimax
from .minimax import Minimax, Step
from .nearby import NOISE, Cuts, Nearby, Scale

_FIRST_PROXIMITY = 0.1
_FIRST_RADIUS = 0.1
_LOCALITY = 0.1  # beside the proximity
_SMOOTH_STEPS = 8  # serious steps in a row on a single cut, after which the kink has been left
_PATIENCE = 4  # steps whose promise is within the cost's rounding
_SUFFICIENT = 0.1  # of the predicted decrease


class Rest(NamedTuple):
    """Where the method has ended."""

    at: Tensor
    cost: Tensor
    iterations: Tensor  # serious steps
    stationary: Tensor  # zero is in the convex hull of gradients that were taken beside `at`
    unfinished: Tensor  # it could have gone on
    polished: Tensor  # `at`, after a last step that is too short for the cost to judge
    ridge_curvature: Tensor  # the Hessian of the Lagrangian along the kink, in the units of the scale
    magnitude: Tensor
    sizes: Tensor


class _State(NamedTuple):
    place: Tensor  # among the problems that the method was given
    cuts: Cuts  # an empty slot has the cost NaN
    centre: Tensor  # its slot
    weights: Tensor
    active: Tensor
    last_used: Tensor
    curvatures: Tensor
    proximity: Tensor  # the weight of the proximal term
    radius: Tensor  # the longest trial
    iterations: Tensor
    idle: Tensor  # such steps as `_PATIENCE` counts
    streak: Tensor  # of serious steps on a single cut

    def take(self, index: Tensor) -> _State:
        return _State(*(v.take(index) if isinstance(v, Cuts) else v[index] for v in self))  # type: ignore[arg-type]


def capacity(n: int) -> int:
    """Of the bundle. Up to n + 1 cuts are active at once."""
    return n + 1 + min(n + 3, 16)


class _Model:
    """The bundle, as seen from its centre."""

    def __init__(self, nearby: Nearby, which: Tensor, state: _State) -> None:
        self.state, self.eps, cuts = state, nearby.eps, state.cuts
        each = torch.arange(len(which), device=which.device)
        self.at, self.cost = cuts.at[each, state.centre], cuts.cost[each, state.centre]
        values, self.gradients = cuts.transported(self.at)
        slopes = (self.gradients.abs() * (state.weights > 0)[..., None]).amax(1)
        self.scale = scale = nearby.scale(which, self.at, self.cost, slopes, state.curvatures)
        self.ulp = self.eps * scale.magnitude
        self.distances = scale.length(cuts.at - self.at[:, None])
        self.errors = self.local(self.cost[:, None] - values, self.distances).nan_to_num(torch.inf, torch.inf)
        self.hessian = (cuts.hessian * state.weights[..., None, None]).sum(1)
        self.convex = _mirrored(self.hessian, scale.stiffness)
        self.bounds = nearby.bounds and [side[which] for side in nearby.bounds]

    def local(self, errors: Tensor, distances: Tensor) -> Tensor:
        """Kiwiel's locality measure, from the errors of linearisation."""
        weight = _LOCALITY * self.state.proximity.clamp_max(1.0) * self.scale.magnitude
        return torch.maximum(errors.abs(), weight[:, None] * distances.square())

    def step(self, proximity: Tensor, errors: Tensor, guess: Tensor) -> Step:
        metric = self.convex + torch.diag_embed(proximity[:, None] * self.scale.stiffness)
        room = (self.bounds[0] - self.at, self.bounds[1] - self.at) if self.bounds else None
        return minimax.solve(Minimax(metric, self.gradients, errors, room), guess, self.ulp / 4)

    def landing(self, step: Step) -> Tensor:
        """Exactly on the bounds that are active."""
        at = self.at + step.direction
        if not self.bounds:
            return at
        lower, upper = step.active[:, self.errors.shape[1] :].chunk(2, 1)
        return torch.where(lower, self.bounds[0], torch.where(upper, self.bounds[1], at))

    def trial(self, step: Step, radius: Tensor) -> tuple[Tensor, Tensor]:
        """A point within the radius, and the fraction of the step that leads there."""
        d = step.direction
        length = self.scale.length(d[:, None])
        fraction = (radius[:, None] / length).clamp_max(1.0)
        at = torch.where(fraction < 1, self.at + fraction * d, self.landing(step))
        # A straight step leaves a curved kink (the Maratos effect). A second-order correction leads back to it.
        rises = 0.5 * ((self.state.cuts.hessian @ d[:, None, :, None])[..., 0] * d[:, None]).sum(2)
        rises = rises - (rises * step.weights).sum(1, keepdim=True)
        if (curved := (rises.abs() * (step.weights > 0)).amax(1) > self.ulp + 0.01 * step.slope.abs()).any():
            again = self.step(self.state.proximity, self.errors - fraction * rises, step.active)
            correction = fraction * (again.direction - d)
            slight = self.scale.length(correction[:, None]) <= fraction * length
            at = torch.where((curved & again.slope.isfinite())[:, None] & slight, at + correction, at)
        return at, fraction[:, 0]

    def ridge_curvature(self, step: Step) -> Tensor:
        sizes, magnitude = self.scale.sizes, self.scale.magnitude[:, None, None]
        mean = (self.gradients * step.weights[..., None]).sum(1, keepdim=True)
        normals = (self.gradients - mean) * (step.weights > 0)[..., None] * sizes[:, None] / magnitude
        if self.bounds:
            held = (self.at <= self.bounds[0]) | (self.at >= self.bounds[1])
            normals = torch.cat([normals, torch.diag_embed(held.to(normals))], 1)
        _, values, vectors = torch.linalg.svd(normals.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        along = vectors * (values <= thresholds.LEAST_JUMP(self.eps))[..., None]
        projector = along.mT @ along
        return projector @ (self.hessian * sizes[:, None] * sizes[..., None] / magnitude) @ projector


def _mirrored(hessian: Tensor, stiffness: Tensor) -> Tensor:
    """With the signs of the negative eigenvalues turned."""
    units = (hessian.diagonal(dim1=1, dim2=2).abs() + stiffness).sqrt()
    units = units[:, None] * units[..., None]
    values, vectors = torch.linalg.eigh((hessian / units).nan_to_num(0.0, 0.0, 0.0))
    return (vectors * values.abs()[:, None]) @ vectors.mT * units


def descend(nearby: Nearby, which: Tensor, first: Cuts, scale: Scale, allowance: Tensor) -> Rest:
    """From the lowest of the `first` cuts, by at most `allowance` serious steps."""
    eps, n = nearby.eps, first.at.shape[2]
    state, near = _started(scale.blunted(first, eps), scale, bool(nearby.bounds)), thresholds.SUBGRADIENT_RADIUS(eps)
    ends: list[tuple[Tensor, ...]] = []
    budget = 60 + 30 * n
    for evaluation in range(1, budget + 1):
        model = _Model(nearby, which[state.place], state)
        step = model.step(state.proximity, model.errors, state.active)
        blocked = state.radius < thresholds.BESIDE_A_KINK(eps)
        # The cost stops falling when x has half of its digits, or fewer. The gradients still lead on for a few steps.
        short = model.scale.length(step.direction[:, None])[:, 0] <= near
        resting = (~(step.slope < -4 * model.ulp) & (short | (state.idle >= _PATIENCE))) | blocked
        stationary = hidden = distant = torch.zeros_like(resting)
        if resting.any():
            # The proximal term alone can make a step short.
            bare = model.step(torch.full_like(state.proximity, NOISE * eps), model.errors, step.active)
            floor = 4 * eps * nearby.hidden_terms(which[state.place], model.at, model.scale)
            floor = torch.where(blocked & (model.cost.abs() <= floor), floor, 0.0)
            level = resting & (bare.slope >= -torch.maximum(4 * NOISE * model.ulp, floor))
            far = model.distances > 2 * near
            distant = level & (far & (bare.weights > 0)).any(1)
            stationary, hidden = level & ~distant, resting & ~level & ~blocked & (state.proximity > NOISE * eps)
            state = state._replace(
                cuts=state.cuts._replace(cost=state.cuts.cost.masked_fill(distant[:, None] & far, torch.nan)),
                radius=torch.where(distant, near, state.radius),
                proximity=torch.where(hidden, (state.proximity / 100).clamp_min(NOISE * eps), state.proximity),
            )
            if (distant | hidden).any():
                errors = model.errors.masked_fill(state.cuts.cost.isnan(), torch.inf)
                model.state, model.errors = state, errors
                step = model.step(state.proximity, errors, step.active)
        going = ~resting | distant | hidden
        spent = (state.iterations >= allowance[state.place]) | (state.streak >= _SMOOTH_STEPS) | (evaluation == budget)
        if len(over := positions(~going | spent)):
            found = model.at, model.cost, state.iterations, stationary, going, model.landing(step)
            more = model.ridge_curvature(step), *model.scale[:2]
            ends.append(tuple(value[over] for value in (state.place, *found, *more)))
        if not len(live := positions(going & ~spent)):
            break
        at, fraction = model.trial(step, state.radius)
        cut = nearby.cuts(which[state.place[live]], at[live, None])
        if len(over):  # these repeat their first cut, and are dropped below
            old = state.cuts.take(slice(None), slice(1))
            cut = Cuts(*(a.index_copy(0, live, b) for a, b in zip(old, cut, strict=True)))
        state = _updated(model, step, fraction, model.scale.blunted(cut, eps), evaluation)
        state = state.take(live) if len(over) else state
    place, *results = (torch.cat(parts) for parts in zip(*ends, strict=True))
    return Rest(*(value[place.argsort()] for value in results))


def _started(first: Cuts, scale: Scale, bounded: bool) -> _State:
    count, given, n = first.at.shape
    slots = torch.arange(capacity(n), device=first.at.device)
    cuts = first.take(slice(None), slots.clamp_max(given - 1))
    cuts = cuts._replace(cost=cuts.cost.masked_fill(slots >= given, torch.nan))
    centre = first.cost.nan_to_num(torch.inf).argmin(1)
    zeros = torch.zeros_like(centre)
    return _State(
        place=torch.arange(count, device=centre.device),
        cuts=cuts,
        centre=centre,
        weights=one_hot(centre, len(slots)).to(first.at),
        active=one_hot(centre, len(slots) + 2 * n * bounded).bool(),
        last_used=torch.zeros_like(cuts.cost),
        curvatures=scale.curvatures,
        proximity=torch.full_like(scale.magnitude, _FIRST_PROXIMITY),
        radius=torch.full_like(scale.magnitude, _FIRST_RADIUS),
        iterations=zeros,
        idle=zeros,
        streak=zeros,
    )


def _updated(model: _Model, step: Step, fraction: Tensor, cut: Cuts, evaluation: int) -> _State:
    """Judge the trial that has given `cut`, and put that in the place of the cut that has been idle longest."""
    state, d, noise = model.state, step.direction, NOISE * model.ulp
    change, promised = cut.cost[:, 0] - model.cost, fraction * step.slope
    length = model.scale.length(cut.at - model.at[:, None])
    value, gradient = cut.transported(model.at)
    error, length = model.local(model.cost[:, None] - value, length)[:, 0], length[:, 0]
    cuts_off = (gradient[:, 0] * d).sum(1) - error > 0.5 * step.slope
    unresolved = (promised >= -noise) & (change <= noise) & ~cuts_off & (length > 0)  # then the gradient decides
    serious = ((change <= _SUFFICIENT * promised) & (change < -model.ulp)) | unresolved
    failed = ~serious & ~cuts_off
    bend = 0.5 * fraction**2 * ((model.convex @ d[..., None])[..., 0] * d).sum(1)
    good = serious & ((change <= 0.5 * (promised + bend)) | unresolved)
    proximity = state.proximity * torch.where(good & (fraction >= 1), 0.2, torch.where(failed, 2.0, 1.0))
    radius = torch.where(good, torch.maximum(state.radius, 8 * length), state.radius)
    concave = ~serious & (value[:, 0] > model.cost + noise)  # such a cut is soon dropped, and its trial repeated
    radius = torch.where(failed | concave, length / torch.where(promised >= -noise, 64.0, 4.0), radius)

    size = state.weights.shape[1]
    used = step.active[:, :size]
    # A cut that lies above the cost at the new centre is wrong there, and would hold back every later step.
    excess = state.cuts.transported(cut.at[:, 0])[0] - cut.cost
    wrong = serious[:, None] & (excess > (noise + _SUFFICIENT * change.abs())[:, None])
    state.cuts.cost.masked_fill_(wrong, torch.nan)
    last_used = state.last_used.masked_fill(used | one_hot(state.centre, size).bool(), evaluation)
    slot = last_used.masked_fill(state.cuts.cost.isnan(), -1.0).argmin(1)
    each = torch.arange(len(slot), device=slot.device)
    for stored, new in zip(state.cuts, cut, strict=True):
        stored[each, slot] = new[:, 0]
    last_used[each, slot] = evaluation
    alone = used.sum(1) == 1
    return state._replace(
        centre=torch.where(serious, slot, state.centre),
        weights=torch.where((serious & alone)[:, None], one_hot(slot, size).to(d), step.weights),
        active=step.active,
        last_used=last_used,
        proximity=proximity.clamp_min(NOISE * model.eps),
        radius=radius,
        iterations=state.iterations + serious,
        idle=torch.where(change < -4 * noise, 0, state.idle + (step.slope >= -noise)),
        streak=torch.where(alone & serious & (fraction >= 1) & (bend > -0.1 * promised), state.streak + 1, 0),
    )
