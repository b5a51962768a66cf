"""When a minimisation ends."""

from __future__ import annotations

from typing import NamedTuple

from ...runtime import thresholds
from ..minimize.rule import CostIterate, CostTrial, Forecast
from ..ops import Ops, Value, nonzero
from ..settings import Limits
from ..status import DOUBTFUL, LAST_DOUBT, RUNNING, Ending, Reason, Status
from ..step_rule import Decision

_PATIENCE = 12  # iterations without a new lowest cost or gradient
_PATIENCE_WITHOUT_HESSIAN = 50


class CostSituation(NamedTuple):
    """What the tests for minimisation look at, after the next step has been proposed."""

    iterate: CostIterate
    trial: CostTrial
    decision: Decision
    forecast: Forecast
    reach: Value  # the largest |x| so far
    peak: Value  # the largest |cost| so far
    first_slope: Value
    idle: Value  # iterations without progress
    iterations: Value
    finite: Value  # the trial is


def cost_status(ops: Ops, limits: Limits, now: CostSituation, uses_hessian: bool, final: bool) -> tuple[Value, Ending]:
    """`final` says that no second attempt will follow."""
    iterate, trial, decision, forecast = now[:4]
    eps, sample = ops.finfo.eps, iterate.sample
    size, reach, remaining = abs(iterate.at), now.reach, abs(forecast.remaining)
    if not uses_hessian:  # it mixes the unknowns, and with them their rounding
        size, reach = ops.max(size), ops.max(reach)
    floor = thresholds.ZERO_ANSWER(eps) * reach  # for an answer of zero, beside which no step is small
    small = ops.all((remaining <= limits.xtol * size) | ((size <= floor) & (remaining <= floor)))
    flat = ops.all(abs(iterate.gradient) <= 16 * eps * sample.terms)
    fraction = ops.max(sample.units * remaining) / nonzero(ops, ops.max(sample.units * abs(iterate.at)))
    arrived = (
        small
        | (flat & (fraction <= thresholds.ROUNDING_OF_A_SOLVE(eps)))
        | ((now.idle >= 2) & (fraction <= thresholds.STEP_UNSEEN_BY_COST(eps)))
    )
    influential = sample.units > 0 if iterate.held is None else iterate.held | (sample.units > 0)

    promised = abs(ops.sum(iterate.gradient * forecast.remaining))
    enough = decision.accepted & (
        (ops.max(abs(iterate.gradient)) < limits.gtol * now.first_slope)
        | (ops.maximum(abs(trial.change), promised) < limits.ftol * abs(sample.cost))
    )
    enough = enough | (abs(sample.cost) < limits.root_ftol * limits.root_ftol * now.peak)
    doubtful = ((small | flat & ~forecast.certain) & ~forecast.escaping) | (forecast.certain & arrived)
    doubtful = doubtful | decision.hopeless | (now.idle >= (_PATIENCE if uses_hessian else _PATIENCE_WITHOUT_HESSIAN))
    converged = (forecast.certain & arrived & ops.all(influential)) | (enough & ~forecast.escaping)

    status = ops.where(now.iterations >= limits.max_iter, float(Status.MAX_ITER), float(RUNNING))
    status = ops.where(doubtful, float(LAST_DOUBT if final else DOUBTFUL), status)
    status = ops.where(converged, float(Status.CONVERGED), status)
    status = ops.where(trial.first | decision.finished, status, float(RUNNING))  # not in the midst of a line search
    status = ops.where(trial.first & ~now.finite, float(Status.NON_FINITE), status)
    return status, Ending(ops.where(forecast.escaping, float(Reason.SADDLE), float(Reason.UNKNOWN)), fraction)
