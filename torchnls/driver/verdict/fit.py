"""The verdict on a fit."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...eager.ops import TensorOps, wiggle
from ...methods.box import Box
from ...methods.linear_model import Point
from ...methods.ops import Space
from ...methods.progress import Progress
from ...methods.status import Status
from ...methods.stopping.fit import has_no_influence
from ...runtime import thresholds
from .base import Judgement, Unobserved, Verdict


class FitVerdict(Verdict):
    """Least squares: a stationary point is a minimum, unless it lies on a plateau or a summit.

    `linearise(x, rows)` evaluates the problems, and `flat_entries` marks the unknowns that lie on no manifold.
    """

    def __init__(
        self,
        unobserved: Unobserved,
        linearise: Callable[[Tensor, Tensor], Point],
        space: Space,
        box_of: Callable[[Tensor], Box | None],
        flat_entries: Callable[[], Tensor],
    ) -> None:
        super().__init__(unobserved)
        self._linearise, self._space, self._box_of, self._flat_entries = linearise, space, box_of, flat_entries

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        box, entries = self._box_of(rows), self._flat_entries()
        flat = _fit_on_plateau(lambda at: self._linearise(at, rows), self._space, box, ends.x, entries)
        return Judgement(torch.where(flat, Status.STALLED, Status.CONVERGED), torch.zeros_like(rows), ends.cost)


def _fit_on_plateau(
    summarise: Callable[[Tensor], Point], space: Space, box: Box | None, x: Tensor, flat_entries: Tensor
) -> Tensor:
    """For each problem, whether `x` is on a plateau or a summit."""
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
        moved, _ = measure(faint, inward(thresholds.ONE_SIDED_DIFFERENCE(eps) * norm / columns))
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
    step, lowest = thresholds.SECOND_ORDER_PROBE(eps) * wiggle(at.T).T, norm
    for sign in (1, -1):
        lowest = torch.fmin(lowest, measure(~held, within(sign * step))[1])
    near_a_root = norm <= thresholds.SECOND_ORDER_PROBE(eps) * (columns * at).abs().amax(0)
    return flat.any(0) | (
        (lowest < norm * (1 - 16 * eps))
        & (point.cosines.abs() * ~held <= thresholds.ROUNDING_OF_A_SOLVE(eps)).all(0)
        & ~near_a_root
    )
