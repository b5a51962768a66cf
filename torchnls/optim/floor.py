"""Tell the rounding floor of an optimum from a stall, once an optimizer gets no further."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..methods.ops import as_float, as_tensor
from ..runtime import thresholds
from .run import Run

_DIRECTIONS = 3
MOST_PROBES = 2 * _DIRECTIONS
_SHORT = 0.01  # of the parameters that move
_CHANGED = 2  # the factor by which a slope must differ to count as another
_REACH = 0.1  # of the parameters, or of 1. A slope that changes only the loss's last digits over this is none


def loss_rounding(run: Run, size: float) -> float:
    """Of a loss whose terms have that size."""
    return 16 * run.ops.finfo.eps * size + run.ops.finfo.tiny


def is_at_floor(run: Run, gradient_here: Callable[[], Tensor]) -> bool:
    """Whether the slope changes, or meets a bound, before it has promised a decrease that the loss could show.

    That of a wrong gradient does not. On a kink it turns at once, so the next probe follows the shortest vector between
    the gradients of the two sides, as in Wolfe's conjugate subgradient method.
    """
    ops, box, x = run.ops, run.box, run.x

    def dot(a: Tensor, b: Tensor) -> float:
        return as_float(ops.dot(a, b))

    def free(gradient: Tensor) -> Tensor:
        """In units of the current one, so that no square leaves the range."""
        return (gradient if box is None else gradient.masked_fill(box.presses(x, run.gradient), 0)) / unit

    if not (unit := as_float(run.gradient_max)):
        return True
    noise = loss_rounding(run, max(run.kept.get("peak", 0.0), abs(as_float(run.loss)))) / unit
    # Parameters in half precision move only by their own rounding.
    unseen = thresholds.STEP_UNSEEN_BY_COST(max(torch.finfo(parameter.dtype).eps for parameter in run.flat.parameters))
    slope = free(run.gradient)
    for _ in range(_DIRECTIONS):
        squares, weight = dot(slope, slope), dot(slope.abs(), x.abs())
        full = (noise + unseen * weight) / squares if squares else math.inf
        if full * as_float(ops.max_abs(slope)) > _REACH * max(as_float(run.x_max), 1.0):
            return True
        # At an optimum the short probe settles it, so a small parameter is not taken out of its domain.
        short = _SHORT * weight / squares
        for multiple in (short, full) if 0 < short < full else (full,):
            probe = x - multiple * slope
            run.place(probe if box is None else as_tensor(box.clip(ops, probe)))
            there = free(gradient_here())
            if not math.isfinite(remaining := dot(there, slope) / squares):
                return False
            if not 1 / _CHANGED < remaining < _CHANGED:
                break
        else:
            return box is not None and dot(x - as_tensor(box.clip(ops, probe)), slope) < full * squares / _CHANGED
        change = there - slope
        slope = slope - min(dot(change, slope) / dot(change, change), 0.0) * change
    return True
