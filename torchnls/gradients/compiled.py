"""The implicit backward by a compiled kernel.

The forward keeps only the tape, and a copy of each tensor that the kernel read. What the kernel cannot do (a
singular Hessian, a second derivative, a batch of gradients) the eager backward does then, on that tape.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch

from ..eager.evaluator import Evaluator
from ..eager.goals import Goal
from ..fused.engine import FusedEngine, pull_back
from ..fused.errors import Unsupported
from ..fused.record import Recording
from ..fused.solver.implicit import Flag
from ..methods.progress import Progress
from ..methods.status import Status
from ..problem.bounds import Bounds
from ..problem.environment import outside_compile
from ..problem.errors import warn
from ..problem.precision import FullPrecision
from ..problem.probe import Traits
from ..problem.problem import Problem
from . import implicit
from .playback import play

Gradients = list[Tensor | None]

_LARGEST_COPIED = 2**22


def attach(goal: Goal, engine: FusedEngine, progress: Progress, exact: bool) -> tuple[Tensor, Tensor]:
    """`progress.x` and `progress.cost`, with their derivatives."""
    problem, recording = goal.problem, engine.recording
    read = [*recording.shared, *problem.data, *problem.objective.all_tensors(), *(problem.bounds or ())]
    if not any(value.requires_grad for value in (*read, *problem.arguments, *goal.evaluator.traits.captured)):
        return progress.x, progress.cost
    # An argument that the residual ignores still gets a gradient, which DDP waits for.
    known = set(map(id, read))
    idle = [value for value in problem.arguments if value.requires_grad and id(value) not in known]
    copies = [_kept(value, k < len(recording.shared)) for k, value in enumerate(read)]
    solved = _Solved(goal, recording._replace(tape=recording.tape.dense, shared=[]), len(recording.shared), exact)
    return _Implicit.apply(solved, progress, len(copies), *copies, *idle)


def _kept(value: Tensor, shared: bool) -> Tensor:
    """A copy, since the caller may write to it before the backward. For a large table autograd checks that instead."""
    if shared and value.numel() > _LARGEST_COPIED and value.is_contiguous():
        return value.view_as(value)
    return value.clone(memory_format=torch.contiguous_format)


class _Solved(NamedTuple):
    goal: Goal
    recording: Recording
    shared: int
    exact: bool

    def on(self, copies: Sequence[Tensor]) -> tuple[Problem, Recording]:
        """The problem as it was."""
        problem, rest = copy.copy(self.goal.problem), iter(copies[self.shared :])
        problem.data, problem.objective = [next(rest) for _ in problem.data], copy.copy(problem.objective)
        problem.objective.tensors = {key: next(rest) for key in problem.objective.keys_rows_first()}
        problem.bounds = problem.bounds and Bounds(*rest)
        return problem, self.recording._replace(shared=list(copies[: self.shared]))

    def by_kernel(self, x: Tensor, status: Tensor, copies: Sequence[Tensor], incoming: Sequence[Tensor]) -> Gradients:
        try:
            flags, gradients = pull_back(*self.on(copies), self.exact, x, status, *incoming)
        except Unsupported:
            return self.eagerly(x, status, copies, incoming)
        if not (worst := int(flags.max())):
            return gradients
        if worst >= Flag.SPOILED:
            return self.eagerly(x, status, copies, incoming)
        if (flags & Flag.UNCONVERGED).any():
            warn(implicit.UNCONVERGED)
        if worst >= Flag.DEGENERATE:
            left = torch.where(flags >= Flag.DEGENERATE, Status.CONVERGED, Status.NON_FINITE)
            pairs = zip(gradients, self.eagerly(x, left, copies, incoming), strict=True)
            return [a if b is None else b if a is None else a + b for a, b in pairs]
        return gradients

    def eagerly(self, x: Tensor, status: Tensor, copies: Sequence[Tensor], incoming: Sequence[Tensor]) -> Gradients:
        wanted, again = [value for value in copies if value.requires_grad], torch.is_grad_enabled()
        if not wanted or not (status != Status.NON_FINITE).any():
            return [None] * len(copies)
        problem, recording = self.on(copies)
        problem.residual, problem.arrivals = functools.partial(play, recording), {}  # type: ignore[method-assign]
        evaluator = Evaluator(problem, Traits(self.goal.evaluator.size, uses_unknowns=True), "auto")
        goal, cost = type(self.goal)(evaluator, self.goal.method, self.goal.limits), x.new_zeros(len(x))
        with torch.enable_grad():
            outputs = implicit.attach(goal, Progress(x, cost, status, status), x, cost, self.exact)
        if not (live := [pair for pair in zip(outputs, incoming, strict=True) if pair[0].requires_grad]):
            return [None] * len(copies)
        outputs, incoming = zip(*live, strict=True)
        found = iter(torch.autograd.grad(outputs, wanted, incoming, create_graph=again, allow_unused=True))
        return [next(found) if value.requires_grad else None for value in copies]


def _is_plain(gradient: Tensor) -> bool:
    wrapped = _functorch.is_functorch_wrapped_tensor(gradient) or _functorch.is_legacy_batchedtensor(gradient)
    return type(gradient) is Tensor and not (wrapped or gradient.is_neg() or gradient._is_zerotensor())


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solved: _Solved, progress: Progress, count: int, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.solved, ctx.idle = solved, inputs[count:]
        ctx.save_for_backward(progress.x, progress.status.clone(), *inputs[:count])
        return progress.x.clone(), progress.cost

    @staticmethod
    @outside_compile
    def backward(ctx: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():  # a hook may have repacked them
            x, status, *copies = (value.contiguous() for value in ctx.saved_tensors)
        plain = not torch.is_grad_enabled() and all(map(_is_plain, incoming))
        with FullPrecision():
            found = (ctx.solved.by_kernel if plain else ctx.solved.eagerly)(x, status, copies, incoming)
        pairs = zip((*found, *[None] * len(ctx.idle)), (*copies, *ctx.idle), strict=True)
        return None, None, None, *(torch.zeros_like(v) if g is None and v.requires_grad else g for g, v in pairs)
