"""The implicit backward by a compiled kernel.

The forward keeps only the tape, and a copy of each tensor that the kernel read. What the kernel cannot do (a
singular Hessian, a second derivative, a batch of gradients) the eager backward does then, on that tape.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..driver.goal import Goal
from ..eager.evaluator import Evaluator
from ..fused.engine import FusedBackward
from ..fused.solver.implicit import Flag
from ..methods.progress import Progress
from ..methods.status import Status
from ..problem.bounds import Bounds
from ..problem.problem import Problem
from ..runtime import internals
from ..runtime.entry import entry_point
from ..runtime.environment import FullPrecision
from ..runtime.errors import Unsupported, warn
from ..runtime.wrappers import is_lazy
from ..trace.plan import BackwardLaunch, LaunchPlan, own_tensors
from ..trace.playback import play
from ..trace.probe import Traits
from ..trace.record import Recording
from . import implicit, stationarity

Gradients = list[Tensor | None]
_Incoming = tuple[Tensor, Tensor | None]  # the gradients of x, and of the cost if it has one

_LARGEST_COPIED = 2**22
_requires_grad = operator.attrgetter("requires_grad")
# The caller may write to its tensors before the backward.
_copied = functools.partial(Tensor.clone, memory_format=torch.contiguous_format)


def attach(
    goal: Goal, recording: Recording, plan: LaunchPlan | None, progress: Progress, exact: bool
) -> tuple[Tensor, Tensor]:
    """`progress.x` and `progress.cost`, with their derivatives."""
    problem = goal.problem
    own = own_tensors(problem, with_cost=True)
    read, arguments = recording.shared + own, problem.arguments
    if not any(map(_requires_grad, (*read, *arguments, *goal.evaluator.traits.captured))):
        return progress.x, progress.cost
    # An argument that the residual ignores still gets a gradient, which DDP waits for.
    known = set(map(id, read))
    unused = [value for value in arguments if id(value) not in known and value.requires_grad]
    copies = [*map(_shared_copy, recording.shared), *map(_copied, own)]
    dense = recording.on([], dense=True)
    return _apply(_Forward(goal, dense, plan, len(recording.shared), exact), progress, len(copies), *copies, *unused)


def _shared_copy(shared: Tensor) -> Tensor:
    """A large table is not copied: autograd checks instead that nobody has written to it."""
    return shared.view_as(shared) if shared.numel() > _LARGEST_COPIED and shared.is_contiguous() else _copied(shared)


class _Forward(NamedTuple):
    goal: Goal
    recording: Recording
    plan: LaunchPlan | None
    shared: int  # how many of the copies are the recording's
    exact: bool

    def on(self, copies: Sequence[Tensor]) -> tuple[Problem, Recording]:
        """The problem as it was."""
        given, end = self.goal.problem, self.shared + len(self.goal.problem.data)
        rest = iter(copies[end:])
        problem = given.with_tensors(dict(zip(given.objective.in_kernel_order(), rest, strict=False)))
        problem.data = list(copies[self.shared : end])
        problem.bounds = problem.bounds and Bounds(*rest)
        return problem, self.recording.on(list(copies[: self.shared]))

    def _launch(self, copies: Sequence[Tensor]) -> BackwardLaunch:
        if self.plan is None:
            return FusedBackward(*self.on(copies), self.exact)
        self.plan.backward = self.plan.backward or FusedBackward(*self.on(copies), self.exact)
        return self.plan.backward

    def by_kernel(self, x: Tensor, status: Tensor, copies: Sequence[Tensor], incoming: _Incoming) -> Gradients:
        try:
            flags, gradients = self._launch(copies)(x, status, *incoming, copies)
        except Unsupported:
            return self.eagerly(x, status, copies, incoming)
        if flags is None or not (worst := int(flags.max())):
            return gradients
        if worst >= Flag.SPOILED:
            return self.eagerly(x, status, copies, incoming)
        if (flags & Flag.UNCONVERGED).any():
            warn(implicit.UNCONVERGED)
        if worst >= Flag.DEGENERATE:
            # The eager backward skips a problem that is NON_FINITE, and so takes only those that the kernel has left.
            left = torch.where(flags >= Flag.DEGENERATE, Status.CONVERGED, Status.NON_FINITE)
            pairs = zip(gradients, self.eagerly(x, left, copies, incoming), strict=True)
            return [a if b is None else b if a is None else a + b for a, b in pairs]
        return gradients

    def eagerly(self, x: Tensor, status: Tensor, copies: Sequence[Tensor], incoming: _Incoming) -> Gradients:
        wanted, create_graph = [value for value in copies if value.requires_grad], torch.is_grad_enabled()
        if not wanted or not (status != Status.NON_FINITE).any():
            return [None] * len(copies)
        problem, recording = self.on(copies)
        problem.residual, problem.arrivals = functools.partial(play, recording), {}  # type: ignore[method-assign]
        evaluator = Evaluator(problem, Traits(self.goal.evaluator.size, uses_unknowns=True), "auto")
        goal, cost = dataclasses.replace(self.goal, evaluator=evaluator), x.new_zeros(len(x))
        with torch.enable_grad():
            outputs = stationarity.attach(goal, x, status, x, cost, self.exact)
        to_both = incoming[0], torch.zeros_like(cost) if incoming[1] is None else incoming[1]
        if not (live := [pair for pair in zip(outputs, to_both, strict=True) if pair[0].requires_grad]):
            return [None] * len(copies)
        outputs, weights = zip(*live, strict=True)
        found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=create_graph, allow_unused=True))
        return [next(found) if value.requires_grad else None for value in copies]


def _is_plain(gradient: Tensor) -> bool:
    wrapped = internals.is_wrapped(gradient) or internals.is_batched_gradient(gradient)
    return type(gradient) is Tensor and not (wrapped or is_lazy(gradient))


class _CompiledBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: _Forward, progress: Progress, count: int, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.solved, ctx.unused = solved, inputs[count:]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(progress.x, progress.status.clone(), *inputs[:count])
        return progress.x.clone(), progress.cost

    @staticmethod
    @entry_point
    def backward(ctx: Any, grad_x: Tensor | None, grad_cost: Tensor | None) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        if not all(map(Tensor.is_contiguous, saved)):  # a hook has repacked them
            with torch.enable_grad():
                saved = [value.contiguous() for value in saved]
        x, status, *copies = saved
        incoming = torch.zeros_like(x) if grad_x is None else grad_x, grad_cost
        plain = not torch.is_grad_enabled() and _is_plain(incoming[0]) and (grad_cost is None or _is_plain(grad_cost))
        with FullPrecision():
            found = (ctx.solved.by_kernel if plain else ctx.solved.eagerly)(x, status, copies, incoming)
        pairs = zip_longest(found, (*copies, *ctx.unused))
        return None, None, None, *[torch.zeros_like(v) if g is None and v.requires_grad else g for g, v in pairs]


_apply = internals.direct_apply(_CompiledBackward)  # this is not used under torch.func
