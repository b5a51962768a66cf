"""What the rays show of an end that is no minimum: a saddle, a plateau, a runaway, or a curvature lost to rounding."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...eager.ops import box_of
from ...eager.surface import Surface
from ...methods.linear_model import smallest_eigenvalue
from ...methods.stopping.minimum import STRIDE
from ...runtime import thresholds
from ...runtime.host import positions
from .quadratic import Quadratic
from .rays import Rays, fades, opposite, slope_along


class End(NamedTuple):
    """Problems first."""

    x: Tensor
    rows: Tensor
    at: Tensor  # the coordinates of x
    start: Tensor  # and those of the start
    floor: Tensor  # within this of zero, an unknown may be on its way there
    suspected: Tensor  # the iteration has seen an unknown recede
    last: Tensor  # no second attempt is left


def of_ray(values: Tensor, ray: Tensor) -> Tensor:
    return values[torch.arange(len(ray), device=ray.device), ray]


def slopes_of(model: Quadratic, rays: Rays) -> Tensor:
    return (rays.directions * model.gradient[:, None]).sum(2)


def is_open_saddle(surface: Surface, end: End, model: Quadratic) -> Tensor:
    """Curvature that is negative only out of the box, as that of xy at a corner, makes no saddle."""
    if (box := box_of(surface.problem, end.rows)) is None:
        return model.saddle
    on_bound = ((box.lower >= end.at.T) | (box.upper <= end.at.T)).T
    return model.saddle & ~(on_bound & (model.lowest[:, 0] != 0)).any(1)


def plateau_of(surface: Surface, end: End, model: Quadratic, rays: Rays, size: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the cost is level around x along an unknown that it depends on, and which that is."""
    problem, absent = surface.problem, model.absent
    if not absent.any():
        return absent[:, 0], absent[:, 0].long()
    within = rays.directions.any(2) & ~((rays.directions != 0) & ~absent[:, None]).any(2)
    margin = rays.noise[..., None] * (1 + rays.lengths)
    lower, higher = (within & (sign * rays.changes > margin).any(2) for sign in (-1, 1))
    alone = lower & ((rays.directions != 0).sum(2) == 1)
    direction = of_ray(rays.directions, (lower.long() + alone).argmax(1))
    # The slope of a power, such as x³ at 0, is back after the shortest move.
    level = slope_along(surface, end.x, end.rows, direction, torch.full_like(model.cost, STRIDE)) == 0
    plateau = lower.any(1) & level & ~(rays.rise < STRIDE).logical_and(lower).any(1)
    if problem.bounds is None and problem.chart.flat:  # it may merely underflow everywhere near
        used = surface.costs(torch.where(absent, torch.nan, end.x), end.rows).isnan()
        plateau = plateau | (absent.any(1) & ~(lower | higher).any(1) & used & ~(rays.drop > 0).any(1))
    return plateau, torch.where(lower.any(1, keepdim=True), direction.abs() / size, absent.to(size)).argmax(1)


def runaway_of(surface: Surface, end: End, model: Quadratic, rays: Rays, size: Tensor) -> tuple[Tensor, ...]:
    """Whether the cost falls for ever along a ray; by how much; and the unknown that is most to blame."""
    behind = opposite(rays.rise)
    level = rays.rise.isinf() & ~rays.blocked & ((rays.drop > 0) | (behind <= 4))
    limit = (rays.drop * level).amax(1)
    falling = slopes_of(model, rays) < 0
    ray = (level * (1 + falling.long() + (rays.drop >= 0.5 * limit[:, None]))).argmax(1)
    direction, endless = of_ray(rays.directions, ray), level.any(1)
    if len(own := positions(endless)):
        back = torch.where(of_ray(falling, ray), 0.0, -of_ray(behind, ray).nan_to_num(0.0, 0.0))
        heights = torch.where(rays.lengths <= 4, rays.changes.abs(), 0.0).nan_to_num(0.0, 0.0).amax(2)
        height = model.cost.abs() + of_ray(heights + opposite(heights), ray)
        endless[own] = fades(surface, *(value[own] for value in (end.x, end.rows, direction, back, height)))
    # Along a curve, the flattest direction is the best guess.
    direction = torch.where(endless[:, None], direction, model.lowest[:, 0] + model.absent * size)
    share = direction.abs() / size
    growth = (end.at - end.start).abs() / torch.where(end.start != 0, end.start.abs(), 1.0)
    leading = share >= 0.3 * share.amax(1, keepdim=True)
    return endless, limit * endless, torch.where(leading, growth, -1.0).argmax(1)


def is_ill_conditioned(end: End, model: Quadratic, rays: Rays) -> tuple[Tensor, Tensor]:
    """Whether float32 has lost a curvature that the cost has, and the lowest eigenvalue.

    The cost then rises along its eigenvector like a square. In a valley of equal minima it stays level, or if the
    valley bends, rises like a fourth power.
    """
    finfo, lowest = torch.finfo(end.x.dtype), model.curvatures.amin(1).abs()
    if end.x.dtype == torch.float64:
        return torch.zeros_like(end.last), lowest
    own = slice(-2 * model.lowest.shape[1], None)
    lengths, directions = rays.lengths[:, own][:, ::2], rays.directions[:, own][:, ::2]
    rises = rays.changes[:, own].unflatten(1, (-1, 2)).amin(2)
    curvature = 2 * rises / (lengths * (directions * model.units[:, None]).norm(dim=2, keepdim=True)).square()
    clear = (lengths >= 0.1) & (rises > 4 * rays.noise.amax(1)[:, None, None] * (1 + lengths))
    clear = clear & (curvature > (16 * finfo.eps) ** 2)
    clear = clear & (curvature < 4 * model.curvatures.clamp_min(smallest_eigenvalue(finfo))[..., None])  # no wall
    power = (rises[..., 2:] / rises[..., :-2]).log() / (lengths[..., 2:] / lengths[..., :-2]).log()
    square = (clear[..., 2:] & clear[..., :-2] & ((power - 2).abs() < 0.3)).any(2)
    # A curvature that is nearly lost counts too, since it blurs the eigenvector of one that is.
    lost = (model.curvatures < smallest_eigenvalue(finfo)).any(1)
    return lost & (square & (model.curvatures < thresholds.FLAT_CURVATURE(finfo.eps))).any(1), lowest
