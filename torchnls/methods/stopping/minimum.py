"""When a minimisation ends.

Only Newton's method can tell by itself that it is at a minimum: its step is short for each unknown, and the Hessian is
positive definite and no longer changes. Every other end is in doubt, and left to the driver's verdict.
"""

from __future__ import annotations

from typing import NamedTuple

from ...runtime import thresholds
from ..minimize.rule import CostIterate, CostTrial, Forecast, Sample
from ..ops import Ops, Value, nonzero
from ..settings import Limits
from ..status import DOUBTFUL, LAST_DOUBT, RUNNING, Ending, Reason, Status
from ..step_rule import Decision

_INF = float("inf")
_PATIENCE = 12  # iterations without a new lowest cost or gradient
_PATIENCE_WITHOUT_HESSIAN = 50
_PATIENCE_WITH_A_RUNAWAY = 5
_COLLAPSE = 1e-3  # of a curvature, beside the largest that it has been
STRIDE = 1e-3  # relative to an unknown: a move that is no mere correction


class Record(NamedTuple):
    """What the tests remember of the iterations so far."""

    reach: Value  # the largest |x|
    stiffness: Value  # the largest diagonal of the Hessian
    peak: Value  # the largest |cost|
    first_slope: Value
    lowest_cost: Value
    lowest_slope: Value
    idle: Value  # iterations without progress
    receding: Value  # iterations in which an unknown has grown, since the cost stopped falling
    stride: Value  # the last such growth
    drift: Value  # the relative changes of the Hessian's diagonal over the last trial, summed
    waited: Value  # 1 if the last step was already short
    resumed: Value  # 1 if another run has led to the start
    rejections: Value
    untouched: Value  # 1 while some unknown has been at zero without a slope, as autograd has it on the kink of |x|

    @staticmethod
    def empty(ops: Ops, zeros: Value, iterations: Value, uses_hessian: bool) -> Record:
        zero, far = ops.full_like(iterations, 0.0), ops.full_like(iterations, _INF)
        return Record(
            zeros,
            zeros if uses_hessian else zero,
            zero,
            zero,
            far,
            far,
            zero,
            zero,
            far,
            far,
            zero,
            ops.minimum(iterations, 1.0),
            zero,
            ops.full_like(iterations, 1.0),
        )


class CostSituation(NamedTuple):
    """What the tests for minimisation look at, after the next step has been proposed."""

    iterate: CostIterate
    trial: CostTrial
    decision: Decision
    forecast: Forecast
    before: Sample  # where the trial started
    after: Sample  # at the trial
    hidden: Value  # rounding hides the trial's change of the cost
    finite: Value  # the trial is
    cornered: Value  # if it is not, that is only for a derivative on a bound
    iterations: Value


class _Step(NamedTuple):
    """What the step that is left says."""

    arrived: Value  # x is a minimum
    short: Value  # more steps would not tell
    fraction: Value  # its length, relative to x


def cost_status(
    ops: Ops, limits: Limits, record: Record, now: CostSituation, uses_hessian: bool, final: bool
) -> tuple[Value, Ending, Record]:
    """`final` says that no second attempt will follow."""
    iterate, trial, decision, forecast = now[:4]
    cost, slope = abs(iterate.sample.cost), ops.max(abs(iterate.gradient))
    record = _noted(ops, record, now, slope)
    if uses_hessian:
        record = record._replace(stiffness=ops.maximum(record.stiffness, iterate.sample.diagonal))
    promised = abs(ops.sum(iterate.gradient * forecast.remaining))
    by_gtol = decision.accepted & (slope < limits.gtol * record.first_slope)
    by_ftol = decision.accepted & (ops.maximum(abs(trial.change), promised) < limits.ftol * cost)
    enough = (by_gtol | by_ftol | (cost < limits.root_ftol * limits.root_ftol * record.peak)) & ~forecast.escaping
    patience = _PATIENCE if uses_hessian else _PATIENCE_WITHOUT_HESSIAN
    stuck = decision.hopeless | (record.idle >= patience) | (record.receding >= _PATIENCE_WITH_A_RUNAWAY)
    # At a kink Newton's steps zigzag, and most are rejected.
    slow = record.rejections >= (2 * limits.patience if uses_hessian else _INF)
    spent, due = now.iterations >= limits.max_iter, trial.first | decision.finished  # not amid a line search

    def ended() -> tuple[Value, Ending, Value, Value]:
        drift, waited = record.drift, record.waited
        if uses_hessian:
            step, drift, waited = _newtons_step(ops, limits, record, now, promised)
            step = step._replace(arrived=step.arrived & (record.untouched <= 0), short=step.short | step.arrived)
        else:
            step = _step_without_hessian(ops, limits, record, now)
        doubtful, doubt = (step.short & ~forecast.escaping) | stuck, float(LAST_DOUBT if final else DOUBTFUL)
        status = ops.where(doubtful | slow, doubt, ops.where(spent, float(Status.MAX_ITER), float(RUNNING)))
        status = ops.where(step.arrived | enough, float(Status.CONVERGED), status)
        status = ops.where(trial.first & ~now.finite, ops.where(now.cornered, doubt, float(Status.NON_FINITE)), status)
        # The verdict confirms a runaway, and names its unknown.
        reason = ops.where(doubtful & (record.receding >= 2), float(Reason.RECEDES), float(Reason.UNKNOWN))
        reason = ops.where(forecast.escaping, float(Reason.SADDLE), reason)
        reason = ops.where(slow & ~doubtful, float(Reason.SLOW), reason)
        tolerated = ops.where(by_gtol, float(Reason.SMALL_GRADIENT), float(Reason.SMALL_DECREASE))
        reason = ops.where(step.arrived, float(Reason.NEWTON_STEP), ops.where(enough, tolerated, reason))
        share = ops.where(by_gtol, slope, abs(trial.change)) / nonzero(
            ops, ops.where(by_gtol, record.first_slope, cost)
        )
        return status, Ending(reason, ops.where(enough & ~step.arrived, share, step.fraction)), drift, waited

    # Most iterations are far from any end, and spared the tests.
    tested = due & (
        enough
        | stuck
        | slow
        | spent
        | (trial.first & ~now.finite)
        | _may_be_short(ops, limits, record, now, uses_hessian)
    )
    running, zero = ops.full_like(cost, float(RUNNING)), ops.full_like(cost, 0.0)
    status, ending, drift, waited = (
        ops.when(tested, ended) if ops.may_hold(tested) else (running, Ending(zero, zero), zero, zero)
    )
    drift = ops.where(tested, drift, ops.where(due, _INF, record.drift))
    waited = ops.where(tested, waited, ops.where(due, 0.0, record.waited))
    return ops.where(tested, status, running), ending, record._replace(drift=drift, waited=waited)


