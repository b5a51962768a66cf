"""How far to go along a direction.

A search never calls the function. It is told what one trial found, and answers with a decision and the next
trial. So problems that run side by side need not wait for one another, and a search can pause anywhere.
A trial that is not finite counts as too long.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

from ..runtime import thresholds
from .ops import Operand, Ops, Value, choose, is_finite
from .settings import check_number

LineSearchName = Literal["fixed", "armijo", "strong_wolfe", "hager_zhang", "exact"]

_INF = float("inf")
_MOST_BACKTRACKS = 200
_MOST_TRIES = 40
_LEAST_SHRINKAGE = 0.66  # of the bracket in two tries, or else it is halved


class LinePoint(NamedTuple):
    """A point on the line: how far, the change of the cost from the start, and the slope there."""

    step: Value
    change: Value
    slope: Value


class Bracket(NamedTuple):
    step: Value  # to try next
    limit: Value  # the longest step allowed
    grain: Value  # steps that differ by less than this reach the same point
    tries: Value
    low: LinePoint  # too short
    high: LinePoint  # too long; its step is inf until one has been found
    width: Value  # of the bracket, when last noted
    last: Value  # 1 if the next trial is to be accepted as the best that was found


class SearchOutcome(NamedTuple):
    bracket: Bracket
    accepted: Value
    failed: Value


def open_bracket(ops: Ops, step: Value, slope: Value, limit: Operand, grain: Operand) -> Bracket:
    zero, far = ops.full_like(step, 0.0), ops.full_like(step, _INF)
    return Bracket(
        step, limit + zero, grain + zero, zero, LinePoint(zero, zero, slope), LinePoint(far, zero, zero), far, zero
    )


class Search(Protocol):
    def update(self, ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint) -> SearchOutcome: ...


def first_step(search: Search, guess: Value, plain: Value) -> Value:
    """`plain` is the step that the textbook calls 1."""
    return search.step * plain if isinstance(search, _Fixed) else guess


@dataclass(frozen=True)
class LineSearch:
    """The settings of a search, as a user passes them."""

    _search_rule: ClassVar[Any]

    def _settings(self, c2: float) -> tuple[float, ...]:
        """The arguments of `_search_rule`. `c2` is the method's choice for the curvature condition."""
        return tuple(c2 if value is None else value for value in vars(self).values())


def _check_share(owner: LineSearch, *names: str) -> None:
    for name in names:
        if getattr(owner, name) is not None:
            check_number(name, getattr(owner, name), "between 0 and 1", lambda v: 0 < v < 1)


def _backtracked(bracket: Bracket, accepted: Value, shrink: Operand) -> SearchOutcome:
    shorter = bracket._replace(step=bracket.step * shrink, tries=bracket.tries + 1)
    return SearchOutcome(
        shorter, accepted, ~accepted & ((bracket.step <= bracket.grain) | (shorter.tries >= _MOST_BACKTRACKS))
    )


def _is_usable(found: LinePoint) -> Value:
    return is_finite(found.change) & is_finite(found.slope)


def _decreases(c: Operand, start_slope: Operand, found: LinePoint) -> Value:
    """Armijo's condition."""
    return _is_usable(found) & (found.change < c * found.step * start_slope)


class _Fixed(NamedTuple):
    step: Value

    def update(self, ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint) -> SearchOutcome:
        return _backtracked(bracket, _is_usable(found), 0.5)


@dataclass(frozen=True)
class Fixed(LineSearch):
    """`line_search="fixed"`: the same multiple of the direction each time, whether or not the cost falls.

    Args:
        step: That multiple. It is halved only while the cost is not finite.
    """

    step: float = 1.0
    _search_rule = _Fixed

    def __post_init__(self) -> None:
        check_number("step", self.step, "a positive number", lambda v: v > 0)


class _Armijo(NamedTuple):
    c: Value
    shrink: Value

    def update(self, ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint) -> SearchOutcome:
        return _backtracked(bracket, _decreases(self.c, start_slope, found), self.shrink)


@dataclass(frozen=True)
class Armijo(LineSearch):
    """`line_search="armijo"`: shorten the step until the cost falls by enough.

    Args:
        c: The fraction of the decrease promised by the slope that a step must deliver.
        shrink: What a failed step is multiplied by.
    """

    c: float = 1e-4
    shrink: float = 0.5
    _search_rule = _Armijo

    def __post_init__(self) -> None:
        _check_share(self, "c", "shrink")


