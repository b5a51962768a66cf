"""One iteration: judge the trial point, decide whether to stop, and choose the next trial.

The loop around it is flat. A rejection, a NaN trial or a failed factorisation is an ordinary
iteration, so problems that run side by side never wait for one another's inner loops.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ...runtime import thresholds
from ..box import Box
from ..linear_model import LinearModel, Point, Step, smallest_square, step_in_x
from ..ops import FLAT, Ops, Space, Value, choose, is_finite
from ..status import DOUBTFUL, NEEDS_CARE, RUNNING, Status, has_code
from ..step_rule import Evidence, Rule, Trial
from . import stopping
from .stopping import Limits, Situation

_INF = float("inf")


class State(NamedTuple):
    x: Value
    point: Point  # at x; its norm is inf until the start has been evaluated
    resolution: Value  # at x
    reach: Value
    trial: Value  # where the engine evaluates next
    moved: Value  # the step to `trial`
    slope: Value
    predicted: Value
    gain_ratio: Value  # of the last trial, for callbacks
    first_norm: Value
    lowest_norm: Value
    lowest_cosine: Value
    idle: Value
    iterations: Value
    status: Value
    memory: Any

    @property
    def cost(self) -> Value:
        return 0.5 * self.point.norm * self.point.norm

    @property
    def gradient(self) -> Value:
        return self.point.cosines * self.point.columns * self.point.norm


# `adopt(taken, point, held)` makes the trial's linear model the current one where `taken`, without the
# unknowns `held` (None if there are no bounds), and returns the current one.
Adopt = Callable[[Value, Point, Value | None], LinearModel]


class Solver(NamedTuple):
    """The rules of one solve. With `orthogonal` the model comes from QR, else from normal equations."""

    ops: Ops
    rule: Rule
    limits: Limits
    orthogonal: bool
    space: Space = FLAT
    box: Box | None = None
    equations: int | None = None  # how many there are, if only a root counts as success

    def begin(self, x: Value, iterations: Value, resumed: bool = False) -> State:
        def scalar(value: float) -> Value:
            return self.ops.full_like(iterations, value)

        zeros = self.ops.full_like(self.space.coordinates(x), 0.0)
        return State(
            x=x,
            point=Point(scalar(_INF), zeros, zeros),
            resolution=scalar(0.0),
            reach=zeros,
            trial=x,
            moved=zeros,
            slope=scalar(0.0),
            predicted=scalar(0.0),
            gain_ratio=scalar(0.0),
            first_norm=scalar(0.0),
            lowest_norm=scalar(_INF),
            lowest_cosine=scalar(_INF),
            idle=scalar(0.0),
            iterations=iterations,
            status=scalar(RUNNING),
            memory=self.rule.begin(self.ops, zeros, resumed or self.orthogonal),
        )

    def iterate(self, state: State, found: Point, adopt: Adopt) -> State:
        """Advance, given what was `found` at `state.trial`."""
        ops = self.ops
        finite = is_finite(found.norm) & ops.all(is_finite(found.columns)) & ops.all(is_finite(state.trial))
        free, held = self._without_held(state.trial, found)
        trial, memory = self._judge(state, found, held, finite)
        taken = trial.first | trial.accepted
        x = ops.where(taken, state.trial, state.x)
        point = choose(ops, taken, free, state.point)
        model = adopt(taken, point, held)

        at = self.space.coordinates(x)
        cosine = ops.max(abs(point.cosines))
        progressed = (point.norm < state.lowest_norm) | (cosine < state.lowest_cosine)
        progressed = progressed | (trial.accepted & (trial.predicted > 1024 * state.resolution * state.resolution))
        now = Situation(
            at=at,
            reach=ops.maximum(state.reach, abs(at)),
            point=point,
            resolution=stopping.resolution(ops, at, point),
            trial=trial,
            idle=ops.where(progressed, 0.0, state.idle + 1),
        )
        iterations = ops.where(trial.first, state.iterations, state.iterations + 1)
        memory = self.rule.learn(ops, memory, trial, at, point)

        seen = stopping.signs(ops, self.limits, now)
        examined = seen.any() | self.rule.is_undamped(ops, memory)
        newton = ops.when(examined, model.undamped)
        converged = examined & stopping.has_converged(ops, self.limits, now, seen, newton)
        status = self._status(now, converged, seen.exhausted, examined & ~newton.reliable, finite, iterations)
        first_norm = ops.where(trial.first, point.norm, state.first_norm)
        if self.equations is not None:
            status = self._for_a_root(status, now, newton, first_norm)
        state = state._replace(
            x=x,
            point=point,
            resolution=now.resolution,
            reach=now.reach,
            gain_ratio=trial.decrease / trial.predicted,
            first_norm=first_norm,
            lowest_norm=ops.minimum(state.lowest_norm, point.norm),
            lowest_cosine=ops.minimum(state.lowest_cosine, cosine),
            idle=now.idle,
            iterations=iterations,
            status=status,
            memory=memory,
        )
        if not ops.may_hold(has_code(status, RUNNING)):
            return state
        return self._with_next_trial(state, at, model, newton, trial.first)

    def reconsider(self, state: State, found: Point, adopt: Adopt) -> State:
        """Choose the same trial again, from what was `found` at `state.x`. This lets autograd see it."""
        point, held = self._without_held(state.x, found)
        model = adopt(state.iterations >= 0, point, held)
        at = self.space.coordinates(state.x)
        return self._with_next_trial(state._replace(point=point), at, model, model.undamped(), state.iterations <= 0)

    def _without_held(self, x: Value, found: Point) -> tuple[Point, Value | None]:
        if self.box is None:
            return found, None
        held = self.box.holds(self.space.coordinates(x), found)
        return found._replace(cosines=self.ops.where(held, 0.0, found.cosines)), held

    def _with_next_trial(self, state: State, at: Value, model: LinearModel, newton: Step, first: Value) -> State:
        ops, point = self.ops, state.point
        proposal = self.rule.propose(ops, state.memory, at, point, model, newton, first)
        if self.box is None:
            landing = at + step_in_x(ops, point, proposal.z)
        else:
            proposal, landing = self.box.confine(ops, at, point, model, proposal)
        # Rounded as the unknowns are, so that a step too small to matter is no step.
        moved = landing - at
        return state._replace(
            trial=self.space.move(state.x, moved, landing),
            moved=moved,
            slope=proposal.slope,
            predicted=proposal.predicted,
        )

    def _judge(self, state: State, found: Point, held: Value | None, finite: Value) -> tuple[Trial, Any]:
        ops, old = self.ops, state.point
        first = ~is_finite(old.norm)
        ratio = found.norm / old.norm
        measured = (1 - ratio) * (1 + ratio)

        # Near the minimum the cost no longer resolves progress, but the gradients at the two ends of
        # the step still do: their mean gives the change of a quadratic exactly.
        moved = state.moved / old.norm
        end_slope = ratio * ops.sum(found.cosines * found.columns * moved)
        inferred = -ops.sum(old.cosines * old.columns * moved) - end_slope
        noise = stopping.cost_noise(ops, state.resolution)
        # An unknown may keep a steep slope until the step that takes it the last ulp to its bound.
        cosines = old.cosines if held is None else ops.where(held, 0.0, old.cosines)
        unresolved = (abs(measured) <= noise) & (state.predicted <= noise) & (ops.max(cosines * cosines) <= noise)
        decrease = ops.where(unresolved, inferred, measured)
        evidence = Evidence(ops.where(finite, decrease, float("nan")), state.predicted, state.slope, 2 * end_slope)
        accepted, memory = self.rule.judge(ops, state.memory, evidence)
        # The derivative of a ratio of two such small numbers would be mostly rounding.
        faint = state.predicted * state.predicted <= noise
        decrease, predicted = ops.steady(faint, decrease), ops.steady(faint, state.predicted)
        return Trial(first, accepted & ~first, decrease, predicted, state.moved), memory

    def _for_a_root(self, status: Value, now: Situation, newton: Step, first_norm: Value) -> Value:
        """A short Newton step proves a root if J is square and regular. Any other end is looked into."""
        ops, point = self.ops, now.point
        ended = has_code(status, Status.CONVERGED) | has_code(status, Status.STALLED) | has_code(status, DOUBTFUL)
        proven = ~(point.norm > 0) & has_code(status, Status.CONVERGED)
        if not self.orthogonal and self.box is None and self.equations == ops.size(now.at):
            short = stopping.is_small(
                ops, now, step_in_x(ops, point, newton.z), 8 * self.limits.xtol, 8 * ops.finfo.eps
            )
            proven = proven | (ended & newton.reliable & short)
        proven = proven | (point.norm < self.limits.root_ftol * first_norm)
        return ops.where(proven, float(Status.CONVERGED), ops.where(ended, float(DOUBTFUL), status))

    def _status(
        self,
        now: Situation,
        converged: Value,
        exhausted: Value,
        unreliable: Value,
        finite: Value,
        iterations: Value,
    ) -> Value:
        """Later lines overrule earlier ones."""
        ops, point = self.ops, now.point
        idle = stopping.has_no_influence(ops.finfo, now.at, point.columns, point.norm)
        vanished_jacobian = ops.max(point.columns) <= 0
        if self.box is not None:
            idle = idle & ~self.box.holds(now.at, point)
            vanished_jacobian = vanished_jacobian & ops.all(~self.box.fixed())
        untested = now.trial.first & (point.norm > 0)  # a stationary start may be a maximum
        bad_start = now.trial.first & ~finite

        status = ops.where(iterations >= self.limits.max_iter, float(Status.MAX_ITER), float(RUNNING))
        status = ops.where(exhausted, float(Status.STALLED if self.orthogonal else NEEDS_CARE), status)
        status = ops.where(
            converged, ops.where(ops.all(~idle) & ~untested, float(Status.CONVERGED), float(DOUBTFUL)), status
        )
        if self.orthogonal:
            status = ops.where(vanished_jacobian, float(Status.STALLED), status)
            status = ops.where(point.norm <= 0, float(Status.CONVERGED), status)
            return ops.where(bad_start, float(Status.NON_FINITE), status)

        # Squares underflow and overflow where the residual itself is fine, and QR forms none.
        floor = smallest_square(ops.finfo) ** 0.5
        vanished = ops.max(point.columns * now.reach) * thresholds.ZERO_ANSWER_OF_A_FIT(ops.finfo.eps) >= floor
        status = ops.where(unreliable, float(NEEDS_CARE), status)
        status = ops.where(point.norm < floor, ops.where(vanished, float(Status.CONVERGED), float(NEEDS_CARE)), status)
        overflowed = (point.norm <= _INF) & ops.all((point.columns <= _INF) & is_finite(now.at))
        return ops.where(bad_start, ops.where(overflowed, float(NEEDS_CARE), float(Status.NON_FINITE)), status)
