"""The state of one call of `step`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..driver.callbacks import Audience
from ..methods.box import Box
from ..runtime import internals
from ..runtime.environment import FullPrecision
from ..runtime.errors import CallError
from ..runtime.ranks import Ranks, fingerprint
from .ops import SingleOps
from .parameters import Flat

Closure = Callable[[], Any]


class ClosureError(CallError, TypeError):
    """torch raises a TypeError for a missing closure."""


class Stop(Exception):
    """Ends a `step`. Its argument is the reason."""


class Visit(NamedTuple):
    """A point that was tried, with all that the loop may want to know of it. On a device, that is fetched at once."""

    x: Tensor
    loss: Any
    gradient: Tensor
    moved: Tensor
    # The largest entries: of x; of the gradient, where no bound holds; of the step.
    size: Any
    slope: Any
    stride: Any


class Run:
    """One call of `step`. `x`, `loss`, `gradient`, `size` and `slope` are those of the last accepted point."""

    flat: Flat
    ops: SingleOps
    box: Box | None
    ranks: Ranks | None
    x: Tensor
    loss: Any
    gradient: Tensor
    size: Any
    slope: Any
    precision: FullPrecision
    stale: list[tuple[Tensor | None, int | None]]  # each gradient and its version before the first call
    drifted: bool  # the loss is not what the last step found at this point
    opening: bool  # a new line is due
    nodes: int  # that autograd has recorded in the last call of the closure
    stepper: Any
    model: Any
    audience: Audience

    def __init__(self, closure: Closure, options: dict[str, Any], progress: dict[str, Any]) -> None:
        self._closure, self.options, self.progress = closure, options, progress
        self.budget = options["max_eval"]
        self.lr = float(options["lr"])
        self.numpy_errors: Any = np.geterr()
        self.iterations = 0
        self.displaced = self.polls_ranks = False
        self.readings: dict[str, Any] = {}
        self.after_failure = progress["stop_reason"] in ("stalled", "tolerance_change", "interrupted")

    def call(self) -> Any:
        if self.budget <= 0:
            raise Stop("max_eval")
        self.budget -= 1
        self.progress["evaluations"] += 1
        with torch.enable_grad(), self.as_the_user_had_it():
            since = internals.next_sequence_number()
            returned = self._closure()
        self.nodes = internals.next_sequence_number() - since
        return returned

    @contextmanager
    def as_the_user_had_it(self) -> Iterator[None]:
        with np.errstate(**self.numpy_errors), self.precision.suspended():
            yield

    def slope_at(self, x: Tensor, gradient: Tensor) -> Any:
        return self.ops.peak(gradient if self.box is None else gradient.masked_fill(self.box.presses(x, gradient), 0))

    def accept(self, visit: Visit) -> None:
        self.x, self.loss, self.gradient, self.size, self.slope = (
            visit.x,
            visit.loss,
            visit.gradient,
            visit.size,
            visit.slope,
        )
        self.displaced = False

    def place(self, x: Tensor) -> Tensor:
        """Put a trial into the parameters. Returns it as they rounded it."""
        if self.budget <= 0:
            raise Stop("max_eval")
        self.displaced = True
        self.flat.write(x)
        return self.flat.read() if self.flat.rounds else x

    def total(self, value: Any) -> Any:
        """Of a scalar, over the ranks."""
        return self.ops.scalar(self.ranks.total(self.x.new_ones(()) * value)) if self.ranks else value

    def averaged(self, loss: Any, gradient: Tensor) -> tuple[Any, Tensor]:
        """Over the ranks. DistributedDataParallel may have done that for the gradient."""
        if not (ranks := self.ranks):
            return loss, gradient
        losses, prints = ranks.exchange(float(loss), fingerprint(gradient))
        same = len(set(prints)) == 1
        return np.float64(sum(losses) / ranks.count), gradient if same else ranks.total(gradient) / ranks.count
