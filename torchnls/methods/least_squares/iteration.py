"""One iteration of least squares: judge the trial point, decide whether to stop, and choose the next trial.

The loop around it is flat. A rejection, a NaN trial or a failed factorisation is an ordinary
iteration, so problems that run side by side never wait for one another's inner loops.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ...runtime import thresholds
from ..box import Box
from ..linear_model import LinearModel, Point, Step
from ..ops import FLAT, EngineValue, Ops, Space, Value, choose, is_finite
from ..settings import Limits
from ..status import RUNNING, Ending, has_code
from ..step_rule import Decision, is_hidden_by_rounding
from ..stopping import fit, root, trend
from ..stopping.trend import Situation
from .rule import SquaresIterate, SquaresRule, SquaresTrial, landed
from .trust_region import RadiusRule

_INF = float("inf")
_SINGULAR_STEPS = 8


class SquaresState(NamedTuple):
    x: Value
    point: Point  # at x; its norm is inf until the start has been evaluated
    resolution: Value  # at x
    reach: Value  # the largest |x| so far, for each unknown
    trial: Value  # where the engine evaluates next
    moved: Value  # the step to `trial`
    slope: Value  # of that step, as in `ScaledStep`
    predicted: Value
    gain_ratio: Value  # of the last trial, for callbacks
    root_history: Any  # a `RootHistory`, or () for a fit
    lowest_norm: Value
    lowest_cosine: Value
    idle: Value  # iterations since either of those two has fallen
    history: Any  # a `trend.History`, or `()` if the iteration is not watched
    iterations: Value
    status: Value
    ending: Ending
    rule_state: Any

    @property
    def cost(self) -> Value:
        return 0.5 * self.point.norm * self.point.norm

    @property
    def gradient(self) -> Value:
        return self.point.cosines * self.point.columns * self.point.norm


# `adopt(taken, point, held)` makes the trial's linear model the current one where `taken`, without the
# unknowns `held` (None if there are no bounds), and returns the current one.
AdoptJacobian = Callable[[EngineValue, Point, EngineValue], LinearModel]


class SquaresIteration(NamedTuple):
    """With `orthogonal` the linear model comes from QR, else from the normal equations."""

    ops: Ops
    rule: SquaresRule[Any]
    limits: Limits
    orthogonal: bool
    space: Space = FLAT
    box: Box | None = None
    equations: int | None = None  # how many there are, if only a root counts as success
    watched: bool = True  # whether a fit that crawls or vanishes ends early, for the driver to finish it
    wide: bool = False  # J has fewer rows than columns

    def begin(self, x: Value, iterations: Value, resumed: bool = False) -> SquaresState:
        def scalar(value: float) -> Value:
            return self.ops.full_like(iterations, value)

        zeros = self.ops.full_like(self.space.coordinates(x), 0.0)
        return SquaresState(
            x=x,
            point=Point(scalar(_INF), zeros, zeros),
            resolution=scalar(0.0),
            reach=zeros,
            trial=x,
            moved=zeros,
            slope=scalar(0.0),
            predicted=scalar(0.0),
            gain_ratio=scalar(0.0),
            root_history=() if self.equations is None else root.no_history(scalar(0.0)),
            lowest_norm=scalar(_INF),
            lowest_cosine=scalar(_INF),
            idle=scalar(0.0),
            history=trend.begin(self.ops, zeros, self.orthogonal) if self.watched and self.equations is None else (),
            iterations=iterations,
            status=scalar(RUNNING),
            ending=Ending(scalar(0.0), scalar(0.0)),
            rule_state=self.rule.begin(self.ops, zeros, resumed or self.orthogonal),
        )

    def advance(self, state: SquaresState, found: Point, adopt: AdoptJacobian) -> SquaresState:
        """Given what was `found` at `state.trial`."""
        following = self._advanced(state, found, adopt)
        if self.box is None:
            return following
        # Where the slope is infinite on a bound, the same step is tried again, to just inside it.
        ops, box, at = self.ops, self.box, self.space.coordinates(state.trial)
        steep = ((at <= box.lower) | (at >= box.upper)) & ~is_finite(found.columns) & ~box.fixed()
        again = ~ops.all(~steep) & (is_finite(found.norm) | is_finite(state.point.norm))
        if not ops.may_hold(again):
            return following
        # A start may have to leave the bound, and from so close the cost would not see it do that.
        margin, edge = thresholds.SECOND_ORDER_PROBE(ops.finfo.eps), box.interior(ops).clip(ops, at)
        inside = box.interior(ops, margin, margin * margin).clip(ops, at)
        landing = ops.where(steep, ops.where(is_finite(state.point.norm), edge, inside), at)
        again = again & ops.all(~steep | ((landing > box.lower) & (landing < box.upper)))
        trial = self.space.move(state.trial, landing - at, landing)
        return choose(ops, again, state._replace(trial=trial, moved=state.moved + (landing - at)), following)

    def _box_at(self, at: Value) -> Box | None:
        return self.box and self.box.as_reached(self.ops, at)

    def _advanced(self, state: SquaresState, found: Point, adopt: AdoptJacobian) -> SquaresState:
        ops, rule = self.ops, self.rule

        # Accept or reject the trial.
        finite = is_finite(found.norm) & ops.all(is_finite(found.columns)) & ops.all(is_finite(state.trial))
        free, held = self._without_held(state.trial, found)
        if self.box is not None and held is not None:  # a step to a steep bound has gone too far, unless it holds
            at = self.space.coordinates(state.trial)
            finite = finite & ops.all(held | (abs(state.moved) <= 0) | ~self.box.is_at_edge(ops, at))
        trial, detached = self._measured(state, found, held, finite)
        decision, rule_state = rule.judge(ops, state.rule_state, trial)
        if self._proves_roots(state):
            decision = root.with_refinement(ops, state.root_history, decision, self.space.coordinates(state.x), found)
        taken = decision.first | decision.accepted
        x, point = ops.where(taken, state.trial, state.x), choose(ops, taken, free, state.point)
        at = self.space.coordinates(x)
        reach = ops.maximum(state.reach, abs(at))
        iterate = SquaresIterate(
            at, point, adopt(taken, point, held), None, reach, fit.size_of(ops, at, point), self.orthogonal
        )
        rule_state = rule.update(ops, rule_state, iterate, detached, decision)

        # Test for convergence.
        cosine = ops.max(abs(point.cosines))
        progressed = (point.norm < state.lowest_norm) | (cosine < state.lowest_cosine)
        progressed = progressed | (decision.accepted & (trial.predicted > 1024 * state.resolution * state.resolution))
        now = Situation(
            at=iterate.at,
            reach=reach,
            point=point,
            resolution=ops.finfo.eps * (1 + iterate.size),
            trial=detached,
            accepted=decision.accepted,
            idle=ops.where(progressed, 0.0, state.idle + 1),
            iterations=ops.where(decision.first, state.iterations, state.iterations + 1),
        )
        state, newton = self._tested(state, now, found, finite, held, iterate.model, rule_state)
        state = state._replace(
            x=x,
            point=point,
            resolution=now.resolution,
            reach=now.reach,
            gain_ratio=detached.decrease / detached.predicted,
            lowest_norm=ops.minimum(state.lowest_norm, point.norm),
            lowest_cosine=ops.minimum(state.lowest_cosine, cosine),
            idle=now.idle,
            iterations=now.iterations,
            rule_state=rule_state,
        )

        # Compute the next step.
        if not ops.may_hold(has_code(state.status, RUNNING)):
            return state
        return self._with_next_trial(state, iterate._replace(newton=self._for_rule(newton)), decision)

    def _tested(
        self,
        state: SquaresState,
        now: Situation,
        found: Point,
        finite: Value,
        held: Value | None,
        model: LinearModel,
        rule_state: Any,
    ) -> tuple[SquaresState, Step]:
        """`state` with its status and its histories; and the undamped step."""
        ops, limits = self.ops, self.limits
        seen = fit.cheap_tests(ops, limits, now, predicts=bool(state.history))
        history, course = state.history, trend.none(now.accepted)
        if history:
            history, course = trend.followed(ops, history, now, held, limits.patience)
        examined = seen.any() | course.slow | self.rule.is_undamped(ops, rule_state)
        if self._proves_roots(state):
            examined = examined | root.is_rounding(ops, now.at, now.point)
        notes_rank = self.orthogonal and bool(history)
        examined = examined | now.trial.first if notes_rank else examined
        always = isinstance(self.rule, RadiusRule) and not (self.wide or self.orthogonal)
        newton = model.undamped() if always else ops.when(examined, model.undamped)
        if always:
            # A singular J often is so no longer after a few damped steps. But in float32 one that merely
            # seems singular at the start would have those steps go astray.
            astray = now.trial.first & ops.all(now.point.columns > 0) & (ops.finfo.bits < 64)
            examined = examined | (~newton.reliable & (astray | (now.iterations >= _SINGULAR_STEPS)))
        if notes_rank:
            history = history._replace(had_rank=ops.where(now.trial.first & newton.reliable, 1.0, history.had_rank))

        status, ending = ops.full_like(state.status, RUNNING), state.ending
        if ops.may_hold(examined | course.vanishes | fit.ends_regardless(ops, limits, now, finite)):
            converged, ending = fit.convergence(ops, limits, now, seen, newton)
            findings = fit.Findings(examined & converged, ending, seen.exhausted, newton, examined, finite)
            box = self._box_at(now.at)
            status, ending = fit.squares_status(ops, limits, now, findings, course, box, self.orthogonal)
        roots = state.root_history
        if self.equations is not None:
            evidence = root.Evidence(state.point, found, model, newton, self.box) if self._proves_roots(state) else None
            status, ending, roots = root.root_status(ops, limits, now, status, roots, evidence)
        return state._replace(status=status, ending=ending, history=history, root_history=roots), newton

    def repropose(self, state: SquaresState, found: Point, adopt: AdoptJacobian) -> SquaresState:
        """Choose the same trial again, from what was `found` at `state.x`. This lets autograd see it."""
        point, held = self._without_held(state.x, found)
        model, first = adopt(state.iterations >= 0, point, held), state.iterations <= 0
        iterate = SquaresIterate(
            self.space.coordinates(state.x),
            point,
            model,
            self._for_rule(model.undamped()),
            state.reach,
            fit.size_of(self.ops, self.space.coordinates(state.x), point),
            self.orthogonal,
        )
        return self._with_next_trial(state._replace(point=point), iterate, Decision.of(first, ~first))

    def _for_rule(self, newton: Step) -> Step | None:
        """It is valid where a rule `is_undamped`. The trust region tries it each time, unless J is wide."""
        return None if self.wide and isinstance(self.rule, RadiusRule) else newton

    def _proves_roots(self, state: SquaresState) -> bool:
        return self.equations is not None and not self.orthogonal and self.equations == self.ops.size(state.reach)

    def _without_held(self, x: Value, found: Point) -> tuple[Point, Value | None]:
        if self.box is None:
            return found, None
        at = self.space.coordinates(x)
        held = self.box.as_reached(self.ops, at).holds(at, found)
        return found._replace(cosines=self.ops.where(held, 0.0, found.cosines)), held

    def _with_next_trial(self, state: SquaresState, iterate: SquaresIterate, decision: Decision) -> SquaresState:
        step, rule_state = self.rule.propose(self.ops, state.rule_state, iterate, decision)
        step, landing = landed(self.ops, self._box_at(iterate.at), iterate, step)
        if self._proves_roots(state):
            landing = root.at_least_an_ulp(self.ops, state.root_history, iterate.at, iterate.point, landing, self.box)
        moved = landing - iterate.at  # rounded as the unknowns are, so that a step too small to matter is no step
        trial = self.space.move(state.x, moved, landing)
        return state._replace(
            trial=trial, moved=moved, slope=step.slope, predicted=step.predicted, rule_state=rule_state
        )

    def _measured(
        self, state: SquaresState, found: Point, held: Value | None, finite: Value
    ) -> tuple[SquaresTrial, SquaresTrial]:
        """The trial; and the same for autograd, with a gain ratio that is constant where it is mostly rounding."""
        ops, old = self.ops, state.point
        ratio, moved = found.norm / old.norm, state.moved / old.norm
        measured = (1 - ratio) * (1 + ratio)
        end_slope = ratio * ops.sum(found.cosines * found.columns * moved)
        inferred = -ops.sum(old.cosines * old.columns * moved) - end_slope
        noise = fit.cost_noise(ops, state.resolution)
        # An unknown may keep a steep slope until the step that takes it the last ulp to its bound.
        cosines = old.cosines if held is None else ops.where(held, 0.0, old.cosines)
        hidden = is_hidden_by_rounding(measured, state.predicted, noise) & (ops.max(cosines * cosines) <= noise)
        decrease = ops.where(hidden, inferred, measured)
        before = self.space.coordinates(state.x)
        trial = SquaresTrial(
            ~is_finite(old.norm),
            ops.where(finite, decrease, float("nan")),
            state.predicted,
            state.slope,
            2 * end_slope,
            state.moved,
            ~ops.all(before * (before + state.moved) >= 0),
            (old.columns, found.columns),
        )
        faint = state.predicted * state.predicted <= noise
        return trial, trial._replace(
            decrease=ops.detach_where(faint, decrease), predicted=ops.detach_where(faint, state.predicted)
        )
