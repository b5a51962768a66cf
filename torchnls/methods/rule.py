"""What a least-squares method supplies to the one iteration that all methods share."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from .linear_model import LinearModel, Point, Step
from .ops import Ops, Value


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

    def accepts(self, decrease: Value, slope: Value, predicted: Value) -> Value: ...

    def learn(self, ops: Ops, memory: Any, trial: Trial, at: Value, point: Point) -> Any: ...

    def is_undamped(self, ops: Ops, memory: Any) -> Value:
        """Whether the next step relies on A itself being well conditioned."""

    def propose(
        self, ops: Ops, memory: Any, at: Value, point: Point, model: LinearModel, newton: Step, first: Value
    ) -> Proposal:
        """The next step. `newton` is the undamped one, valid where `is_undamped`."""


class Method:
    """The settings of a method, as a user passes them."""

    def _rule(self) -> tuple[type, tuple[float, ...]]:
        """The class of its `Rule` and that class's arguments, which a kernel reads at run time."""
        raise NotImplementedError
