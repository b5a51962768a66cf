"""Tell a freedom of the model, along which J has no rank anywhere, from a rank that a fit has lost on its way."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ...eager.ops import moved_within_bounds, wiggle
from ...eager.surface import Surface
from ...methods.progress import Progress
from ...methods.status import FALLBACK, Reason
from .base import advanced
from .quadratic import quadratic_at

_UNSEEN = 1e-6  # a singular value whose square the Hessian hardly resolves


class RankProbe:
    """`evaluate(cutoff, progress)` runs the QR fallback for no iteration. `ends` has the problems `rows` alone."""

    def __init__(self, surface: Surface, evaluate: Callable[[float, Progress], None]) -> None:
        self._surface, self._problem, self._evaluate = surface, surface.problem, evaluate

    def _is_deficient(self, ends: Progress, rows: Tensor, x: Tensor, step: Tensor, cutoff: float = 0.0) -> Tensor:
        x = moved_within_bounds(self._problem, rows, x, step)[0]
        start = ends._replace(x=x, status=torch.full_like(rows, FALLBACK))
        evaluate = functools.partial(self._evaluate, cutoff)
        return advanced(evaluate, start, rows, self._problem.count, 0, 0).ending[:, 0] == int(Reason.RANK)

    def is_always_deficient(self, ends: Progress, rows: Tensor) -> Tensor:
        """Going by a point near the start that has no symmetry."""
        x = self._problem.x0.detach()[rows]
        return self._is_deficient(ends, rows, x, 0.1 * wiggle(self._problem.chart.tangent_coordinates(x)))

    def saturated(self, ends: Progress, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Whether what looks like a level valley is a runaway down to the cost's rounding; and its unknown.

        Then J regains its rank on the way back.
        """
        at, start = map(self._problem.chart.tangent_coordinates, (ends.x, self._problem.x0.detach()[rows]))
        grown, flattest = at.abs() > 2 * start.abs(), quadratic_at(self._surface, ends.x, rows).lowest[:, 0]
        unknown = torch.where(grown, flattest / at, 0.0).abs().argmax(1, keepdim=True)
        back = torch.zeros_like(at).scatter_(1, unknown, -0.9) * at
        here, there = (self._is_deficient(ends, rows, ends.x, step, _UNSEEN) for step in (0 * at, back))
        return grown.gather(1, unknown)[:, 0] & here & ~there, unknown[:, 0]
