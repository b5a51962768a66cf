"""What a callback sees, and when."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class Iterate:
    """The state of a solve after one iteration. Its tensors are copies, which a callback may keep.

    All but `iteration` have an entry for each problem. What a method does not have is None.

    Attributes:
        iteration: 1 for the first call, and so on. An optimizer counts on from step to step.
        x: The accepted point, structured like `Solution.x`.
        cost: The cost there.
        running: Whether the problem will take another step.
        converged: Whether it has ended with success.
        gradient_norm: The length of the cost's gradient.
        step_size: How far x has moved in this iteration; 0 after a rejection.
        damping: For the next step of Levenberg–Marquardt, relative to the diagonal of JᵀJ.
        radius: Of the next trust region.
        gain_ratio: The last trial's decrease of the cost, over the predicted one.
    """

    iteration: int
    x: Any
    cost: Tensor
    running: Tensor
    converged: Tensor | None = None
    gradient_norm: Tensor | None = None
    step_size: Tensor | None = None
    damping: Tensor | None = None
    radius: Tensor | None = None
    gain_ratio: Tensor | None = None


class Outcome(NamedTuple):
    """Of a solve, or of an optimizer's step, for each problem."""

    iterations: Tensor
    failed: Tensor
    cost: Tensor


class Monitor:
    """A callback that also hears of the start and the end of each solve."""

    def _begin(self) -> bool:
        """Whether it wants the iterates of this solve. If nobody does, the solve does not pause for them."""
        return True

    def __call__(self, iterate: Iterate) -> Any:
        raise NotImplementedError

    def _end(self, outcome: Outcome) -> None:
        pass


Callback = Callable[[Iterate], Any] | Sequence[Callable[[Iterate], Any]]


def listed(callback: Callback | None) -> list[Any]:
    callbacks = [] if callback is None else list(callback) if isinstance(callback, list | tuple) else [callback]
    if any(not callable(one) or (isinstance(one, type) and issubclass(one, Monitor)) for one in callbacks):
        raise TypeError(
            f"callback must be a function of one argument, the iterate, or a list of them; got {callback!r}."
        )
    return callbacks


class CallbackList:
    """The callbacks of one solve."""

    def __init__(self, callback: Callback | None) -> None:
        callbacks = listed(callback)
        self.monitors = [one for one in callbacks if isinstance(one, Monitor)]
        self.watching = [one for one in callbacks if not isinstance(one, Monitor) or one._begin()]

    def asks_to_stop(self, iterate: Iterate) -> bool:
        answers = [callback(iterate) for callback in self.watching]
        for answer in answers:
            if isinstance(answer, Tensor) and answer.numel() != 1:
                raise ValueError(
                    f"callback must return True to stop, or None; got a tensor of shape {tuple(answer.shape)}. "
                    "Reduce it with .all() or .any()."
                )
        return any(map(bool, answers))

    def end(self, outcome: Callable[[], Outcome]) -> None:
        for monitor in self.monitors:
            monitor._end(outcome())
