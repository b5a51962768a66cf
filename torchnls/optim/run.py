"""The state of one call of `step`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from ..driver.callbacks import CallbackList
from ..methods.box import Box
from ..methods.least_squares.levenberg_marquardt import Scaling
from ..methods.line_search import LineSearchName
from ..methods.minimize.along_line import AlongLine
from ..methods.minimize.first_order import Beta
from ..methods.ops import Value, as_float, as_tensor
from ..runtime import internals
from ..runtime.environment import FullPrecision
from ..runtime.errors import CallError
from ..runtime.ranks import Ranks, fingerprint
from .linear_model import ClosureModel
from .ops import SingleOps, scalar
from .parameters import Flat, GradientMark

Closure = Callable[[], object]
StopReason = Literal[
    "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "stalled", "non_finite", "callback", "interrupted"
]


class ClosureError(CallError, TypeError):
    """torch raises a TypeError for a missing closure."""


class Stop(Exception):
    """Ends a `step`."""

    def __init__(self, reason: StopReason) -> None:
        self.reason = reason


class GroupOptions(TypedDict, total=False):
    """Those that all groups of parameters share. Each optimizer has some of them."""

    lr: float | Tensor
    max_iter: int
    max_eval: int
    tolerance_grad: float | None
    tolerance_change: float | None
    line_search_fn: LineSearchName | None
    history_size: int
    self_scaling: bool
    beta: Beta
    barzilai_borwein: bool
    max_cg: int
    damping: float
    scaling: Scaling


class Kept(TypedDict, total=False):
    """What lasts from one `step` to the next, beside the step rule's state. The keys are those of a checkpoint."""

    iterations: int
    evaluations: int
    loss: float | None
    stop_reason: StopReason | None
    x: Tensor | None  # where the last step ended
    gradient: Tensor
    free: list[int]  # the parameters that x holds
    dtype: str
    idle: int  # trials that rounding has led, and that found no lower loss and no smaller gradient
    trials: int  # of the iteration under way
    lowest_loss: float  # as of its last fall by more than rounding
    lowest_slope: float  # `gradient_max`, as of its last clear fall
    peak: float  # the largest |loss| so far
    noise: list[float] | None  # of the loss and the gradient from call to call; absent until it has been measured
    first: bool  # the rule has been started at x, and has taken no step from there
    due: bool  # an iteration has finished, and the rule has yet to propose the next
    open: bool  # the rule's state belongs to x
    shape: list[int | None]  # the options that the layout of that state depends on
    settings: list[float | LineSearchName | None]  # those that a line search under way depends on
    box: list[float] | None  # checksums of the bounds
    imported: dict[str, Any]  # the history of torch's LBFGS


class Visit(NamedTuple):
    """A point that was tried."""

    x: Tensor
    loss: Value
    gradient: Tensor
    moved: Tensor
    # The largest absolute entries. That of the gradient leaves out what the bounds hold.
    x_max: Value
    gradient_max: Value
    step_max: Value
    model: ClosureModel | None = None


class Run:
    """One call of `step`. `x`, `loss`, `gradient`, `x_max` and `gradient_max` are those of the last accepted point."""

    flat: Flat
    ops: SingleOps
    box: Box | None
    ranks: Ranks | None
    x: Tensor
    loss: Value
    gradient: Tensor
    x_max: Value
    gradient_max: Value
    model: ClosureModel | None = None  # for Levenberg–Marquardt
    line_rule: AlongLine | None = None  # once it has been made
    precision: FullPrecision
    marks: list[GradientMark]  # of each parameter, before the first call
    old_gradients: list[Tensor | None]  # held, so that no new one gets the id in a mark
    drifted: bool  # the loss is not what the last step found at this point
    nodes: int  # that autograd has recorded in the last call of the closure
    callbacks: CallbackList

    def __init__(self, closure: Closure, options: GroupOptions, kept: Kept) -> None:
        self._closure, self.options, self.kept = closure, options, kept
        self.budget = options["max_eval"]
        self.lr = float(options["lr"])
        self.numpy_errors = np.geterr()
        self.iterations = 0
        self.displaced = False  # the parameters hold a trial, and not x
        self.updating = False  # the rule's state is being changed in place
        self.polls_ranks = False  # some rank has a callback, which may stop all
        self.statistics: dict[str, Value] = {}
        self.resets_damping = kept["stop_reason"] in ("stalled", "tolerance_change", "interrupted")

    def call(self) -> object:
        if self.budget <= 0:
            raise Stop("max_eval")
        self.budget -= 1
        self.kept["evaluations"] += 1
        with torch.enable_grad(), self.as_the_user_had_it():
            since = internals.next_sequence_number()
            returned = self._closure()
        self.nodes = internals.next_sequence_number() - since
        return returned

    @contextmanager
    def as_the_user_had_it(self) -> Iterator[None]:
        with np.errstate(**self.numpy_errors), self.precision.suspended():
            yield

    def gradient_max_at(self, x: Tensor, gradient: Tensor) -> Value:
        return self.ops.max_abs(
            gradient if self.box is None else gradient.masked_fill(self.box.presses(x, gradient), 0)
        )

    def visit(self, x: Tensor, size: Value, loss: Value, gradient: Tensor, model: ClosureModel | None = None) -> Visit:
        moved, max_abs = x - self.x, self.ops.max_abs
        return Visit(x, loss, gradient, moved, size, self.gradient_max_at(x, gradient), max_abs(moved), model)

    def accept(self, visit: Visit) -> None:
        self.x, self.loss, self.gradient, _, self.x_max, self.gradient_max, _, self.model = visit
        self.displaced = False

    def place(self, x: Tensor) -> Tensor:
        """Put a trial into the parameters. Returns it as they rounded it."""
        if self.budget <= 0:
            raise Stop("max_eval")
        self.displaced = True
        self.flat.write(x)
        return self.flat.read() if self.flat.rounds else x

    def total(self, value: Value) -> Value:
        """Of a scalar, over the ranks."""
        return self.ops.scalar(self.ranks.total(as_tensor(self.x.new_ones(()) * value))) if self.ranks else value

    def averaged(self, loss: Value, gradient: Tensor) -> tuple[Value, Tensor]:
        """Over the ranks. DistributedDataParallel may have done that for the gradient."""
        if not (ranks := self.ranks):
            return loss, gradient
        losses, prints = ranks.exchange(as_float(loss), fingerprint(gradient))
        same = len(set(prints)) == 1
        return scalar(sum(losses) / ranks.count), gradient if same else ranks.total(gradient) / ranks.count
