"""When least squares ends.

Heavy damping makes steps and decreases small anywhere. So a small step only raises the question, and the *undamped*
step at the current point answers it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from ...runtime import thresholds
from ..box import Box
from ..least_squares.rule import SURPLUS
from ..linear_model import Point, Step, smallest_square, step_in_x
from ..ops import EngineValue, Operand, Ops, Value, is_finite, length, nonzero, reciprocal
from ..settings import Limits
from ..status import DOUBTFUL, FALLBACK, LAST_DOUBT, RUNNING, Ending, Reason, Status, has_code
from .trend import Situation, Trend

_INF = float("inf")
_PATIENCE = 12  # iterations without a new lowest cost or gradient
_COLLAPSE = 0.99  # a decrease of the cost, which no parabola without a root allows
_EXACT_FIT = 0.1  # a resolution at which the residual is all rounding


def size_of(ops: Ops, x: Value, point: Point) -> Value:
    """‖Nx‖ / ‖r‖"""
    return length(ops, point.columns * abs(x) * reciprocal(ops, point.norm))


def resolution(ops: Ops, x: Value, point: Point) -> Value:
    """The rounding error of r as a fraction of ‖r‖, taking ‖Nx‖ for the size of the terms that make it."""
    return ops.finfo.eps * (1 + size_of(ops, x, point))


def cost_noise(ops: Ops, resolution: Value) -> Value:
    """A relative change of the cost below this may be rounding."""
    return ops.minimum(16 * resolution, 0.01)


class CheapTests(NamedTuple):
    """Each suggests that the end has come."""

    gtol_met: Value
    ftol_met: Value
    xtol_met: Value
    stagnant: Value  # no progress, and rounding may be why
    exhausted: Value  # no further step can help
    close: Value  # the gradient leaves each unknown, taken alone, next to nothing to move

    def any(self) -> Value:
        return self.gtol_met | self.ftol_met | self.xtol_met | self.stagnant | self.exhausted | self.close


class Findings(NamedTuple):
    converged: Value
    ending: Ending  # the test that was met; else NO_DESCENT, with the fraction of the cost that the model promises
    exhausted: Value
    newton: Step
    examined: Value  # whether `newton` is valid
    finite: Value  # the trial is


def is_small(ops: Ops, now: Situation, step: Value, xtol: Operand, floor: Operand) -> Value:
    # The second term ends a solve whose answer is zero, where no step is small relative to x.
    return ops.all(abs(step) <= xtol * abs(now.at) + floor * now.reach)


def cheap_tests(ops: Ops, limits: Limits, now: Situation, predicts: bool) -> CheapTests:
    """With `predicts` a test may be met by what the next step promises, which spares its evaluation.

    A root needs that trial for its proof, and a graph would pay for the question with a factorisation.
    """
    trial = now.trial
    rejected = ~(now.accepted | trial.first)
    unresolvable = trial.predicted <= cost_noise(ops, now.resolution)
    cosine = ops.max(abs(now.point.cosines))
    slight = (trial.decrease <= limits.ftol) & (trial.predicted <= limits.ftol)
    close = rejected & now.accepted
    if predicts:
        slight = slight | (cosine * cosine < limits.promise * limits.ftol)
        each_alone = abs(now.point.cosines) * now.point.norm <= 4 * ops.finfo.eps * now.point.columns * abs(now.at)
        close = ~trial.first & (ops.all(each_alone) | (now.resolution >= 1))
    return CheapTests(
        gtol_met=cosine <= limits.gtol,
        ftol_met=now.accepted & slight & (trial.decrease <= SURPLUS * trial.predicted),
        xtol_met=now.accepted & is_small(ops, now, trial.moved, limits.xtol, ops.finfo.eps),
        stagnant=(now.idle > 0) & (unresolvable | (now.resolution > 0.01)),
        exhausted=(rejected & ops.all(abs(trial.moved) <= 0)) | ((now.idle >= _PATIENCE) & unresolvable),
        close=close,
    )


def ends_regardless(ops: Ops, limits: Limits, now: Situation, finite: Value) -> Value:
    """Whether `squares_status` may end a problem that meets none of the cheap tests."""
    tiny = now.point.norm < smallest_square(ops.finfo) ** 0.5
    return tiny | (now.iterations >= limits.max_iter) | (now.trial.first & ~finite)


def convergence(ops: Ops, limits: Limits, now: Situation, seen: CheapTests, newton: Step) -> tuple[Value, Ending]:
    """Whether the Gauss–Newton step confirms one of the cheap tests, and which.

    `newton.slope` is the squared Newton decrement, relative to ‖r‖².
    """
    point, eps, noise, size = now.point, ops.finfo.eps, now.resolution, abs(now.at)
    remaining = abs(step_in_x(ops, point, newton.z))
    in_noise = newton.slope <= noise * noise
    # No step is small beside an answer of zero. But only a cost that collapses shows that zero is where x is going.
    collapses = now.accepted & (now.trial.decrease > _COLLAPSE)
    floor = ops.where(in_noise, eps, ops.where(collapses, thresholds.ZERO_ANSWER_OF_A_FIT(eps), 0.0))
    # A large part of the cost that no step can remove makes any gradient and any decrease look small.
    extent = point.columns * size * reciprocal(ops, point.norm)
    fraction = ops.sum(newton.z * newton.z) / nonzero(ops, ops.sum(extent * extent))
    in_place = (fraction <= limits.ftol) | (limits.promise > 1)
    by_gtol = seen.gtol_met & (newton.slope <= limits.gtol) & (fraction <= limits.gtol)
    # Under linear convergence many small decreases add up, so the next must be far smaller.
    by_ftol = seen.ftol_met & (newton.slope <= limits.promise * limits.ftol) & in_place
    short = is_small(ops, now, remaining, ops.where(seen.xtol_met, limits.xtol, 2 * eps), floor)
    by_xtol = (newton.slope >= 0) & (seen.xtol_met | seen.close) & short
    # `noise` is pooled over the unknowns, and a large one can swamp a small one. So each must also have settled.
    at_rounding = seen.stagnant & in_noise & ops.all(remaining <= thresholds.STEP_UNSEEN_BY_COST(eps) * now.reach)
    settled = ops.all((remaining <= thresholds.NEAR_MINIMUM(eps) * size) | (extent <= 8 * noise))
    at_rounding = at_rounding | (seen.exhausted & (newton.slope <= 64 * noise * noise) & settled)

    rounded = ops.where(noise >= _EXACT_FIT, float(Reason.EXACT_FIT), float(Reason.ROUNDING))
    ending = Ending(ops.where(at_rounding, rounded, float(Reason.NO_DESCENT)), newton.slope)
    ending = ending.unless(ops, by_gtol, Reason.GTOL, ops.max(abs(point.cosines)))
    ending = ending.unless(ops, by_ftol, Reason.FTOL, newton.slope).unless(ops, by_xtol, Reason.XTOL, fraction)
    return by_gtol | by_ftol | by_xtol | at_rounding, ending


def has_no_influence(finfo: torch.finfo, x: Value, columns: Value, norm: Value) -> EngineValue:
    """For each unknown, whether doubling it would change the residual by no more than rounding."""
    return columns * abs(x) <= (100 * finfo.eps) * norm


def squares_status(
    ops: Ops, limits: Limits, now: Situation, found: Findings, trend: Trend, box: Box | None, orthogonal: bool
) -> tuple[Value, Ending]:
    """Later lines overrule earlier ones. `orthogonal` says that the QR fallback is already in use."""
    point, newton, eps = now.point, found.newton, ops.finfo.eps
    no_influence = has_no_influence(ops.finfo, now.at, point.columns, point.norm)
    if box is not None:
        no_influence = no_influence & ~box.holds(now.at, point)
    exact = now.resolution >= _EXACT_FIT
    # An unknown that is near zero has no influence by that measure, wherever it is.
    blind, far = ~ops.all(~no_influence), ~ops.all(~no_influence | (abs(now.at) < 1e-3 * now.reach))
    # JᵀJ cannot tell a minimum from a saddle or a kink at a stationary start, or after a symmetric path. A rank
    # that J lacks throughout is a freedom of the model, but one that it has lost may be the end of a runaway.
    deficient = ~newton.reliable & ~exact
    uncertain = blind | (((now.iterations <= 0) | trend.symmetric) & ~exact) | (deficient & trend.had_rank)
    stuck = (found.exhausted | trend.slow if orthogonal else found.exhausted) & ~found.converged

    status = ops.where(now.iterations >= limits.max_iter, float(Status.MAX_ITER), float(RUNNING))
    status = ops.where(stuck, float(DOUBTFUL if orthogonal else FALLBACK), status)
    status = ops.where(
        found.converged, ops.where(uncertain | deficient, float(DOUBTFUL), float(Status.CONVERGED)), status
    )
    ending = found.ending.unless(ops, deficient & found.converged, Reason.STATIONARY, ops.max(abs(point.cosines)))
    ending = ending.unless(ops, found.converged & uncertain, Reason.UNCERTAIN, 0.0)
    ending = ending.unless(ops, found.converged & blind & exact, Reason.EXACT_FIT, 0.0)
    status = ops.where(has_code(status, DOUBTFUL) & (far | (found.converged & exact)), float(LAST_DOUBT), status)
    vanishes = trend.vanishes & has_code(status, RUNNING)
    status, ending = ops.where(vanishes, float(DOUBTFUL), status), ending.unless(ops, vanishes, Reason.VANISHES, 0.0)
    bad_start = now.trial.first & ~found.finite
    if orthogonal:
        if not isinstance(newton.truncated, tuple):
            beyond = found.converged & newton.truncated
            status = ops.where(beyond, float(DOUBTFUL), status)
            ending = ending.unless(ops, beyond, Reason.IMPRECISE, limits.rounding)
        zero = point.norm <= 0
        status, ending = (
            ops.where(zero, float(Status.CONVERGED), status),
            ending.unless(ops, zero, Reason.EXACT_FIT, 0.0),
        )
        recedes = trend.receding & (has_code(status, DOUBTFUL) | has_code(status, LAST_DOUBT) | trend.underflows)
        status = ops.where(recedes, float(DOUBTFUL), status)
        ending = ending.unless(ops, recedes, Reason.RECEDES, trend.fastest)
        # The verdict asks for the rank of J by a run of no iterations.
        ending = ending.unless(ops, now.trial.first & ~newton.reliable & (limits.max_iter <= 0), Reason.RANK, 0.0)
        return ops.where(bad_start, float(Status.NON_FINITE), status), ending

    # Squares underflow and overflow where the residual itself is fine, and QR forms none.
    floor = smallest_square(ops.finfo) ** 0.5
    underflows = point.norm < floor
    truly_zero = ops.max(point.columns * now.reach) * thresholds.ZERO_ANSWER_OF_A_FIT(eps) >= floor
    # Newton's method pays where the residual is large, and the linear model sees that.
    slow = trend.slow & ~found.converged & ~found.exhausted & (newton.slope < _COLLAPSE)
    status, ending = ops.where(slow, float(DOUBTFUL), status), ending.unless(ops, slow, Reason.SLOW, newton.slope)
    status = ops.where(found.examined & ~newton.reliable, float(FALLBACK), status)
    status = ops.where(underflows, ops.where(truly_zero, float(Status.CONVERGED), float(FALLBACK)), status)
    # `<= inf` is False only for NaN. An inf may be an overflow of the squares.
    overflowed = (point.norm <= _INF) & ops.all((point.columns <= _INF) & is_finite(now.at))
    status = ops.where(bad_start, ops.where(overflowed, float(FALLBACK), float(Status.NON_FINITE)), status)
    return status, ending.unless(ops, underflows, Reason.EXACT_FIT, 0.0)
