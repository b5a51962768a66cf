"""One iteration of a minimisation: judge the trial, decide whether to stop, and choose the next trial.

The loop around it is flat, with one evaluation each time round. A `Stepper` supplies the method: a
direction with a line search, or a trust region.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ...runtime import thresholds
from ..box import Box
from ..least_squares.stopping import Limits
from ..linear_model import Point
from ..ops import FLAT, Ops, Space, Value, choose, is_finite, nonzero
from ..status import DOUBTFUL, LAST_DOUBT, RUNNING, Status

_INF = float("inf")


class Sample(NamedTuple):
    """What an evaluation found. The last two fields are zero unless the method uses the Hessian H."""

    cost: Value
    gradient: Value
    units: Value  # about √|diag H|
    terms: Value  # |H||x|, the size of what makes up the gradient

    def as_point(self, ops: Ops, held: Value | None = None) -> Point:
        """In the form that a `LinearModel` takes, whose matrix is then the scaled H."""
        cosines = self.gradient / nonzero(ops, self.units)
        return Point(
            ops.full_like(self.cost, 1.0),
            self.units,
            cosines if held is None else ops.where(held, 0.0, cosines),
        )


def curvature_units(ops: Ops, diagonal: Value, terms: Value, gradient: Value, at: Value) -> Value:
    """Units in which H has entries of about 1. The second term stands in for a diagonal that is near zero."""
    pull = abs(gradient) + terms
    work = ops.sum(pull * abs(at))
    units = ops.maximum(ops.sqrt(abs(diagonal)), ops.where(work > 0, 0.5 * pull / ops.sqrt(nonzero(ops, work)), 0.0))
    return ops.where(units > 0, units, ops.sqrt(pull))


class Finding(NamedTuple):
    """About the step that was tried."""

    first: Value  # there was none: this is the start
    change: Value  # of the cost; NaN if the trial is of no use
    moved: Value
    before: Value  # the gradient
    after: Value


class Verdict(NamedTuple):
    accepted: Value
    finished: Value  # the iteration is over
    hopeless: Value


class Site(NamedTuple):
    """The current point."""

    at: Value
    sample: Sample
    gradient: Value  # zero where a bound holds the unknown
    held: Value | None
    box: Box | None
    model: Any  # the Hessian, as a `LinearModel` that also has a `spectrum()`; or a way to products with it


class Outlook(NamedTuple):
    remaining: Value  # the best guess at the way to the minimum
    certain: Value  # it is the Newton step of a positive definite Hessian
    escaping: Value  # the next step follows negative curvature


class Stepper(Protocol):
    """Its `memory` is a named tuple of per-problem values."""

    @property
    def uses_hessian(self) -> bool: ...

    def begin(self, ops: Ops, zeros: Value) -> Any: ...

    def judge(self, ops: Ops, memory: Any, found: Finding) -> tuple[Verdict, Any]: ...

    def propose(
        self, ops: Ops, memory: Any, site: Site, found: Finding, verdict: Verdict
    ) -> tuple[Value, Outlook, Any]:
        """The next step. The outlook counts only at the start, and where an iteration has finished."""

    def repeat(self, ops: Ops, memory: Any, site: Site) -> tuple[Value, Any]:
        """The step that was last proposed, derived from `site` again."""


def resolved_change(ops: Ops, old: Value, new: Value, inferred: Value, tiny: Value, peak: Value) -> tuple[Value, Value]:
    """The change of the cost, and whether rounding hides it.

    If it does, the slopes at the two ends of the step stand in: their mean, `inferred`, is exact for a
    quadratic. After a `tiny` step the cost's terms may be as large as it has ever been, which is `peak`.
    """
    measured, noise = new - old, 16 * ops.finfo.eps
    hidden = (abs(measured) <= noise * abs(old)) & (abs(inferred) <= 64 * noise * abs(old))
    hidden = hidden | (abs(measured) <= 0) | (tiny & (abs(measured) <= noise * peak))
    return ops.where(hidden, inferred, measured), hidden


class State(NamedTuple):
    x: Value
    sample: Sample  # at x; its cost is inf until the start has been evaluated
    reach: Value  # the largest |x| so far
    trial: Value
    moved: Value
    peak: Value  # the largest |cost| so far
    first_slope: Value
    lowest_cost: Value
    lowest_slope: Value
    idle: Value
    iterations: Value
    status: Value
    memory: Any

    @property
    def cost(self) -> Value:
        return self.sample.cost

    @property
    def gradient(self) -> Value:
        return self.sample.gradient


# `adopt(taken, x, point, held)` makes the trial's Hessian the current one where `taken`, and returns that.
# For a method that forms none, it returns a way to products with the derivatives at x.
Adopt = Callable[[Value, Value, Any, Value | None], Any]


class Descent(NamedTuple):
    """The rules of one solve. `final` says that no second attempt will follow."""

    ops: Ops
    stepper: Stepper
    limits: Limits
    final: bool
    space: Space = FLAT
    box: Box | None = None

    def begin(self, x: Value, iterations: Value) -> State:
        zeros = self.ops.full_like(self.space.coordinates(x), 0.0)
        zero, far, running = (self.ops.full_like(iterations, value) for value in (0.0, _INF, RUNNING))
        memory = self.stepper.begin(self.ops, zeros)
        return State(
            x,
            Sample(far, zeros, zeros, zeros),
            zeros,
            x,
            zeros,
            zero,
            zero,
            far,
            far,
            zero,
            iterations,
            running,
            memory,
        )

    def iterate(self, state: State, sample: Sample, adopt: Adopt) -> State:
        """Advance, given the `sample` at `state.trial`."""
        ops, old = self.ops, state.sample
        sample = self._without_fixed(sample)
        finite = (
            is_finite(sample.cost)
            & ops.all(is_finite(sample.gradient) & is_finite(sample.units))
            & ops.all(is_finite(state.trial))
        )
        first = ~is_finite(old.cost)
        tiny = ops.all(
            abs(state.moved) <= thresholds.STEP_UNSEEN_BY_COST(ops.finfo.eps) * abs(self.space.coordinates(state.x))
        )
        inferred = 0.5 * ops.sum((old.gradient + sample.gradient) * state.moved)
        change, hidden = resolved_change(ops, old.cost, sample.cost, inferred, tiny, state.peak)
        found = Finding(first, ops.where(finite, change, float("nan")), state.moved, old.gradient, sample.gradient)
        verdict, memory = self.stepper.judge(ops, state.memory, found)
        verdict = Verdict(*(flag & ~first for flag in verdict))

        taken = first | verdict.accepted
        x = ops.where(taken, state.trial, state.x)
        site = self._site(x, choose(ops, taken, sample, old), taken, adopt)
        step, outlook, memory = self.stepper.propose(ops, memory, site, found, verdict)

        cost, slope = site.sample.cost, ops.max(abs(site.gradient))
        progressed = (cost < state.lowest_cost) | (slope < state.lowest_slope)
        state = state._replace(
            x=x,
            sample=site.sample,
            reach=ops.maximum(state.reach, abs(site.at)),
            peak=ops.maximum(state.peak, abs(cost)),
            first_slope=ops.where(first, slope, state.first_slope),
            lowest_cost=ops.minimum(state.lowest_cost, cost),
            lowest_slope=ops.minimum(state.lowest_slope, slope),
            idle=ops.where(progressed, 0.0, ops.where(verdict.finished & hidden, state.idle + 1, state.idle)),
            iterations=ops.where(verdict.finished, state.iterations + 1, state.iterations),
            memory=memory,
        )
        status = self._status(state, site, found, verdict, outlook)
        status = ops.where(first & ~finite, float(Status.NON_FINITE), status)
        return self._with_trial(state._replace(status=status), site.at, step)

    def reconsider(self, state: State, sample: Sample, adopt: Adopt) -> State:
        """Choose the same trial again, from the `sample` at `state.x`. This lets autograd see it."""
        site = self._site(state.x, self._without_fixed(sample), state.iterations >= 0, adopt)
        step, memory = self.stepper.repeat(self.ops, state.memory, site)
        return self._with_trial(state._replace(sample=site.sample, memory=memory), site.at, step)

    def _without_fixed(self, sample: Sample) -> Sample:
        """The derivatives by a fixed unknown may be infinite, and are of no use."""
        if self.box is None:
            return sample
        return Sample(sample.cost, *(self.ops.where(self.box.fixed(), 0.0, part) for part in sample[1:]))

    def _site(self, x: Value, sample: Sample, taken: Value, adopt: Adopt) -> Site:
        ops, at = self.ops, self.space.coordinates(x)
        held, gradient = None, sample.gradient
        if self.box is not None:
            held = self.box.presses(at, gradient)
            gradient = ops.where(held, 0.0, gradient)
        if not self.stepper.uses_hessian:
            return Site(at, sample, gradient, held, self.box, adopt(taken, x, None, None))
        absent = sample.units <= 0 if held is None else held | (sample.units <= 0)
        return Site(at, sample, gradient, held, self.box, adopt(taken, x, sample.as_point(ops, held), absent))

    def _with_trial(self, state: State, at: Value, step: Value) -> State:
        landing = at + step if self.box is None else self.box.snap(self.ops, at, at + step)
        moved = landing - at
        return state._replace(trial=self.space.move(state.x, moved, landing), moved=moved)

    def _status(self, state: State, site: Site, found: Finding, verdict: Verdict, outlook: Outlook) -> Value:
        ops, limits, eps, sample = self.ops, self.limits, self.ops.finfo.eps, site.sample
        due = found.first | verdict.finished
        size, reach, remaining = abs(site.at), state.reach, abs(outlook.remaining)
        if not self.stepper.uses_hessian:  # it mixes the unknowns, and with them their rounding
            size, reach = ops.max(size), ops.max(reach)
        floor = thresholds.ZERO_ANSWER(eps) * reach  # for an answer of zero, beside which no step is small
        small = ops.all((remaining <= limits.xtol * size) | ((size <= floor) & (remaining <= floor)))
        flat = ops.all(abs(site.gradient) <= 16 * eps * sample.terms)
        share = ops.max(sample.units * remaining) / nonzero(ops, ops.max(sample.units * abs(site.at)))
        arrived = (
            small
            | (flat & (share <= thresholds.ROUNDING_OF_A_SOLVE(eps)))
            | ((state.idle >= 2) & (share <= thresholds.STEP_UNSEEN_BY_COST(eps)))
        )
        influential = sample.units > 0 if site.held is None else site.held | (sample.units > 0)

        promised = abs(ops.sum(site.gradient * outlook.remaining))
        enough = verdict.accepted & (
            (ops.max(abs(site.gradient)) < limits.gtol * state.first_slope)
            | (ops.maximum(abs(found.change), promised) < limits.ftol * abs(sample.cost))
        )
        enough = enough | (abs(sample.cost) < limits.root_ftol * limits.root_ftol * state.peak)
        patience = 12 if self.stepper.uses_hessian else 50
        doubtful = ((small | flat & ~outlook.certain) & ~outlook.escaping) | (outlook.certain & arrived)
        doubtful = doubtful | verdict.hopeless | (state.idle >= patience)
        converged = (outlook.certain & arrived & ops.all(influential)) | (enough & ~outlook.escaping)

        status = ops.where(state.iterations >= limits.max_iter, float(Status.MAX_ITER), float(RUNNING))
        status = ops.where(doubtful, float(LAST_DOUBT if self.final else DOUBTFUL), status)
        return ops.where(due, ops.where(converged, float(Status.CONVERGED), status), float(RUNNING))
