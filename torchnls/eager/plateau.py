"""Tell a minimum from a plateau.

An unknown that has no influence on the residual may be absent from it, may have its optimum at zero,
may be switched off by another that is held at a bound, or may sit where the model has saturated, as does
a peak far from the data. The gradient vanishes in all these cases, and only the last is a failure.
Moving the unknowns tells them apart.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..methods.box import Box
from ..methods.linear_model import Point
from ..methods.space import Space
from ..methods.stopping import has_no_influence
from .ops import TensorOps, wiggle


def on_plateau(
    summarise: Callable[[Tensor], Point], space: Space, box: Box | None, x: Tensor, flat_entries: Tensor
) -> Tensor:
    """For each problem, whether `x` is on a plateau or a summit. `flat_entries` marks the unknowns on no manifold."""
    ops = TensorOps(x.dtype)
    eps, at = ops.finfo.eps, space.coordinates(x.T)
    point = summarise(x)
    columns, norm = point.columns, point.norm

    def measure(moving: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        landing = torch.where(moving, at + step, at)
        moved = summarise(space.move(x.T, landing - at, landing).T)
        return moved.columns, moved.norm

    def within(step: Tensor) -> Tensor:
        return step if box is None else box.clip(ops, at + step) - at

    def inward(size: Tensor) -> Tensor:
        return size if box is None else within(torch.where(box.upper - at >= at - box.lower, size, -size))

    held = torch.zeros_like(at, dtype=torch.bool) if box is None else box.holds(at, point)
    suspect = has_no_influence(ops.finfo, at, columns, norm) & ~held
    faint, absent = suspect & (columns > 0), suspect & (columns == 0)
    flat = torch.zeros_like(suspect)
    if faint.any():
        # The linear model says that this step changes r very little. If so, it changes J very little.
        moved, _ = measure(faint, inward(eps**0.5 * norm / columns))
        flat |= faint & ~((moved - columns).abs() <= 0.5 * columns)
    if box is not None and (asked := held & absent.any(0)).any():
        nudge = 1e-3 * torch.where(at == 0, 1.0, at.abs())
        absent = absent & ~(measure(asked, torch.where(box.fixed(), nudge, inward(nudge)))[0] > 0)
    # Finite moves catch steps and dead zones, whose derivative is zero by definition.
    for sign in (1, -1) if absent.any() else ():
        moved_norm = measure(absent, within(sign * (1 + 2 * at.abs())))[1]
        flat |= absent & ~((moved_norm - norm).abs() <= 100 * eps * norm)
    # A column that is zero for every value of its unknown stays zero for NaN. On a manifold that NaN
    # would spread to the unknowns that do matter.
    absent = absent & ~flat.any(0) & flat_entries[:, None]
    if absent.any():
        flat |= absent & (measure(absent, at * torch.nan)[0] != 0)
    # A symmetric start can be stationary without being a minimum.
    step, lowest = eps**0.25 * wiggle(at.T).T, norm
    for sign in (1, -1):
        lowest = torch.fmin(lowest, measure(~held, within(sign * step))[1])
    near_a_root = norm <= eps**0.25 * (columns * at).abs().amax(0)
    return flat.any(0) | (
        (lowest < norm * (1 - 16 * eps)) & (point.cosines.abs() * ~held <= eps**0.75).all(0) & ~near_a_root
    )
