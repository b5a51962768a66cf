"""The launch plan: what one fused call has worked out, for later calls that differ only in their tensors' values.

Choosing the method, finding the kernel and laying out its memory take longer than a small batch takes to solve.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

from ..methods.progress import SolveLaunch
from ..methods.settings import Limits
from ..methods.step_rule import Method
from ..problem.leaves import TENSORS
from ..problem.objective import Values
from ..problem.problem import Problem
from ..runtime import fork
from ..runtime.host import on_host
from ..runtime.lru import LRU
from ..runtime.wrappers import is_lazy

_PLANS_PER_TRACE = 16
_MOST_PROBLEMS = 2**16  # a plan holds a few numbers for each, and a larger batch takes long enough anyway


class BackwardLaunch(Protocol):
    def __call__(
        self, x: Tensor, status: Tensor, grad_x: Tensor, grad_cost: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor | None, list[Tensor | None]]:
        """Each problem's flags, or None if none has any; and the gradients of `inputs`."""


@dataclass
class LaunchPlan:
    method: Method
    limits: Limits
    initial: tuple[Tensor, ...]  # the results at the start, without x. Copies are quicker than new tensors
    solve: SolveLaunch | None = None  # None if one launch does not do the whole solve
    backward: BackwardLaunch | None = None  # made in the first backward pass


@dataclass
class Plans:
    """Those of one trace."""

    by_key: LRU[LaunchPlan] = field(default_factory=lambda: LRU(_PLANS_PER_TRACE))
    derivative_checked: bool = False  # the tape has the derivative that autograd gives the function


def plan_key(problem: Problem, options_key: Hashable | None) -> Hashable | None:
    """All that a launch depends on beside the trace. None for a call that gets no plan."""
    # A user's manifold is a function that no guard watches.
    if options_key is None or problem.chart.custom or problem.count > _MOST_PROBLEMS or not on_host(problem.x0):
        return None
    objective = problem.objective
    tensors = *objective.tensors.values(), *(problem.bounds or ())
    structure = objective.formula, problem.chart.pieces, *objective.tensors
    layouts = [(value.shape, value.dtype, value.requires_grad) for value in tensors]
    return options_key, problem.count, fork.kernel_threads(), *structure, *layouts


def weighting_of(problem: Problem, with_cost: bool) -> Values:
    """The objective's tensors that a kernel reads. Only the backward's kernel computes the cost itself."""
    objective = problem.objective
    return objective.tensors and (objective.in_kernel_order() if with_cost else objective.for_residuals())


def own_tensors(problem: Problem, with_cost: bool = False) -> list[Tensor]:
    """What a launch takes after the recording's shared tensors: the data, the weighting and the bounds."""
    return [*problem.data, *weighting_of(problem, with_cost).values(), *(problem.bounds or ())]


def are_addressable(tensors: list[Tensor]) -> bool:
    """Whether their addresses are all that a launch needs to read them."""
    own_type = TENSORS.issuperset(map(type, tensors))
    return own_type and all(map(Tensor.is_contiguous, tensors)) and not any(map(is_lazy, tensors))
