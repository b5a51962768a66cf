"""When the search for a root ends.

A short Newton step proves nothing: it is short beside a pole, and near the vertex of a parabola that stays above zero.
By Kantorovich's theorem it leads to a root if J hardly changes over its length, which the last trial shows.
Every other end is left to the verdict, which sees the equations one by one.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, cast

from ...runtime import thresholds
from ..box import Box
from ..linear_model import LinearModel, Point, Step, smallest_square, step_in_x
from ..ops import EngineValue, Ops, Value, is_finite, length, nonzero
from ..settings import Limits
from ..status import DOUBTFUL, LAST_DOUBT, RUNNING, Ending, Reason, Status, has_code
from ..step_rule import Decision
from .trend import Situation

_KANTOROVICH = 0.1  # the most that J may change over the Newton step, as a fraction. The theorem allows a half
_LINEAR = 100  # iterations, after which the convergence is presumably not quadratic
_REFINEMENTS = 2  # in a row that may fail to lower ‖f‖


class RootHistory(NamedTuple):
    """The last two are 1 or 0, and are about the coming trial."""

    first_norm: Value
    fresh: Value  # no rejection has shortened it, and the step before it showed no parabola
    refining: Value  # it is a step of iterative refinement, whose gain the rounding of other equations may hide


class _NormalModel(Protocol):
    def terms(self, size: EngineValue) -> EngineValue:
        """|A| · size"""


class Evidence(NamedTuple):
    """For a square system, by the normal equations."""

    before: Point  # where the trial began
    found: Point  # at the trial
    model: LinearModel
    newton: Step  # valid where the residual `is_rounding`, and where the fit has ended
    box: Box | None


def no_history(zero: Value) -> RootHistory:
    return RootHistory(zero, zero, zero)


def is_rounding(ops: Ops, at: Value, point: Point) -> Value:
    """Whether ‖f‖ may be all rounding. This is pooled: a large unknown can hide an equation that is far from solved."""
    return point.norm <= thresholds.ROUNDING_OF_A_ROOT(ops.finfo.eps) * length(ops, point.columns * at)


def with_refinement(ops: Ops, history: RootHistory, decision: Decision, at: Value, found: Point) -> Decision:
    """Accept a step of refinement if it leaves the residual at its rounding level. `at` is where it began."""
    if not ops.may_hold(history.refining > 0):
        return decision
    kept = (history.refining > 0) & is_rounding(ops, at, found) & is_finite(ops.sum(found.columns * abs(at)))
    return Decision.of(decision.first, decision.accepted | kept)


def at_least_an_ulp(ops: Ops, history: RootHistory, at: Value, point: Point, landing: Value, box: Box | None) -> Value:
    """Brent's least step, at what looks like a root. A trial that does not move could not tell that from a pole."""
    due = (history.fresh > 0) & is_rounding(ops, at, point)
    if not ops.may_hold(due):
        return landing
    ulp = 0.625 * ops.finfo.eps * abs(at)  # this rounds to one ulp, anywhere between two powers of two
    downhill = ops.where(point.cosines > 0, -ulp, ops.where(point.cosines < 0, ulp, 0.0))
    landing = landing + ops.where(due & (abs(landing - at) <= 0), downhill, 0.0)
    return landing if box is None else box.clip(ops, landing)


