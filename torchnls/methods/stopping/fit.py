"""When least squares ends.

Heavy damping makes steps and decreases small anywhere. So a small step only raises the question, and the *undamped*
step at the current point answers it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from ...runtime import thresholds
from ..box import Box
from ..least_squares.rule import SURPLUS, SquaresTrial
from ..linear_model import Point, Step, smallest_square, step_in_x
from ..ops import EngineValue, Operand, Ops, Value, is_finite, length, nonzero
from ..settings import Limits
from ..status import DOUBTFUL, FALLBACK, RUNNING, Status

_INF = float("inf")
_PATIENCE = 12  # iterations without a new lowest cost or gradient


def resolution(ops: Ops, x: Value, point: Point) -> Value:
    """The rounding error of r as a fraction of ‖r‖, taking ‖Nx‖ for the size of the terms that make it."""
    return ops.finfo.eps * (1 + length(ops, point.columns * x / nonzero(ops, point.norm)))


def cost_noise(ops: Ops, resolution: Value) -> Value:
    """A relative change of the cost below this may be rounding."""
    return ops.minimum(16 * resolution, 0.01)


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


class CheapTests(NamedTuple):
    """Each suggests that the end has come."""

    gtol_met: Value
    ftol_met: Value
    xtol_met: Value
    stagnant: Value  # no progress, and rounding may be why
    exhausted: Value  # no further step can help

    def any(self) -> Value:
        return self.gtol_met | self.ftol_met | self.xtol_met | self.stagnant | self.exhausted


class Findings(NamedTuple):
    converged: Value
    exhausted: Value
    unreliable: Value  # the undamped step was wanted, and the normal equations could not give it
    finite: Value  # the trial is


def is_small(ops: Ops, now: Situation, step: Value, xtol: Operand, floor: Operand) -> Value:
    # The second term ends a solve whose answer is zero, where no step is small relative to x.
    return ops.all(abs(step) <= xtol * abs(now.at) + floor * now.reach)


def cheap_tests(ops: Ops, limits: Limits, now: Situation) -> CheapTests:
    trial = now.trial
    rejected = ~(now.accepted | trial.first)
    unresolvable = trial.predicted <= cost_noise(ops, now.resolution)
    return CheapTests(
        gtol_met=ops.max(abs(now.point.cosines)) <= limits.gtol,
        ftol_met=now.accepted
        & (trial.decrease <= ops.minimum(SURPLUS * trial.predicted, limits.ftol))
        & (trial.predicted <= limits.ftol),
        xtol_met=now.accepted & is_small(ops, now, trial.moved, limits.xtol, ops.finfo.eps),
        stagnant=(now.idle > 0) & (unresolvable | (now.resolution > 0.01)),
        exhausted=(rejected & ops.all(abs(trial.moved) <= 0)) | ((now.idle >= _PATIENCE) & unresolvable),
    )


def has_converged(ops: Ops, limits: Limits, now: Situation, seen: CheapTests, newton: Step) -> Value:
    """Whether the Gauss–Newton step confirms one of the cheap tests.

    `newton.slope` is the squared Newton decrement, relative to ‖r‖².
    """
    remaining = step_in_x(ops, now.point, newton.z)
    root_eps = thresholds.STEP_UNSEEN_BY_COST(ops.finfo.eps)
    noise = now.resolution
    in_noise = newton.slope <= noise * noise
    floor = ops.where(in_noise, ops.finfo.eps, thresholds.ZERO_ANSWER_OF_A_FIT(ops.finfo.eps))
    # A large part of the cost that no step can remove makes any gradient and any decrease look small.
    extent = now.point.columns * now.reach / nonzero(ops, now.point.norm)
    fraction = ops.sum(newton.z * newton.z) / nonzero(ops, ops.sum(extent * extent))
    in_place = (fraction <= limits.ftol) | (limits.promise > 1)
    by_tolerance = (
        (seen.gtol_met & (newton.slope <= limits.gtol) & (fraction <= limits.gtol))
        # Under linear convergence many small decreases add up, so the next must be far smaller.
        | (seen.ftol_met & (newton.slope <= limits.promise * limits.ftol) & in_place)
        | (seen.xtol_met & is_small(ops, now, remaining, limits.xtol, floor))
    )
    # `noise` is pooled over the unknowns, and a large one can swamp a small one. So it ends a solve
    # early only if each unknown is also known to half its digits.
    at_rounding = seen.stagnant & in_noise & ops.all(abs(remaining) <= root_eps * now.reach)
    as_good_as_it_gets = seen.exhausted & (
        (newton.slope <= ops.maximum(64 * noise * noise, root_eps))
        # Where the answer is zero, x says nothing of the terms whose rounding is all that is left.
        | ops.all(abs(remaining) <= thresholds.EXHAUSTED_STEP(ops.finfo.eps) * now.reach)
        # At a minimum with a singular Jacobian the undamped step means nothing, but the gradient is zero.
        | (ops.max(abs(now.point.cosines)) <= ops.maximum(8 * noise, limits.gtol))
    )
    return by_tolerance | at_rounding | as_good_as_it_gets


def has_no_influence(finfo: torch.finfo, x: Value, columns: Value, norm: Value) -> EngineValue:
    """For each unknown, whether doubling it would change the residual by no more than rounding."""
    return columns * abs(x) <= (100 * finfo.eps) * norm


def squares_status(
    ops: Ops, limits: Limits, now: Situation, found: Findings, box: Box | None, orthogonal: bool
) -> Value:
    """Later lines overrule earlier ones. `orthogonal` says that the QR fallback is already in use."""
    point = now.point
    no_influence = has_no_influence(ops.finfo, now.at, point.columns, point.norm)
    vanished_jacobian = ops.max(point.columns) <= 0
    if box is not None:
        no_influence = no_influence & ~box.holds(now.at, point)
        vanished_jacobian = vanished_jacobian & ops.all(~box.fixed())
    untested = now.trial.first & (point.norm > 0)  # a stationary start may be a maximum
    bad_start = now.trial.first & ~found.finite

    status = ops.where(now.iterations >= limits.max_iter, float(Status.MAX_ITER), float(RUNNING))
    status = ops.where(found.exhausted, float(Status.STALLED if orthogonal else FALLBACK), status)
    status = ops.where(
        found.converged,
        ops.where(ops.all(~no_influence) & ~untested, float(Status.CONVERGED), float(DOUBTFUL)),
        status,
    )
    if orthogonal:
        status = ops.where(vanished_jacobian, float(Status.STALLED), status)
        status = ops.where(point.norm <= 0, float(Status.CONVERGED), status)
        return ops.where(bad_start, float(Status.NON_FINITE), status)

    # Squares underflow and overflow where the residual itself is fine, and QR forms none.
    floor = smallest_square(ops.finfo) ** 0.5
    truly_zero = ops.max(point.columns * now.reach) * thresholds.ZERO_ANSWER_OF_A_FIT(ops.finfo.eps) >= floor
    status = ops.where(found.unreliable, float(FALLBACK), status)
    status = ops.where(point.norm < floor, ops.where(truly_zero, float(Status.CONVERGED), float(FALLBACK)), status)
    # `<= inf` is False only for NaN. An inf may be an overflow of the squares.
    overflowed = (point.norm <= _INF) & ops.all((point.columns <= _INF) & is_finite(now.at))
    return ops.where(bad_start, ops.where(overflowed, float(FALLBACK), float(Status.NON_FINITE)), status)
