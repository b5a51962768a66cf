"""What the methods that limit their step have in common."""

from __future__ import annotations

from .linear_model import Point
from .ops import Ops, Value, length, nonzero

_LEAST_GAIN = 1e-4
SURPLUS = 1.5  # a gain above this shows that JᵀJ overstates the curvature, so that steps fall short
FIRST_STEP = 0.9  # times the scaled start; 1 would land on the origin, which is often a saddle
_LEAST_FIRST_STEP = 0.01  # times the residual, so that a start near zero can still move


def gains_enough(decrease: Value, predicted: Value) -> Value:
    return (decrease > 0) & (decrease > _LEAST_GAIN * predicted)


def shrinkage(ops: Ops, scale: Value, point: Point) -> Value:
    """How many times smaller than `scale` each column is now."""
    return ops.minimum(nonzero(ops, scale / nonzero(ops, point.columns)), 1 / ops.finfo.eps)


def first_bound(ops: Ops, at: Value, point: Point) -> Value:
    """For ‖z‖. A long first step can carry an unknown onto a plateau from which there is no way back."""
    return ops.maximum(FIRST_STEP * length(ops, point.columns * at / point.norm), _LEAST_FIRST_STEP)
