"""The verdict on a root."""

from __future__ import annotations

import torch
from torch import Tensor

from ...eager.ops import moved_within_bounds
from ...eager.surface import Surface
from ...methods.progress import Progress
from ...methods.status import Status
from ...runtime import thresholds
from .base import Judgement, Unobserved, Verdict


class RootVerdict(Verdict):
    """Equations: only a root is success. `mixed` says that the method's rounding is that of the largest unknown."""

    def __init__(self, unobserved: Unobserved, surface: Surface, xtol: float, mixed: bool) -> None:
        super().__init__(unobserved)
        self._surface, self._xtol, self._mixed = surface, xtol, mixed

    def judge(self, ends: Progress, rows: Tensor) -> Judgement:
        status = torch.where(
            _is_root(self._surface, ends.x, rows, self._xtol, self._mixed), Status.CONVERGED, Status.STALLED
        )
        return Judgement(status, torch.zeros_like(rows), ends.cost)


def _is_root(surface: Surface, x: Tensor, rows: Tensor, xtol: float, mixed: bool) -> Tensor:
    """Whether each equation is no further from zero than a change of x within the tolerance takes it."""
    problem, eps = surface.problem, torch.finfo(x.dtype).eps
    size = problem.chart.tangent_coordinates(x).abs()
    reach = torch.maximum(size, problem.chart.tangent_coordinates(problem.x0[rows].detach()).abs())
    if mixed:
        size, reach = (value.amax(1, keepdim=True).expand_as(value) for value in (size, reach))
    output = surface.outputs(x, rows)
    positions = torch.arange(1, size.shape[1] + 1, device=x.device).to(x.dtype)

    def variation(step: Tensor) -> Tensor:
        # Along several directions, since the terms of an equation may cancel along one.
        directions = (torch.ones_like(positions), -(positions.sin().sign()), (2.4 * positions).cos().sign())
        moves = (moved_within_bounds(problem, rows, x, step * direction)[0] for direction in directions)
        return torch.stack(
            [(surface.outputs(moved, rows) - output).abs().nan_to_num(0.0, 0.0) for moved in moves]
        ).amax(0)

    # At a multiple root the variation is of second order, and shows how large the terms are that cancel.
    probe = thresholds.SECOND_ORDER_PROBE(eps)
    wide = x.dtype == torch.float64  # in float32 that second order is itself rounding
    allowed = variation(probe * size) * max(10 * xtol, 64 * eps, 8 * eps / probe * wide) / probe
    floor = thresholds.ROUNDING_OF_A_SOLVE(eps) if wide else 32 * eps  # for a root at zero
    return (output.abs() <= allowed + variation(floor * reach)).all(1)
