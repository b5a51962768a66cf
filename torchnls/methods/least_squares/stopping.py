"""When a problem is finished, and whether that is success.

Heavy damping makes steps and decreases small anywhere. So a small step only raises the question,
and the *undamped* step at the current point answers it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from ...runtime import thresholds
from ..linear_model import Point, Step, step_in_x
from ..ops import Ops, Value, length, nonzero
from ..settings import Limits
from .rule import SURPLUS, SquaresTrial

_PATIENCE = 12  # iterations without a new lowest cost or gradient


def resolution(ops: Ops, x: Value, point: Point) -> Value:
    """The rounding error of r as a share of ‖r‖, taking ‖Nx‖ for the size of the terms that make it."""
    return ops.finfo.eps * (1 + length(ops, point.columns * x / nonzero(ops, point.norm)))


def cost_noise(ops: Ops, resolution: Value) -> Value:
    """A relative change of the cost below this may be rounding."""
    return ops.minimum(16 * resolution, 0.01)


class Situation(NamedTuple):
    """Everything that the tests look at, after a trial has been judged."""

    at: Value  # the coordinates of x
    reach: Value  # their largest size so far
    point: Point
    resolution: Value
    trial: SquaresTrial
    accepted: Value
    idle: Value


class Signs(NamedTuple):
    """Cheap signs that the end has come."""

    flat: Value
    settled: Value
    still: Value
    idle: Value
    exhausted: Value

    def any(self) -> Value:
        return self.flat | self.settled | self.still | self.idle | self.exhausted


def is_small(ops: Ops, now: Situation, step: Value, xtol: Value, floor: Value) -> Value:
    # The second term ends a solve whose answer is zero, where no step is small relative to x.
    return ops.all(abs(step) <= xtol * abs(now.at) + floor * now.reach)


def signs(ops: Ops, limits: Limits, now: Situation) -> Signs:
    trial = now.trial
    rejected = ~(now.accepted | trial.first)
    unresolvable = trial.predicted <= cost_noise(ops, now.resolution)
    return Signs(
        flat=ops.max(abs(now.point.cosines)) <= limits.gtol,
        settled=now.accepted
        & (trial.decrease <= ops.minimum(SURPLUS * trial.predicted, limits.ftol))
        & (trial.predicted <= limits.ftol),
        still=now.accepted & is_small(ops, now, trial.moved, limits.xtol, ops.finfo.eps),
        idle=(now.idle > 0) & (unresolvable | (now.resolution > 0.01)),
        exhausted=(rejected & ops.all(abs(trial.moved) <= 0)) | ((now.idle >= _PATIENCE) & unresolvable),
    )


def has_converged(ops: Ops, limits: Limits, now: Situation, seen: Signs, newton: Step) -> Value:
    """Whether the undamped step confirms one of the signs."""
    remaining = step_in_x(ops, now.point, newton.z)
    root_eps = thresholds.STEP_UNSEEN_BY_COST(ops.finfo.eps)
    noise = now.resolution
    in_noise = newton.slope <= noise * noise
    floor = ops.where(in_noise, ops.finfo.eps, thresholds.ZERO_ANSWER_OF_A_FIT(ops.finfo.eps))
    # A large part of the cost that no step can remove makes any gradient and any decrease look small.
    extent = now.point.columns * now.reach / nonzero(ops, now.point.norm)
    share = ops.sum(newton.z * newton.z) / nonzero(ops, ops.sum(extent * extent))
    in_place = (share <= limits.ftol) | (limits.promise > 1)
    by_tolerance = (
        (seen.flat & (newton.slope <= limits.gtol) & (share <= limits.gtol))
        # Under linear convergence many small decreases add up, so the next must be far smaller.
        | (seen.settled & (newton.slope <= limits.promise * limits.ftol) & in_place)
        | (seen.still & is_small(ops, now, remaining, limits.xtol, floor))
    )
    # `noise` is pooled over the unknowns, and a large one can swamp a small one. So it ends a solve
    # early only if each unknown is also known to half its digits.
    at_rounding = seen.idle & in_noise & ops.all(abs(remaining) <= root_eps * now.reach)
    as_good_as_it_gets = seen.exhausted & (
        (newton.slope <= ops.maximum(64 * noise * noise, root_eps))
        # Where the answer is zero, x says nothing of the terms whose rounding is all that is left.
        | ops.all(abs(remaining) <= thresholds.EXHAUSTED_STEP(ops.finfo.eps) * now.reach)
        # At a minimum with a singular Jacobian the undamped step means nothing, but the gradient is zero.
        | (ops.max(abs(now.point.cosines)) <= ops.maximum(8 * noise, limits.gtol))
    )
    return by_tolerance | at_rounding | as_good_as_it_gets


def has_no_influence(finfo: torch.finfo, x: Value, columns: Value, norm: Value) -> Value:
    """For each unknown, whether doubling it would change the residual by no more than rounding."""
    return columns * abs(x) <= (100 * finfo.eps) * norm