def _may_be_short(ops: Ops, limits: Limits, record: Record, now: CostSituation, uses_hessian: bool) -> Value:
    """A cheap condition that every short step meets."""
    eps, size, remaining = ops.finfo.eps, abs(now.iterate.at), abs(now.forecast.remaining)
    floor, slope = thresholds.ZERO_ANSWER(eps), abs(now.iterate.gradient)
    if not uses_hessian:
        return (ops.max(remaining) <= limits.xtol * ops.max(size) + floor) | (ops.max(slope) <= 0)
    short = ops.all(remaining <= (limits.xtol + thresholds.ROUNDING_OF_A_SOLVE(eps)) * size + floor)
    return short | (record.idle >= 2) | _is_adrift(ops, now)


def _is_adrift(ops: Ops, now: CostSituation) -> Value:
    """There is no Newton step, and the gradient is mere rounding, or x is about to overflow."""
    flat = ops.all(abs(now.iterate.gradient) <= 16 * ops.finfo.eps * now.iterate.sample.terms)
    return ~now.forecast.certain & (flat | (ops.max(abs(now.iterate.at)) > ops.finfo.max**0.5))


def _noted(ops: Ops, record: Record, now: CostSituation, slope: Value) -> Record:
    cost, size, decision = now.iterate.sample.cost, abs(now.iterate.at), now.decision
    progressed = (cost < record.lowest_cost) | (slope < record.lowest_slope)
    stopped = decision.accepted & (abs(now.trial.change) <= thresholds.SPENT_DESCENT(ops.finfo.eps) * record.peak)
    receding = ops.where(decision.accepted & ~stopped, 0.0, record.receding)
    stride, steep, held = record.stride, (abs(now.iterate.gradient) > 0) | (size > 0), now.iterate.held
    if ops.may_hold(stopped):
        growth = ops.max(ops.where((1 - STRIDE) * size > record.reach, size - record.reach, 0.0))
        # Towards a flat minimum, such as that of x⁴, the strides shrink.
        receding = ops.where(stopped & (growth >= 0.95 * stride), receding + 1, receding)
        stride = ops.where(stopped & (growth > 0), growth, stride)
    return record._replace(
        reach=ops.maximum(record.reach, size),
        peak=ops.maximum(record.peak, abs(cost)),
        first_slope=ops.where(decision.first, slope, record.first_slope),
        lowest_cost=ops.minimum(record.lowest_cost, cost),
        lowest_slope=ops.minimum(record.lowest_slope, slope),
        idle=ops.where(progressed, 0.0, ops.where(decision.finished & now.hidden, record.idle + 1, record.idle)),
        receding=receding,
        stride=stride,
        untouched=ops.where(ops.all(steep if held is None else steep | held), 0.0, record.untouched),
        rejections=ops.where(decision.first | decision.accepted, record.rejections, record.rejections + 1),
    )


def zero_floor(ops: Ops, reach: Value) -> Value:
    """Below this an unknown may be on its way to zero, beside which no step is small. A far start does not raise it."""
    return thresholds.ZERO_ANSWER(ops.finfo.eps) * ops.minimum(reach, 1.0)


