"""The cost along rays from x, from a few ulp to far beyond x. It shows what derivatives at x cannot."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...eager.ops import box_of, moved_within_bounds
from ...eager.surface import Surface
from ...runtime.host import positions

_RUNGS = 40
_FARTHEST = 1e4  # times x
_WIDEST_RANGE = 1e-36  # from the last rung to the first
_NUMBERS_AT_ONCE = 2**20  # of the points and their data
_BISECTIONS = 20
_VALLEY_STEP = 0.1  # relative to x
_CORRECTIONS = 10


class Rays(NamedTuple):
    """Tensors are `(problems, rays)`, with the unknowns or the rungs after that. Opposite rays are neighbours."""

    directions: Tensor  # a length of 1 changes some unknown by its own size
    lengths: Tensor  # of the rungs
    changes: Tensor  # of the cost
    noise: Tensor  # of the cost, near x
    drop: Tensor  # the most that the cost falls before it first rises; 0 if that is rounding
    best: Tensor  # the length at which to go on
    rise: Tensor  # the length at which it first rises; inf if it never does
    blocked: Tensor  # the ray ends on a bound


def opposite(values: Tensor) -> Tensor:
    """For each ray, the value of the one that goes the other way."""
    return values.unflatten(1, (-1, 2)).flip(2).flatten(1, 2)


def scan(surface: Surface, x: Tensor, rows: Tensor, cost: Tensor, steps: Tensor, size: Tensor) -> Rays:
    """Both ways along each of `steps`, which are `(problems, count, n)`. `size` is that of each unknown."""
    eps, size = torch.finfo(x.dtype).eps, size[:, None]
    steps = torch.stack([steps, -steps], 2).flatten(1, 2).nan_to_num(0.0, 0.0, 0.0)
    peak = steps.abs().amax(2, keepdim=True)
    directions = (steps / peak).nan_to_num(0.0)
    relative = (directions.abs() / size).amax(2, keepdim=True)
    directions = (directions / relative).nan_to_num(0.0)
    # An unknown near zero has no size of its own, so its ray reaches as far as one of 1 would.
    last = (_FARTHEST / (directions.abs() / size.clamp_min(1)).amax(2, keepdim=True)).nan_to_num(1.0, 1.0)
    first = (_WIDEST_RANGE * last).clamp_min(2 * eps)
    ladder = first * (last / first) ** torch.linspace(0, 1, _RUNGS, dtype=x.dtype, device=x.device)
    lengths = torch.cat([ladder, torch.ones_like(last), (peak * relative).clamp(first, last)], 2).sort(2).values

    changes = _costs(surface, x, rows, directions, lengths) - cost[:, None, None]
    changes = torch.where(directions.any(2, keepdim=True) & (changes > -torch.inf), changes, torch.nan)
    # Terms that cancel make a cost noisier than its size says. The shortest moves show by how much.
    shortest = (changes.abs() * (lengths <= 16 * eps)).nan_to_num(0.0, 0.0).amax(2)
    noise = 16 * eps * cost.abs()[:, None] + 4 * torch.maximum(shortest, opposite(shortest))
    margin = noise[..., None] * (1 + lengths * (_FARTHEST / last))  # rounding grows with the unknowns
    lowest = (changes + margin).nan_to_num(0.0, 0.0).clamp_max(0).cummin(2).values
    risen = (changes > lowest + margin).cumsum(2) > 0
    gains = torch.where(risen | ~(changes < -margin), 0.0, -changes)
    drop, rise = gains.amax(2), torch.where(risen, lengths, torch.inf).amin(2)

    blocked = torch.zeros_like(drop, dtype=torch.bool)
    if (box := box_of(surface.problem, rows)) is not None:
        towards = ((directions > 0) & box.upper.T.isfinite()[:, None]) | (
            (directions < 0) & box.lower.T.isfinite()[:, None]
        )
        blocked = (towards | (directions == 0)).all(2)
    # Along an endless ray, no farther than it takes to gain the most of it.
    enough = gains >= (drop * torch.where(rise.isinf() & ~blocked, 0.5, 1.0))[..., None]
    best = torch.where(blocked & rise.isinf(), last[..., 0], torch.where(enough, lengths, torch.inf).amin(2))
    return Rays(directions, lengths, changes, noise, drop, best, rise, blocked)


def _costs(surface: Surface, x: Tensor, rows: Tensor, directions: Tensor, lengths: Tensor) -> Tensor:
    """NaN along directions that are zero."""
    problem, (_, rays, rungs) = surface.problem, lengths.shape
    size = max(problem.n + sum(value[0].numel() for value in problem.data), surface.evaluator.traits.elements)
    directions, costs = directions.flatten(0, 1), torch.full_like(lengths, torch.nan).flatten()
    wanted = positions(directions.any(1).repeat_interleave(rungs))
    for part in wanted.split(max(1, _NUMBERS_AT_ONCE // size)) if len(wanted) else ():
        ray, own = part // rungs, part // (rungs * rays)
        step = lengths.flatten()[part, None] * directions[ray]
        costs[part] = surface.costs(moved_within_bounds(problem, rows[own], x[own], step)[0], rows[own])
    return costs.view_as(lengths)


def along_valley(surface: Surface, x: Tensor, rows: Tensor, direction: Tensor, firm: Tensor) -> tuple[Tensor, Tensor]:
    """The lower of two points on the floor of a valley that may bend, and its cost.

    A step either way along `direction` predicts them, and the chord method corrects that, with the inverse FFᵀ.
    """
    count, point, rows, firm = len(x), x.repeat(2, 1), rows.repeat(2), firm.repeat(2, 1, 1)
    point = moved_within_bounds(surface.problem, rows, point, _VALLEY_STEP * torch.cat([direction, -direction]))[0]
    for _ in range(_CORRECTIONS):
        gradient = surface.sample(point, rows, hessian=False)[0].gradient.T
        step = (firm @ (firm.mT @ -gradient[..., None]))[..., 0].nan_to_num(0.0, 0.0, 0.0)
        point = moved_within_bounds(surface.problem, rows, point, step)[0]
    cost, side = surface.costs(point, rows).nan_to_num(torch.inf, torch.inf, torch.inf).view(2, count).min(0)
    return torch.where(side[:, None] == 0, point[:count], point[count:]), cost


def slope_along(surface: Surface, x: Tensor, rows: Tensor, direction: Tensor, length: Tensor) -> Tensor:
    moved = moved_within_bounds(surface.problem, rows, x, length[:, None] * direction)[0]
    return torch.where(direction != 0, surface.sample(moved, rows, hessian=False)[0].gradient.T * direction, 0.0).sum(1)


def fades(surface: Surface, x: Tensor, rows: Tensor, direction: Tensor, behind: Tensor, height: Tensor) -> Tensor:
    """Whether a cost that levels out along `direction` only approaches its limit, as exp(−x) does and relu(−x)² not.

    At the length `behind`, which is not positive, it still slopes, and is higher by `height`.
    """

    def slope(length: Tensor) -> Tensor:
        return slope_along(surface, x, rows, direction, length).abs()

    low, high = behind, torch.full_like(behind, 2.0)
    if (sloping := slope(high) > 0).all():
        return sloping
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        left = slope(middle) > 0
        low, high = torch.where(left, middle, low), torch.where(left, high, middle)
    # A slope that ends grows from there like a power. One that is lost to rounding is tiny, and stays so for a while.
    eps = torch.finfo(x.dtype).eps
    edge, before = slope(low), slope(low - 4 * (high - low).clamp_min(64 * eps))
    return sloping | ((edge > 0) & (before < 2.5 * edge) & (edge <= 1024 * eps * height))