def root_status(
    ops: Ops, limits: Limits, now: Situation, status: Value, history: RootHistory, evidence: Evidence | None
) -> tuple[Value, Ending, RootHistory]:
    """From the `status` as a fit."""
    eps, norm, trial = ops.finfo.eps, now.point.norm, now.trial
    first_norm = ops.where(trial.first, norm, history.first_norm)
    ended = has_code(status, Status.CONVERGED) | has_code(status, DOUBTFUL) | has_code(status, LAST_DOUBT)
    proven = refining = fresh = ended & ~ended
    if evidence is not None:
        # A trial across the vertex of a parabola may find the same |J|. But each step towards it halves J, and
        # none lowers the residual tenfold.
        old, new = evidence.before.columns, evidence.found.columns
        fresh = trial.first | (now.accepted & ((trial.decrease > 0.99) | ops.all(abs(new - old) <= 0.25 * old)))
        rounding = is_rounding(ops, now.at, now.point)
        if ops.may_hold(rounding | ended):
            proven, refining = _examined(ops, limits, now, history, evidence, rounding, ended)

    # The fit's tolerances swell with |x|, so they do not end a search that still gains. No step is small beside an
    # unknown that tends to zero, however, and the verdict can try zero itself.
    vanishing = ~ops.all(abs(now.at) >= thresholds.ZERO_ANSWER(eps) * now.reach)
    gaining = now.accepted & (trial.decrease > 0.5) & (norm > smallest_square(ops.finfo) ** 0.5) & ~vanishing
    goes_on = (gaining | refining) & (now.iterations < limits.max_iter)
    # Towards a multiple root, or infinity, ‖f‖ falls at a steady rate until it underflows. The verdict is quicker.
    fading = ops.max(now.point.columns) < smallest_square(ops.finfo)
    slow = (now.iterations >= _LINEAR) & (norm < eps * eps * first_norm)
    fallen = norm < eps * first_norm
    endless = has_code(status, RUNNING) & (slow | (fading & fallen))
    endless = endless | (has_code(status, Status.MAX_ITER) & (fallen | (now.iterations >= _LINEAR)))
    status = ops.where(ended, ops.where(goes_on, float(RUNNING), float(DOUBTFUL)), status)
    status = ops.where(endless, float(DOUBTFUL), status)

    enough = norm < limits.root_ftol * first_norm
    reason = ops.where(endless, float(Reason.ROOT_UNFINISHED), float(Reason.UNKNOWN))
    reason = ops.where(proven, float(Reason.SIMPLE_ROOT), ops.where(enough, float(Reason.ROOT_FTOL), reason))
    history = RootHistory(first_norm, ops.where(fresh, 1.0, 0.0), ops.where(refining, 1.0, 0.0))
    return ops.where(proven | enough, float(Status.CONVERGED), status), Ending(reason, norm), history


def _examined(
    ops: Ops, limits: Limits, now: Situation, history: RootHistory, evidence: Evidence, rounding: Value, ended: Value
) -> tuple[Value, Value]:
    """Whether x is proven to be a root; and whether the next step is one of refinement."""
    eps, point, newton, size = ops.finfo.eps, now.point, evidence.newton, abs(now.at)
    level = thresholds.ROUNDING_OF_A_ROOT(eps)
    regular = (rounding | ended) & newton.reliable & ops.all(is_finite(point.columns))
    if evidence.box is not None:
        regular = regular & ops.all(~evidence.box.holds(now.at, point))
    step = abs(step_in_x(ops, point, newton.z))

    # How much each column would change over the Newton step, going by the trial. In an ill-conditioned system a
    # change that matters is a small part of a column.
    old, new = evidence.before.columns, evidence.found.columns
    bend = abs(new - old) / ops.minimum(old, new) * (step / nonzero(ops, ops.maximum(abs(now.trial.moved), step)))
    weakest = ops.minimum(newton.slope / nonzero(ops, ops.sum(newton.z * newton.z)), 1.0)
    linear = (history.fresh > 0) & (now.trial.predicted >= 0.5) & ops.all(bend <= _KANTOROVICH * weakest + level)

    tolerance = ops.where(ended & (limits.xtol > thresholds.LOOSE_XTOL(eps)), limits.xtol, level)
    resolved = step <= tolerance * size
    short = ops.all(resolved)
    settled = ended | ~(now.trial.decrease > 0.5) | ops.all(step <= eps * size)

    # An unknown that is small beside those that share its equations has their rounding, even after refinement.
    def has_shared_rounding() -> Value:
        terms = cast(_NormalModel, evidence.model).terms(point.columns * size)
        # Refinement leaves far less than that of an unknown that is zero. One that it does not settle is on a kink.
        known = (step <= _KANTOROVICH * size) | (point.columns * step <= thresholds.STEP_RESIDUAL(eps) * level * terms)
        return ops.all((abs(point.cosines) * point.norm <= level * terms) & (resolved | (known & (bend <= level))))

    refined = rounding & (history.refining > 0) & now.accepted & ~short
    shared = refined & ops.when(refined, has_shared_rounding) if ops.may_hold(refined) else refined

    # The squares of the residual have underflowed, and it is the residual that is small, not J.
    floor = smallest_square(ops.finfo) ** 0.5
    extent = ops.max(point.columns * now.reach)
    no_gradient = ops.all((abs(point.cosines) <= 0) & (point.columns >= eps))  # Jᵀr underflows much later
    zero = (point.norm <= 0) & ((level * extent >= floor) | no_gradient)
    zero = zero | (linear & (point.norm < floor) & (thresholds.ZERO_ANSWER_OF_A_FIT(eps) * extent >= floor))

    proven = regular & (zero | (linear & ((short & settled) | shared)))
    fresh = now.trial.first | now.accepted | (history.fresh > 0)
    return proven, regular & rounding & ~short & fresh & (now.idle < _REFINEMENTS)
