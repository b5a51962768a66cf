"""What a step rule for least squares is told, and what the rules have in common."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from ..box import Box
from ..linear_model import LinearModel, Point, ScaledStep, Step, step_in_x
from ..ops import EngineValue, Ops, Value, length, nonzero
from ..step_rule import FIRST_STEP, State, StepRule

SURPLUS = 1.5  # a gain ratio above this shows that JᵀJ overstates the curvature, so that steps fall short
LEAST_FIRST_STEP = 0.01  # times the residual, so that a start near zero can still move
_LONGEST_EXTRAPOLATION = 0.05  # as a fraction of the residual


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
    column_change: EngineValue = None  # the largest relative change of a column's norm


class SquaresIterate(NamedTuple):
    at: Value  # the coordinates of x
    point: Point
    model: LinearModel
    newton: Step | None = None  # the undamped step, for `propose`. It is valid where the rule `is_undamped`
    reach: EngineValue = None  # the largest |x| so far
    orthogonal: bool = False  # whether the model comes from QR


class SquaresRule(StepRule[State, SquaresTrial, SquaresIterate, ScaledStep], Protocol[State]):
    def is_undamped(self, ops: Ops, state: State) -> Value:
        """Whether the next step relies on A itself being well conditioned."""


def secant_multiple(ops: Ops, trial: SquaresTrial) -> Value:
    """The multiple of an undamped step that would have been best, going by its gain ratio. It is kept moderate."""
    best = 1 / ops.maximum(2 - trial.decrease / trial.predicted, 1e-3)
    return ops.minimum(best, ops.maximum(_LONGEST_EXTRAPOLATION / ops.sqrt(trial.predicted), 1.0))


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
