"""What only many iterations of a fit can show: that it crawls, runs away, or keeps to a symmetry."""

from __future__ import annotations

from typing import NamedTuple

from ..least_squares.rule import SquaresTrial
from ..linear_model import Point
from ..ops import EngineValue, Operand, Ops, Value, nonzero

# Falls of the residual's norm that count as progress. At first the bar is high, since Newton's method is at hand.
_HEADWAY = 0.05
_PROGRESS = 5e-6
_MUCH_PROGRESS = 5e-4
_WINDOW = 12  # iterations without progress that end a runaway
_RECEDED = 1.5  # the factor by which an unknown has grown without much progress
_LONG = 20  # iterations
_COLLAPSE = 1e-8  # of the norm, in that many
_SUBSTANTIAL = 1e-4  # a step that promises a smaller fraction of the cost may be mostly rounding


class Situation(NamedTuple):
    """What the tests for least squares look at, after a trial has been judged."""

    at: Value  # the coordinates of x
    reach: Value  # their largest size so far
    point: Point
    resolution: Value
    trial: SquaresTrial
    accepted: Value
    idle: Value  # iterations without progress
    iterations: Value


class History(NamedTuple):
    # At the last progress, which is a fall of the norm, or of the largest cosine to a tenth.
    norm: Value
    cosine: Value
    since: Value  # iterations; before the QR fallback, only those that were poorly predicted
    first_norm: Value
    symmetric: Value  # 1 at the start; 2 while each step has left some unknown exactly as it was; else 0
    # The norm, and the largest |x| so far, when there last was much progress. `()` before the QR fallback.
    anchor_norm: EngineValue = ()
    anchor: EngineValue = ()
    had_rank: EngineValue = ()  # 1 if J had full rank when that began


class Trend(NamedTuple):
    symmetric: Value  # the steps may have been confined to a subspace, whose minimum may be a saddle
    slow: Value
    vanishes: Value  # the cost and an unknown converge to zero, but only linearly
    receding: Value
    underflows: Value  # the cost has fallen steadily to the end of the floating-point range
    had_rank: Value
    fastest: Operand  # the index of the unknown that has grown most


def begin(ops: Ops, zeros: Value, orthogonal: bool) -> History:
    zero, far, one = (ops.full_like(ops.sum(zeros), value) for value in (0.0, float("inf"), 1.0))
    return History(far, far, zero, far, one, *((far, zeros, zero) if orthogonal else ()))


def none(like: Value) -> Trend:
    """`like` is any condition."""
    never = like & ~like
    return Trend(never, never, never, never, never, never, 0.0)


def followed(ops: Ops, old: History, now: Situation, held: Value | None, patience: Value) -> tuple[History, Trend]:
    at, reach, point, trial, accepted = now.at, now.reach, now.point, now.trial, now.accepted
    eps, cosine, size = ops.finfo.eps, ops.max(abs(point.cosines)), abs(at)
    early = isinstance(old.anchor, tuple)
    progressed = (point.norm < (1 - (_HEADWAY if early else _PROGRESS)) * old.norm) | (cosine < 0.1 * old.cosine)
    poor = ops.where(abs(trial.decrease - trial.predicted) <= 0.25 * trial.predicted, 0.0, 1.0) if early else 1.0
    step = abs(trial.moved) * point.columns
    left_alone = (step <= 4 * eps * ops.max(step)) & (point.columns > 0)
    # Only a residual that is large beside an unknown's effect can bend the cost downward along it.
    left_alone = left_alone & (point.columns * size <= 3 * point.norm)
    confined = ~ops.all(~left_alone if held is None else ~left_alone | held)
    # The first step counts even if it is slight, or a start near the answer would seem to keep a symmetry.
    telling = ~trial.first & ((trial.predicted > _SUBSTANTIAL) | (old.symmetric < 2))
    new = old._replace(
        norm=ops.where(progressed, point.norm, old.norm),
        cosine=ops.where(progressed, cosine, old.cosine),
        since=ops.where(progressed, 0.0, old.since + poor),
        first_norm=ops.where(trial.first, point.norm, old.first_norm),
        symmetric=ops.where(telling, ops.where(confined & (old.symmetric > 0), 2.0, 0.0), old.symmetric),
    )
    never = vanishes = accepted & ~accepted
    if ops.may_hold(steady := (now.iterations >= _LONG) & (point.norm < _COLLAPSE * new.first_norm)):
        vanishes = steady & accepted & ~ops.all((size > 0.1 * reach) | (trial.moved * at >= -1e-3 * size * size))
    trend = Trend(new.symmetric > 1, new.since >= 0.25 * patience, vanishes, never, never, never, 0.0)
    if early:
        return new, trend

    underflows = steady & (point.norm < ops.finfo.tiny / eps) & ~ops.all(size < reach)
    anew = (point.norm < (1 - _MUCH_PROGRESS) * old.anchor_norm) & ~underflows
    new = new._replace(
        anchor_norm=ops.where(anew, point.norm, old.anchor_norm), anchor=ops.where(anew, reach, old.anchor)
    )
    growth = ops.where(new.anchor > 0, size / nonzero(ops, new.anchor), 0.0)
    # Along a curved valley it grows slowly, and takes longer to convict.
    most = ops.max(growth if held is None else ops.where(held, 0.0, growth))
    receding = (most > ops.where(new.since >= 3 * _WINDOW, _RECEDED**0.25, _RECEDED)) | underflows
    slow = new.since >= ops.where(receding, _WINDOW, patience)
    return new, trend._replace(
        slow=slow, receding=receding, underflows=underflows, had_rank=old.had_rank > 0, fastest=ops.argmax(growth)
    )
