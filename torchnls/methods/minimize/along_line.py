"""A direction and a line search, put together."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, TypeVar

from ..line_search import Bracket, LinePoint, Search, first_step, open_bracket
from ..ops import EngineValue, Operand, Ops, Value, choose, is_finite, nonzero
from ..step_rule import Decision
from .rule import CostIterate, CostStep, CostTrial, Forecast

_INF = float("inf")
_MODERATE = 1e-6  # a gradient within this factor of 1 needs no scaling
_FIRST_SHARE = 0.1  # of x, for a step with nothing to go by


class SecantUpdate(NamedTuple):
    """A line search has ended. Gradients and costs are divided by the gradient scale."""

    learn: EngineValue  # whether this problem has taken a step
    forget: EngineValue  # whether to drop all that came before
    step: EngineValue
    before: EngineValue  # the gradient
    after: EngineValue  # the current one, whether or not there was a step
    change: EngineValue  # of the cost
    multiple: EngineValue  # of the direction


class SearchDirection(NamedTuple):
    direction: Value
    scaled: Value  # whether a step of 1 is the natural one
    certain: Value  # whether it is the Newton step of a positive definite Hessian
    slack: Operand = 0.0  # by how much the cost may rise


History = TypeVar("History")


class Direction(Protocol[History]):
    @property
    def uses_hessian(self) -> bool: ...

    def begin(self, ops: Ops, zeros: EngineValue) -> History:
        """Its history: a named tuple, which may be empty."""

    def learn(self, ops: Ops, history: History, secant: SecantUpdate) -> History: ...

    def choose(self, ops: Ops, history: History, iterate: CostIterate, gradient_scale: EngineValue) -> SearchDirection:
        """`gradient_scale` is what to divide gradients by, so that their squares neither overflow nor underflow."""


class Line(NamedTuple):
    direction: Value
    slope: Value
    slack: Value
    stretch: Value  # the multiple of the search direction that `direction` is, before any projection
    steepest: Value  # 1 if it is the last resort
    bracket: Bracket


class LineState(NamedTuple):
    line: Line
    best_step: Value  # the step that would have been best on the last line, for a direction without a scale
    inverse_curvature: Value  # one over the lowest curvature met of late
    gradient_scale: Value  # 0 until it has been set
    history: Any


class AlongLine(NamedTuple):
    """The last three fields are for the optimizers."""

    search: Search
    direction: Direction[Any]
    rate: float = 1.0  # multiplies each first trial
    for_an_optimizer: bool = False  # leave out the forecast, and other passes over the vectors
    torch_first_step: bool = False  # a fixed step without a scale has an L1 length of at most 1, as in torch's LBFGS

    @property
    def uses_hessian(self) -> bool:
        return self.direction.uses_hessian

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> LineState:
        zero = ops.sum(zeros)
        line = Line(zeros, zero, zero, zero, zero, open_bracket(ops, zero, zero, _INF, 0.0))
        return LineState(line, zero, zero, zero, self.direction.begin(ops, zeros))

    def judge(self, ops: Ops, state: LineState, trial: CostTrial) -> tuple[Decision, LineState]:
        line = state.line
        step, slope = line.bracket.step, ops.dot(trial.after, line.direction)
        outcome = self.search.update(ops, line.bracket, line.slope, LinePoint(step, trial.change - line.slack, slope))
        ideal = step * ops.where(slope > 0.99 * line.slope, line.slope / (line.slope - slope), 4.0)
        best_step = ops.where(outcome.accepted & (line.slope < 0), ideal * line.stretch, state.best_step)
        # The step stays that of the trial once the search has ended, for the secant.
        finished = outcome.accepted | outcome.failed
        bracket = outcome.bracket._replace(step=ops.where(finished, step, outcome.bracket.step))
        decision = Decision.of(trial.first, outcome.accepted, finished, outcome.failed & (line.steepest > 0))
        return decision, state._replace(
            line=line._replace(bracket=bracket), best_step=ops.where(trial.first, state.best_step, best_step)
        )

    def update(
        self, ops: Ops, state: LineState, iterate: CostIterate, trial: CostTrial, decision: Decision
    ) -> LineState:
        due = decision.first | decision.finished
        if not ops.may_hold(due):
            return state
        state = self._learned(ops, state, iterate, trial, decision)
        # After a search that has failed, the next line is that of steepest descent.
        steepest = ops.where(due, ops.where(decision.finished & ~decision.accepted, 1.0, 0.0), state.line.steepest)
        return state._replace(line=state.line._replace(steepest=steepest))

    def propose(
        self, ops: Ops, state: LineState, iterate: CostIterate, decision: Decision
    ) -> tuple[CostStep, LineState]:
        due, never = decision.first | decision.finished, decision.first & ~decision.first
        line, forecast = state.line, Forecast(state.line.direction, never, never)
        if ops.may_hold(due):
            opened, forecast = ops.when(due, lambda: self._opened(ops, state, iterate))
            line = choose(ops, due, opened, line)
        return CostStep(line.bracket.step, line.direction, forecast), state._replace(line=line)

    def _learned(
        self, ops: Ops, state: LineState, iterate: CostIterate, trial: CostTrial, decision: Decision
    ) -> LineState:
        if self.uses_hessian:
            return state._replace(gradient_scale=ops.full_like(state.gradient_scale, 1.0))
        line, gradient_scale, inverse_curvature = state.line, state.gradient_scale, state.inverse_curvature
        if ops.may_hold(gradient_scale <= 0):
            slope = ops.detach_where(gradient_scale <= 0, ops.max(abs(iterate.gradient)))
            extreme = (slope > 0) & ((slope < _MODERATE) | (slope > 1 / _MODERATE))
            gradient_scale = ops.where(gradient_scale > 0, gradient_scale, ops.where(extreme, slope, 1.0))
        before, after = ops.divided(trial.before, gradient_scale), ops.divided(iterate.sample.gradient, gradient_scale)
        forget = decision.finished & (~decision.accepted | (line.steepest > 0))
        multiple = line.bracket.step * line.stretch
        secant = SecantUpdate(
            decision.accepted, forget, trial.moved, before, after, trial.change / gradient_scale, multiple
        )
        if not self.for_an_optimizer:
            met = ops.dot(trial.moved, trial.moved) / ops.dot(trial.moved, after - before)
            usable = decision.accepted & (met > 0) & is_finite(met)
            inverse_curvature = ops.where(usable, ops.maximum(met, 0.5 * inverse_curvature), inverse_curvature)
        return state._replace(
            inverse_curvature=inverse_curvature,
            gradient_scale=gradient_scale,
            history=self.direction.learn(ops, state.history, secant),
        )

    def _opened(self, ops: Ops, state: LineState, iterate: CostIterate) -> tuple[Line, Forecast]:
        failed = state.line.steepest > 0
        search = self.direction.choose(ops, state.history, iterate, state.gradient_scale)
        direction, slope = search.direction, ops.dot(iterate.gradient, search.direction)
        lost = failed | ~((slope < 0) & is_finite(slope))
        if ops.may_hold(lost):
            units = nonzero(ops, iterate.sample.units) if self.uses_hessian else 1.0
            direction = ops.where(lost, -iterate.gradient / state.gradient_scale / units / units, direction)
            slope = ops.dot(iterate.gradient, direction)
        scaled = search.scaled & ~lost
        guess, blind = ops.where(scaled, 1.0, state.best_step), ~scaled & (lost | ~(state.best_step > 0))
        if ops.may_hold(blind):
            guess = ops.where(blind, _blind_step(ops, iterate, direction), guess)
        plain = ops.where(scaled, 1.0, state.gradient_scale)
        if self.torch_first_step and ops.may_hold(~scaled):
            plain = ops.where(scaled, 1.0, plain / ops.maximum(ops.sum(abs(iterate.gradient)), 1.0))
        step = self.rate * first_step(self.search, guess, plain)

        one = ops.full_like(step, 1.0)
        stretch = one
        limit: Operand = _INF
        grain: Operand = 0.0
        if box := iterate.box:
            direction, stretch, step = box.clip(ops, iterate.at + step * direction) - iterate.at, step, one
            room = ops.where(direction > 0, box.upper - iterate.at, box.lower - iterate.at)
            limit = 1 / ops.minimum(ops.max(ops.where(abs(direction) > 0, direction / room, 0.0)), 1.0)
            slope = ops.dot(iterate.gradient, direction)
        if not self.for_an_optimizer:
            grain = 0.25 * ops.finfo.eps / ops.max(ops.where(abs(direction) > 0, abs(direction / iterate.at), 0.0))
        slack = ops.where(lost, 0.0, search.slack * state.gradient_scale)
        line = Line(
            direction, slope, slack, stretch, ops.where(lost, 1.0, 0.0), open_bracket(ops, step, slope, limit, grain)
        )

        never = failed & ~failed
        if self.uses_hessian or self.for_an_optimizer:
            return line, Forecast(search.direction, search.certain, never)
        # Along the flattest direction met, the gradient would mean this much.
        inverse_curvature = ops.where(state.inverse_curvature > 0, state.inverse_curvature, _INF)
        remaining = ops.maximum(abs(step * direction), abs(iterate.gradient) / state.gradient_scale * inverse_curvature)
        return line, Forecast(ops.where(search.certain, direction, remaining), never, never)


def _blind_step(ops: Ops, iterate: CostIterate, direction: Value) -> Value:
    """A fraction of x; from the origin, as far as the slope takes the cost to zero; failing that, a length of 1."""
    length = nonzero(ops, ops.max(abs(direction)))
    size, to_zero = ops.max(abs(iterate.at)), abs(iterate.sample.cost / ops.sum(iterate.gradient * direction))
    otherwise = ops.where((to_zero > 0) & is_finite(to_zero), to_zero, 1 / length)
    return ops.where(size > 0, _FIRST_SHARE * size / length, otherwise)
