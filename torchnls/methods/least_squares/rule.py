"""What a step rule for least squares is told, and what the rules have in common."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..box import Box
from ..linear_model import LinearModel, Point, ScaledStep, Step, step_in_x
from ..ops import EngineValue, Ops, Value, length, nonzero
from ..step_rule import FIRST_STEP, State, StepRule

SURPLUS = 1.5  # a gain ratio above this shows that JᵀJ overstates the curvature, so that steps fall short
LEAST_FIRST_STEP = 0.01  # times the residual, so that a start near zero can still move


class SquaresTrial(NamedTuple):
    """Changes are fractions of the cost before the step."""

    first: Value  # there was no step: this is the start
    decrease: Value  # NaN if the trial is of no use
    predicted: Value
    slope: Value  # as in `Step`
    end_slope: Value  # of the cost along the step, at its end
    moved: Value  # the step
    # These are for the trust region.
    crosses_zero: EngineValue = None  # an unknown changes its sign
    columns: EngineValue = None  # their norms before the step, and after

    def keeps_columns(self, ops: Ops, tolerance: float) -> Value:
        before, after = self.columns
        return ops.all(abs(after - before) <= tolerance * before)


class SquaresIterate(NamedTuple):
    at: Value  # the coordinates of x
    point: Point
    model: LinearModel
    newton: Step | None = None  # the undamped step, for `propose`. See `SquaresIteration._for_rule`
    reach: EngineValue = None  # the largest |x| so far
    size: EngineValue = None  # ‖Nx‖ / ‖r‖
    orthogonal: bool = False  # whether the model comes from QR


class SquaresRule(StepRule[State, SquaresTrial, SquaresIterate, ScaledStep], Protocol[State]):
    def is_undamped(self, ops: Ops, state: State) -> Value:
        """Whether the next step relies on A itself being well conditioned."""


def shrinkage(ops: Ops, scale: Value, point: Point) -> Value:
    """How many times smaller than `scale` each column is now. Moré scales by the largest that it has been."""
    return ops.minimum(nonzero(ops, scale / nonzero(ops, point.columns)), 1 / ops.finfo.eps)


def first_bound(ops: Ops, iterate: SquaresIterate) -> Value:
    """For ‖z‖. A long first step can carry an unknown onto a plateau from which there is no way back."""
    point = iterate.point
    return ops.maximum(FIRST_STEP * length(ops, point.columns * iterate.at / point.norm), LEAST_FIRST_STEP)


def landed(ops: Ops, box: Box | None, iterate: SquaresIterate, step: ScaledStep) -> tuple[ScaledStep, Value]:
    """The step, bent to stay within the bounds; and the coordinates that it leads to."""
    if box is None:
        return step, iterate.at + step_in_x(ops, iterate.point, step.z)
    return box.confine(ops, iterate.at, iterate.point, iterate.model, step)