def _secant(a: LinePoint, b: LinePoint) -> Value:
    """Where the slope would be zero."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def _narrowed(ops: Ops, bracket: Bracket, found: LinePoint, short: Value) -> Bracket:
    return bracket._replace(
        low=choose(ops, short, found, bracket.low),
        high=choose(ops, short, bracket.high, found),
        tries=bracket.tries + 1,
    )


def _concluded(ops: Ops, old: Bracket, new: Bracket, step: Value, satisfied: Value, short: Value) -> SearchOutcome:
    """Go on with `step`, or with the middle if the bracket shrinks too slowly; or settle for the best."""
    low, high = new.low.step, new.high.step
    closed, width = high < _INF, high - low
    # Noted at every other try, since interpolation often moves only one end at first.
    due = ops.is_even(new.tries)
    slow = due & (width > _LEAST_SHRINKAGE * old.width)
    step = ops.where(closed & (slow | ~((step > low) & (step < high))), low + 0.5 * width, step)
    over = (width <= old.grain) | (closed & (width <= 4 * ops.finfo.eps * high)) | (new.tries >= _MOST_TRIES)
    accepted = satisfied | (short & (over | (old.step >= old.limit))) | ((old.last > 0) & short)
    settle = over & (low > 0) & (old.last <= 0)
    new = new._replace(
        step=ops.where(settle, low, ops.minimum(step, old.limit)),
        width=ops.where(due, width, old.width),
        last=ops.where(settle, 1.0, 0.0),
    )
    return SearchOutcome(new, accepted, ~accepted & ((old.last > 0) | (over & ~settle)))


def _interpolated(ops: Ops, low: LinePoint, high: LinePoint, margin: Operand) -> Value:
    width = high.step - low.step
    # In units of the width and of the first slope, so that no square overflows.
    rise, slope = (high.change - low.change) / (-low.slope * width), high.slope / -low.slope
    quadratic = 0.5 / (rise + 1)
    bend = 3 * rise + 2 - slope
    cubic = 1 / (bend + ops.sqrt(ops.maximum(bend * bend + 3 * (slope - 1 - 2 * rise), 0.0)))
    # Where the cost has not risen, the slopes say more than its last digits do.
    fraction = ops.where(cubic < quadratic, cubic, 0.5 * (cubic + quadratic))
    fraction = ops.where((slope > 0) & (high.change < 0), 1 / (1 + slope), ops.where(fraction > 0, fraction, quadratic))
    fraction = ops.where(_is_usable(high), ops.where(fraction < 1, fraction, 0.5), ops.where(low.step > 0, 0.5, 0.2))
    return low.step + width * ops.minimum(ops.maximum(fraction, margin), 1 - margin)


def _wolfe(
    ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint, c1: Operand, c2: Operand, margin: Operand
) -> SearchOutcome:
    decreased = _decreases(c1, start_slope, found)
    satisfied = decreased & (abs(found.slope) <= -c2 * start_slope)
    if not ops.may_hold(~satisfied):
        return SearchOutcome(bracket, satisfied, ~satisfied)
    short = decreased & (found.slope < 0)
    new = _narrowed(ops, bracket, found, short)
    ahead = ops.where(found.slope > bracket.low.slope, _secant(bracket.low, found), _INF)
    ahead = ops.minimum(ops.maximum(ahead, (1 + 5 * margin) * found.step), 10 * found.step)
    step = ops.where(new.high.step < _INF, _interpolated(ops, new.low, new.high, margin), ahead)
    return _concluded(ops, bracket, new, step, satisfied, short)


class _StrongWolfe(NamedTuple):
    c1: Value
    c2: Value

    def update(self, ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint) -> SearchOutcome:
        return _wolfe(ops, bracket, start_slope, found, self.c1, self.c2, margin=0.02)


@dataclass(frozen=True)
class StrongWolfe(LineSearch):
    """`line_search="strong_wolfe"`: bracket and interpolate until the cost falls and the slope is flat enough.

    Args:
        c1: The fraction of the decrease promised by the slope that a step must deliver.
        c2: The fraction of the slope that may remain. Default 0.9, or 0.1 for conjugate gradients.
    """

    c1: float = 1e-4
    c2: float | None = None
    _search_rule = _StrongWolfe

    def __post_init__(self) -> None:
        _check_share(self, "c1", "c2")
        if self.c2 is not None and self.c1 >= self.c2:
            raise ValueError(f"c1 must be less than c2; got {self.c1} and {self.c2}.")


class _Exact(NamedTuple):
    def update(self, ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint) -> SearchOutcome:
        return _wolfe(
            ops, bracket, start_slope, found, 0.0, thresholds.EXACT_LINE_SEARCH(ops.finfo.eps), margin=ops.finfo.eps
        )


@dataclass(frozen=True)
class Exact(LineSearch):
    """`line_search="exact"`: go to a minimum on the line. On a quadratic that takes two evaluations."""

    _search_rule = _Exact


class _HagerZhang(NamedTuple):
    delta: Value
    sigma: Value

    def update(self, ops: Ops, bracket: Bracket, start_slope: Operand, found: LinePoint) -> SearchOutcome:
        satisfied = _decreases(self.delta, start_slope, found) & (found.slope >= self.sigma * start_slope)
        short = _decreases(0.0, start_slope, found) & (found.slope < 0)
        new = _narrowed(ops, bracket, found, short)
        # Secant steps come in pairs: one across the bracket, and one from the end that it moved.
        across = _secant(new.low, new.high)
        onward = _secant(choose(ops, short, bracket.low, bracket.high), found)
        second = ops.is_even(new.tries) & (onward > new.low.step) & (onward < new.high.step)
        opposed = _is_usable(new.high) & (new.high.slope >= 0) & (new.high.change < -10 * new.high.step * start_slope)
        inside = ops.where(opposed, ops.where(second, onward, across), _interpolated(ops, new.low, new.high, 0.1))
        return _concluded(ops, bracket, new, ops.where(new.high.step < _INF, inside, 5 * found.step), satisfied, short)


@dataclass(frozen=True)
class HagerZhang(LineSearch):
    """`line_search="hager_zhang"`: double secant steps on the slope, to the Wolfe conditions.

    Args:
        delta: The fraction of the decrease promised by the slope that a step must deliver.
        sigma: The fraction of the downhill slope that may remain. Default 0.9, or 0.1 for conjugate gradients.
    """

    delta: float = 0.1
    sigma: float | None = None
    _search_rule = _HagerZhang

    def __post_init__(self) -> None:
        _check_share(self, "delta", "sigma")
        if self.delta >= 0.5 or (self.sigma is not None and self.delta > self.sigma):
            raise ValueError(f"delta must be below 0.5 and at most sigma; got {self.delta} and {self.sigma}.")


LINE_SEARCHES = {
    "fixed": Fixed,
    "armijo": Armijo,
    "strong_wolfe": StrongWolfe,
    "hager_zhang": HagerZhang,
    "exact": Exact,
}