def _step_without_hessian(ops: Ops, limits: Limits, record: Record, now: CostSituation) -> _Step:
    size, remaining = abs(now.iterate.at), abs(now.forecast.remaining)
    largest, longest, floor = ops.max(size), ops.max(remaining), zero_floor(ops, ops.max(record.reach))
    short = (longest <= limits.xtol * largest) | (ops.maximum(largest, longest) <= floor)
    # These methods mix the unknowns' rounding, so each is held to its own size only once the verdict has objected.
    short = short & ((record.resumed <= 0) | ops.all((remaining <= limits.xtol * size) | (remaining <= floor)))
    return _Step(short & ~short, short | ops.all(abs(now.iterate.gradient) <= 0), longest / nonzero(ops, largest))


def _newtons_step(
    ops: Ops, limits: Limits, record: Record, now: CostSituation, promised: Value
) -> tuple[_Step, Value, Value]:
    """With the record's next `drift` and `waited`."""
    iterate, forecast, eps = now.iterate, now.forecast, ops.finfo.eps
    sample, size, remaining = iterate.sample, abs(iterate.at), abs(forecast.remaining)
    units, noise, root = sample.units, 16 * eps * sample.terms, ops.sqrt(abs(sample.cost))
    left, extent, flat = units * remaining, ops.max(units * size), abs(iterate.gradient) <= noise
    small = (remaining <= limits.xtol * size) | (flat & (remaining <= thresholds.ROUNDING_OF_A_SOLVE(eps) * size))
    # An answer of zero: the step leads there, or is the rounding of the other unknowns or of the cost's terms.
    floor = thresholds.ZERO_ANSWER(eps) * ops.minimum(ops.max(units * record.reach), units)  # `zero_floor`, in units
    slight = (left <= floor) & (units > 0)
    vanishes = units * abs(iterate.at + forecast.remaining) <= thresholds.STEP_RESIDUAL(eps) * ops.minimum(
        floor, extent
    )
    zero = (slight & (flat | vanishes)) | ((left <= eps * root) & (remaining <= thresholds.ZERO_ANSWER(eps)))
    # Steps that no longer help are the gradient's rounding, if they are too short to be anything else.
    unseen = (remaining <= thresholds.STEP_UNSEEN_BY_COST(eps) * size) | (
        left <= thresholds.ROUNDING_OF_A_SOLVE(eps) * root
    )
    close = ops.all(small | zero | ((record.idle >= 2) & (unseen | slight)))
    drift, steady = _steadiness(ops, record, now, promised)

    decided = units > 0
    if iterate.box is not None and iterate.held is not None:  # a gradient of mere rounding may hide a way down
        decided = iterate.box.fixed() | (decided & ~iterate.held) | (iterate.held & (abs(sample.gradient) > noise))
    arrived = forecast.certain & close & steady & ops.all(decided)
    # A Hessian that has changed gets one more step to settle.
    near = close | (~steady & ops.all(small | (slight & (units * size <= floor))))
    last = ~forecast.certain | (record.waited > 0) | (now.iterations >= limits.max_iter)
    step = _Step(arrived, (near & last) | _is_adrift(ops, now), ops.max(left) / nonzero(ops, extent))
    return step, drift, ops.where(near, 1.0, 0.0)


def _steadiness(ops: Ops, record: Record, now: CostSituation, promised: Value) -> tuple[Value, Value]:
    """The drift of the Hessian, and whether it is little beside the curvature along the Newton step.

    This is Kantorovich's condition for a minimum nearby. Towards an inflection the curvature halves with each step.
    """
    iterate, trial, eps = now.iterate, now.trial, ops.finfo.eps
    sample, size = iterate.sample, abs(iterate.at)
    changes = abs(now.after.diagonal - now.before.diagonal) / nonzero(ops, abs(sample.diagonal))
    drift = ops.sum(changes if iterate.held is None else ops.where(iterate.held, 0.0, changes))
    moved, left = sample.units * trial.moved, sample.units * now.forecast.remaining
    taken, ahead = ops.dot(moved, moved), ops.dot(left, left)
    drift = drift * ops.sqrt(ops.maximum(ahead / nonzero(ops, taken), 1.0))  # as it would be over the whole step
    drift = ops.where(~trial.first & ~ops.all(abs(trial.moved) <= 0), drift, record.drift)
    curvature = ops.where(ahead > 0, promised, abs(ops.dot(trial.moved, trial.after - trial.before)))
    curvature = curvature / nonzero(ops, ops.where(ahead > 0, ahead, taken))
    superlinear = (ahead <= 1e-4 * taken) & (drift <= 0.1) & (curvature >= 1e-4)
    # A start that no step can improve shows no drift. There the curvature must be more than rounding leaves of none.
    visible = sample.diagonal * size * size >= thresholds.FLAT_CURVATURE(eps) * abs(sample.cost)
    visible = visible | (size <= 0) if iterate.held is None else visible | (size <= 0) | iterate.held
    exact = trial.first & ops.all(visible & (abs(now.forecast.remaining) <= 8 * eps * size))
    # Nor does an unknown that has come to rest, perhaps an ulp from an inflection, where it has lost its curvature.
    known = (abs(trial.moved) > 0) | (sample.diagonal >= _COLLAPSE * record.stiffness)
    known = known if iterate.held is None else known | iterate.held
    return drift, ((drift <= 0.5 * curvature) | superlinear | exact) & ops.all(known)
