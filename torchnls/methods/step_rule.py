"""What a method supplies to the iteration that it shares with its kind."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

from .line_search import LINE_SEARCHES, LineSearch
from .linear_model import LinearModel, Point, Step
from .ops import Ops, Value
from .settings import named


class Evidence(NamedTuple):
    """About a least-squares trial. Changes are shares of the cost before it."""

    decrease: Value  # NaN if the trial is of no use
    predicted: Value
    slope: Value  # as in `Step`
    end_slope: Value  # of the cost along the step, at its end


class Trial(NamedTuple):
    """The verdict on the last step. Decreases are shares of the cost before it."""

    first: Value  # there was no step: this is the start
    accepted: Value
    decrease: Value
    predicted: Value
    moved: Value  # the step


class Proposal(NamedTuple):
    z: Value
    slope: Value
    predicted: Value  # the share of the cost that the linear model expects to remove
    weights: Value  # the damping of each unknown, for whoever changes the step


class Rule(Protocol):
    """A method's logic. Its `memory` is a named tuple of per-problem values. `at` holds x's coordinates."""

    def begin(self, ops: Ops, at: Value, resumed: bool) -> Any:
        """The memory at the start. `resumed` means that an earlier run has led close to the answer."""

    def judge(self, ops: Ops, memory: Any, found: Evidence) -> tuple[Value, Any]:
        """Whether to accept the trial, and the memory."""

    def learn(self, ops: Ops, memory: Any, trial: Trial, at: Value, point: Point) -> Any: ...

    def is_undamped(self, ops: Ops, memory: Any) -> Value:
        """Whether the next step relies on A itself being well conditioned."""

    def propose(
        self, ops: Ops, memory: Any, at: Value, point: Point, model: LinearModel, newton: Step, first: Value
    ) -> Proposal:
        """The next step. `newton` is the undamped one, valid where `is_undamped`."""


class Method:
    """The settings of a method, as a user passes them."""

    _name: ClassVar[str]
    _default_iterations: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        if hasattr(self, "line_search"):
            object.__setattr__(self, "line_search", named("line_search", self.line_search, LINE_SEARCHES))

    def _rule(self) -> tuple[Any, tuple[float, ...]]:
        """What makes its `Rule` or `Stepper`, and the arguments for that, which a kernel reads at run time."""
        raise NotImplementedError


class Minimiser(Method):
    """A method for the iteration in `descent`."""

    _honours: ClassVar[tuple[str, ...]] = ()
    _compiles: ClassVar[bool] = False

    def _state_size(self, n: int) -> int:
        """Roughly, the numbers that it keeps for each problem."""
        return n * n if self._compiles else 8 * n


class _Searching(NamedTuple):
    make: Callable[..., Any]
    machine: Any

    def __call__(self, *settings: Value) -> Any:
        count = len(self.machine._fields)
        return self.make(self.machine(*settings[:count]), *settings[count:])


def searching(make: Callable[..., Any], search: Any, flatness: float, *more: float) -> tuple[Any, tuple[float, ...]]:
    """`Method._rule` for `make(search, *more)`."""
    assert isinstance(search, LineSearch)
    return _Searching(make, search._machine), (*search._settings(flatness), *more)
