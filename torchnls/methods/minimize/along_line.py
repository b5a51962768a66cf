"""A direction and a line search, put together."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from ..line_search import Bracket, Probe, Search, first_step, open_bracket
from ..ops import Ops, Value, choose, is_finite, nonzero
from .iteration import Finding, Outlook, Site, Verdict

_INF = float("inf")
_MODERATE = 1e-6  # a gradient within this factor of 1 needs no gauge
_FIRST_SHARE = 0.1  # of x, for a step with nothing to go by


class Lesson(NamedTuple):
    """A line search has ended. Gradients and costs are divided by the gauge."""

    learn: Value  # whether this problem has taken a step
    forget: Value  # whether to drop all that came before
    step: Value
    before: Value  # the gradient
    after: Value  # the current one, whether or not there was a step
    change: Value  # of the cost
    multiple: Value  # of the direction


class Heading(NamedTuple):
    direction: Value
    scaled: Value  # whether a step of 1 is the natural one
    certain: Value  # whether it is the Newton step of a positive definite Hessian
    slack: Value = 0.0  # by how much the cost may rise


class Direction(Protocol):
    @property
    def uses_hessian(self) -> bool: ...

    def begin(self, ops: Ops, zeros: Value) -> Any:
        """Its history: a named tuple, which may be empty."""

    def learn(self, ops: Ops, history: Any, lesson: Lesson) -> Any: ...

    def choose(self, ops: Ops, history: Any, site: Site, gauge: Value) -> Heading:
        """`gauge` is what to divide gradients by, so that their squares neither overflow nor underflow."""


class Line(NamedTuple):
    direction: Value
    slope: Value
    slack: Value
    stretch: Value  # the multiple of the heading that `direction` is, before any projection
    steepest: Value  # 1 if it is the last resort
    bracket: Bracket


class Memory(NamedTuple):
    line: Line
    pace: Value  # the step that would have been best on the last line, for a heading without a scale
    flatness: Value  # one over the lowest curvature met of late
    gauge: Value  # 0 until it has been set
    history: Any


class AlongLine(NamedTuple):
    """The last three fields are for the optimizers."""

    search: Search
    direction: Direction
    rate: float = 1.0  # multiplies each first trial
    thrifty: bool = False  # leave out the step, the outlook, and other passes over the vectors
    cautious: bool = False  # a fixed step without a scale has an L1 length of at most 1, as in torch's LBFGS

    @property
    def uses_hessian(self) -> bool:
        return self.direction.uses_hessian

    def begin(self, ops: Ops, zeros: Value) -> Memory:
        zero = ops.sum(zeros)
        line = Line(zeros, zero, zero, zero, zero, open_bracket(ops, zero, zero, _INF, 0.0))
        return Memory(line, zero, zero, zero, self.direction.begin(ops, zeros))

    def judge(self, ops: Ops, memory: Memory, found: Finding) -> tuple[Verdict, Memory]:
        line = memory.line
        step, slope = line.bracket.step, ops.dot(found.after, line.direction)
        outcome = self.search.update(ops, line.bracket, line.slope, Probe(step, found.change - line.slack, slope))
        ideal = step * ops.where(slope > 0.99 * line.slope, line.slope / (line.slope - slope), 4.0)
        pace = ops.where(outcome.accepted & (line.slope < 0), ideal * line.stretch, memory.pace)
        # The step stays that of the trial once the search has ended, for the lesson.
        finished = outcome.accepted | outcome.failed
        bracket = outcome.bracket._replace(step=ops.where(finished, step, outcome.bracket.step))
        verdict = Verdict(outcome.accepted, finished, outcome.failed & (line.steepest > 0))
        return verdict, memory._replace(
            line=line._replace(bracket=bracket), pace=ops.where(found.first, memory.pace, pace)
        )

    def propose(
        self, ops: Ops, memory: Memory, site: Site, found: Finding, verdict: Verdict
    ) -> tuple[Value, Outlook, Memory]:
        due, never = found.first | verdict.finished, found.first & ~found.first
        outlook = Outlook(memory.line.direction, never, never)
        if ops.may_hold(due):
            memory = self._learned(ops, memory, site, found, verdict)
            failed = verdict.finished & ~verdict.accepted
            line, outlook = ops.when(due, lambda: self._opened(ops, memory, site, failed))
            memory = memory._replace(line=choose(ops, due, line, memory.line))
        return None if self.thrifty else memory.line.bracket.step * memory.line.direction, outlook, memory

    def repeat(self, ops: Ops, memory: Memory, site: Site) -> tuple[Value, Memory]:
        line, _ = self._opened(ops, memory, site, memory.line.steepest > 0)
        return line.bracket.step * line.direction, memory._replace(line=line)

    def _learned(self, ops: Ops, memory: Memory, site: Site, found: Finding, verdict: Verdict) -> Memory:
        if self.uses_hessian:
            return memory._replace(gauge=ops.full_like(memory.gauge, 1.0))
        line, gauge, flatness = memory.line, memory.gauge, memory.flatness
        if ops.may_hold(gauge <= 0):
            slope = ops.steady(gauge <= 0, ops.max(abs(site.gradient)))
            extreme = (slope > 0) & ((slope < _MODERATE) | (slope > 1 / _MODERATE))
            gauge = ops.where(gauge > 0, gauge, ops.where(extreme, slope, 1.0))
        before, after = ops.gauged(found.before, gauge), ops.gauged(site.sample.gradient, gauge)
        forget = verdict.finished & (~verdict.accepted | (line.steepest > 0))
        multiple = line.bracket.step * line.stretch
        lesson = Lesson(verdict.accepted, forget, found.moved, before, after, found.change / gauge, multiple)
        if not self.thrifty:
            met = ops.dot(found.moved, found.moved) / ops.dot(found.moved, after - before)
            usable = verdict.accepted & (met > 0) & is_finite(met)
            flatness = ops.where(usable, ops.maximum(met, 0.5 * flatness), flatness)
        return memory._replace(
            flatness=flatness, gauge=gauge, history=self.direction.learn(ops, memory.history, lesson)
        )

    def _opened(self, ops: Ops, memory: Memory, site: Site, failed: Value) -> tuple[Line, Outlook]:
        heading = self.direction.choose(ops, memory.history, site, memory.gauge)
        direction, slope = heading.direction, ops.dot(site.gradient, heading.direction)
        lost = failed | ~((slope < 0) & is_finite(slope))
        if ops.may_hold(lost):
            units = nonzero(ops, site.sample.units) if self.uses_hessian else 1.0
            direction = ops.where(lost, -site.gradient / memory.gauge / units / units, direction)
            slope = ops.dot(site.gradient, direction)
        scaled = heading.scaled & ~lost
        guess, blind = ops.where(scaled, 1.0, memory.pace), ~scaled & (lost | ~(memory.pace > 0))
        if ops.may_hold(blind):
            guess = ops.where(blind, _blind_step(ops, site, direction), guess)
        plain = ops.where(scaled, 1.0, memory.gauge)
        if self.cautious and ops.may_hold(~scaled):
            plain = ops.where(scaled, 1.0, plain / ops.maximum(ops.sum(abs(site.gradient)), 1.0))
        step = self.rate * first_step(self.search, guess, plain)

        one = ops.full_like(step, 1.0)
        stretch, limit, grain = one, _INF, 0.0
        if box := site.box:
            direction, stretch, step = box.clip(ops, site.at + step * direction) - site.at, step, one
            room = ops.where(direction > 0, box.upper - site.at, box.lower - site.at)
            limit = 1 / ops.minimum(ops.max(ops.where(abs(direction) > 0, direction / room, 0.0)), 1.0)
            slope = ops.dot(site.gradient, direction)
        if not self.thrifty:
            grain = 0.25 * ops.finfo.eps / ops.max(ops.where(abs(direction) > 0, abs(direction / site.at), 0.0))
        slack = ops.where(lost, 0.0, heading.slack * memory.gauge)
        line = Line(
            direction, slope, slack, stretch, ops.where(lost, 1.0, 0.0), open_bracket(ops, step, slope, limit, grain)
        )

        never = failed & ~failed
        if self.uses_hessian or self.thrifty:
            return line, Outlook(heading.direction, heading.certain, never)
        # Along the flattest direction met, the gradient would mean this much.
        flatness = ops.where(memory.flatness > 0, memory.flatness, _INF)
        remaining = ops.maximum(abs(step * direction), abs(site.gradient) / memory.gauge * flatness)
        return line, Outlook(ops.where(heading.certain, direction, remaining), never, never)


def _blind_step(ops: Ops, site: Site, direction: Value) -> Value:
    """A share of x; from the origin, as far as the slope takes the cost to zero; failing that, a length of 1."""
    length = nonzero(ops, ops.max(abs(direction)))
    size, to_zero = ops.max(abs(site.at)), abs(site.sample.cost / ops.sum(site.gradient * direction))
    otherwise = ops.where((to_zero > 0) & is_finite(to_zero), to_zero, 1 / length)
    return ops.where(size > 0, _FIRST_SHARE * size / length, otherwise)
