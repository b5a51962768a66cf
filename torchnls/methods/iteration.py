"""One iteration: judge the trial point, decide whether to stop, and choose the next trial.

The loop around it is flat. A rejection, a NaN trial or a failed factorisation is an ordinary
iteration, so problems that run side by side never wait for one another's inner loops.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from . import stopping
from .linear_model import LinearModel, Point, smallest_square, step_in_x
from .ops import Ops, Value, choose, is_finite
from .rule import Rule, Trial
from .status import MAYBE_FLAT, NEEDS_QR, RUNNING, Status
from .stopping import Limits, Situation

_INF = float("inf")


class State(NamedTuple):
    x: Value
    trial: Value  # where the engine evaluates next
    reach: Value
    point: Point  # at x; its norm is inf until the start has been evaluated
    slope: Value  # of the step to `trial`
    predicted: Value
    lowest_norm: Value
    lowest_cosine: Value
    idle: Value
    iterations: Value
    status: Value
    memory: Any


class Solver(NamedTuple):
    """The rules of one solve. With `orthogonal` the model comes from QR, else from normal equations."""

    ops: Ops
    rule: Rule
    limits: Limits
    orthogonal: bool

    def begin(self, x: Value, iterations: Value) -> State:
        def scalar(value: float) -> Value:
            return self.ops.full_like(iterations, value)

        zeros = self.ops.full_like(x, 0.0)
        return State(
            x=x,
            trial=x,
            reach=zeros,
            point=Point(scalar(_INF), zeros, zeros),
            slope=scalar(0.0),
            predicted=scalar(0.0),
            lowest_norm=scalar(_INF),
            lowest_cosine=scalar(_INF),
            idle=scalar(0.0),
            iterations=iterations,
            status=scalar(RUNNING),
            memory=self.rule.begin(self.ops, x, resumed=self.orthogonal),
        )

    def iterate(self, state: State, found: Point, adopt: Callable[[Value, Point], LinearModel]) -> State:
        """Advance, given what was `found` at `state.trial`.

        `adopt(taken, point)` makes the trial's linear model the current one where `taken`, and returns the
        current one.
        """
        ops = self.ops
        finite = is_finite(found.norm) & ops.all(is_finite(found.columns) & is_finite(state.trial))
        trial = self._judge(state, found, finite)
        taken = trial.first | trial.accepted
        x = ops.where(taken, state.trial, state.x)
        point = choose(ops, taken, found, state.point)
        model = adopt(taken, point)

        cosine = ops.max(abs(point.cosines))
        progressed = (point.norm < state.lowest_norm) | (cosine < state.lowest_cosine)
        now = Situation(
            x=x,
            reach=ops.maximum(state.reach, abs(x)),
            point=point,
            trial=trial,
            moved=state.trial - state.x,
            idle=ops.where(progressed, 0.0, state.idle + 1),
        )
        iterations = ops.where(trial.first, state.iterations, state.iterations + 1)
        memory = self.rule.learn(ops, state.memory, trial, point)

        seen = stopping.signs(ops, self.limits, now)
        examined = seen.any() | self.rule.is_undamped(ops, memory)
        newton = ops.when(examined, model.undamped)
        converged = examined & stopping.has_converged(ops, self.limits, now, seen, newton)
        status = self._status(now, converged, seen.exhausted, examined & ~newton.reliable, finite, iterations)

        proposal = self.rule.propose(ops, memory, x, point, model, newton, trial.first)
        return State(
            x=x,
            trial=x + step_in_x(ops, point, proposal.z),
            reach=now.reach,
            point=point,
            slope=proposal.slope,
            predicted=proposal.predicted,
            lowest_norm=ops.minimum(state.lowest_norm, point.norm),
            lowest_cosine=ops.minimum(state.lowest_cosine, cosine),
            idle=now.idle,
            iterations=iterations,
            status=status,
            memory=memory,
        )

    def _judge(self, state: State, found: Point, finite: Value) -> Trial:
        ops, old = self.ops, state.point
        first = ~is_finite(old.norm)
        ratio = found.norm / old.norm
        measured = (1 - ratio) * (1 + ratio)

        # Near the minimum the cost no longer resolves progress, but the gradients at the two ends of
        # the step still do: their mean gives the change of a quadratic exactly.
        moved = (state.trial - state.x) / old.norm
        inferred = -ops.sum((old.cosines * old.columns + ratio * found.cosines * found.columns) * moved)
        noise = stopping.cost_noise(ops, state.x, old)
        unresolved = (
            (abs(measured) <= noise)
            & (state.predicted <= noise)
            & (ops.max(old.cosines * old.cosines) <= noise)
        )
        decrease = ops.where(unresolved, inferred, measured)
        accepted = ~first & finite & self.rule.accepts(decrease, state.slope, state.predicted)
        return Trial(first, accepted, decrease, state.predicted)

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
        influential = ops.all(~stopping.has_no_influence(ops.finfo, now.x, point.columns, point.norm))
        bad_start = now.trial.first & ~finite

        status = ops.where(iterations >= self.limits.max_iter, float(Status.MAX_ITER), float(RUNNING))
        status = ops.where(exhausted, float(Status.STALLED if self.orthogonal else NEEDS_QR), status)
        status = ops.where(
            converged, ops.where(influential, float(Status.CONVERGED), float(MAYBE_FLAT)), status
        )
        if self.orthogonal:
            status = ops.where(ops.max(point.columns) <= 0, float(Status.STALLED), status)
            status = ops.where(point.norm <= 0, float(Status.CONVERGED), status)
            return ops.where(bad_start, float(Status.NON_FINITE), status)

        # Squares underflow and overflow where the residual itself is fine, and QR forms none.
        floor = smallest_square(ops.finfo) ** 0.5
        vanished = ops.max(point.columns * now.reach) * ops.finfo.eps**1.5 >= floor
        status = ops.where(unreliable, float(NEEDS_QR), status)
        status = ops.where(
            point.norm < floor, ops.where(vanished, float(Status.CONVERGED), float(NEEDS_QR)), status
        )
        overflowed = (point.norm <= _INF) & ops.all((point.columns <= _INF) & is_finite(now.x))
        return ops.where(bad_start, ops.where(overflowed, float(NEEDS_QR), float(Status.NON_FINITE)), status)
