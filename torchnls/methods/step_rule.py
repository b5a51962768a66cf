"""The step rule, which is what a method supplies to an iteration; and `Method`, its settings as a user passes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

from .line_search import LINE_SEARCHES, LineSearch
from .ops import Operand, Ops, Value
from .settings import named

State = TypeVar("State")
Trial = TypeVar("Trial", contravariant=True)
Iterate = TypeVar("Iterate", contravariant=True)
Proposal = TypeVar("Proposal", covariant=True)

_LEAST_GAIN_RATIO = 1e-4
FIRST_STEP = 0.9  # times the scaled start; 1 would land on the origin, which is often a saddle


class Decision(NamedTuple):
    """On one trial."""

    first: Value  # there was no step: the trial is the start, and the other fields are False
    accepted: Value
    finished: Value  # the iteration is over. A line search may take several trials
    hopeless: Value  # no further trial can help

    @staticmethod
    def of(first: Value, accepted: Value, finished: Value | None = None, hopeless: Value | None = None) -> Decision:
        """By default each trial is an iteration, and none is hopeless."""
        later = ~first
        return Decision(
            first,
            accepted & later,
            later if finished is None else finished & later,
            first & later if hopeless is None else hopeless & later,  # the former is always False
        )


class StepRule(Protocol[State, Trial, Iterate, Proposal]):
    """An iteration evaluates a trial, and then calls `judge`, `update` and `propose` in this order.

    `State` is a named tuple of per-problem values. The other types are the iteration's: what it measures of a trial,
    what it knows at the current point, and what it wants to hear of the next step.
    """

    def begin(self, ops: Ops, zeros: Value, resumed: bool) -> State:
        """`zeros` is shaped like a step. `resumed` means that an earlier run has led close to the answer."""

    def judge(self, ops: Ops, state: State, trial: Trial) -> tuple[Decision, State]:
        """Accept the trial or reject it."""

    def update(self, ops: Ops, state: State, iterate: Iterate, trial: Trial, decision: Decision) -> State:
        """Adapt the damping, the radius or the history. `iterate` is the trial point if that was accepted."""

    def propose(self, ops: Ops, state: State, iterate: Iterate, decision: Decision) -> tuple[Proposal, State]:
        """The next step. A second call gives the same one, which lets autograd see how it depends on `iterate`."""


def gains_enough(decrease: Value, predicted: Value) -> Value:
    """The acceptance test of a trust region."""
    return (decrease > 0) & (decrease > _LEAST_GAIN_RATIO * predicted)


def is_hidden_by_rounding(measured: Value, expected: Value, noise: Operand) -> Value:
    """Whether the cost cannot resolve a change, so that the gradients at the two ends of the step must stand in.

    The trapezoidal rule on them is exact for a quadratic, and they resolve twice as many digits of x.
    """
    return (abs(measured) <= noise) & (expected <= noise)


# What makes a method's `StepRule`, and the arguments for that, which a kernel reads at run time.
RuleSpec = tuple[Callable[..., Any], tuple[float, ...]]


class Method:
    """The settings of a method, as a user passes them."""

    _name: ClassVar[str]
    _default_iterations: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        if hasattr(self, "line_search"):
            object.__setattr__(self, "line_search", named("line_search", self.line_search, LINE_SEARCHES))

    def _rule(self) -> RuleSpec:
        raise NotImplementedError


class Minimiser(Method):
    """A method for any smooth cost."""

    _honours: ClassVar[tuple[str, ...]] = ()
    _compiles: ClassVar[bool] = False  # true of the methods that form the Hessian

    def _state_size(self, n: int) -> int:
        """Roughly, the numbers that it keeps for each problem."""
        return n * n if self._compiles else 8 * n


@dataclass(frozen=True)
class _Searching:
    make: Callable[..., Any]
    search_rule: Any

    def __call__(self, *settings: Value) -> Any:
        count = len(self.search_rule._fields)
        return self.make(self.search_rule(*settings[:count]), *settings[count:])


def searching(make: Callable[..., Any], search: Any, c2: float, *more: float) -> RuleSpec:
    """`Method._rule` for `make(search, *more)`."""
    assert isinstance(search, LineSearch)
    return _Searching(make, search._search_rule), (*search._settings(c2), *more)
