"""Decide whether a point is a root, one equation at a time and in that equation's own units."""

from __future__ import annotations

import torch
from torch import Tensor

from .ops import moved_within_bounds
from .surface import Surface


def is_root(surface: Surface, x: Tensor, rows: Tensor, xtol: float, mixed: bool) -> Tensor:
    """Whether each equation is no further from zero than a change of x within the tolerance takes it.

    `mixed` says that the method's rounding is that of the largest unknown.
    """
    problem, eps = surface.problem, torch.finfo(x.dtype).eps
    size = problem.chart.places(x).abs()
    reach = torch.maximum(size, problem.chart.places(problem.x0[rows].detach()).abs())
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
    probe = eps**0.25
    wide = x.dtype == torch.float64  # in float32 that second order is itself rounding
    allowed = variation(probe * size) * max(10 * xtol, 64 * eps, 8 * eps / probe * wide) / probe
    floor = eps**0.75 if wide else 32 * eps  # for a root at zero
    return (output.abs() <= allowed + variation(floor * reach)).all(1)
