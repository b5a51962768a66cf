"""BFGS with a dense inverse Hessian."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.memory import check_memory, gigabytes
from ..line_search import LineSearch, StrongWolfe
from ..ops import Ops, as_tensor
from ..step_rule import Minimiser, RuleSpec, searching
from .along_line import AlongLine, SearchDirection, SecantUpdate
from .rule import CostIterate
from .secant import ProblemsFirst, flags, secant_pair


@dataclass(frozen=True)
class BFGS(Minimiser):
    """`method="bfgs"`: learns the inverse Hessian from the steps, in a matrix of n² numbers.

    Args:
        line_search: A name or an object.
        self_scaling: Enlarge the whole matrix whenever a step shows it to be too small. This helps much on
            very ill-conditioned problems, such as physics-informed networks.
    """

    line_search: str | LineSearch = field(default_factory=StrongWolfe)
    self_scaling: bool = False
    _name, _honours, _default_iterations = "bfgs", ("equality", "manifold"), 10_000

    def _state_size(self, n: int) -> int:
        return n * n

    def _rule(self) -> RuleSpec:
        return searching(lambda search: AlongLine(search, _Dense(self.self_scaling)), self.line_search, 0.9)


def check_size(n: int, like: Tensor, remedy: str) -> None:
    what = f"Two of BFGS's matrices, each of {n:,} × {n:,} numbers and {gigabytes(n * n * like.element_size())},"
    check_memory(what, 2 * n * n, like, f"Use {remedy}, whose memory is linear in the unknowns.")


class Inverse(NamedTuple):
    matrix: ProblemsFirst
    known: ProblemsFirst  # False until a step has given the matrix a scale


class _Dense:
    uses_hessian = False

    def __init__(self, self_scaling: bool) -> None:
        self._self_scaling = self_scaling

    def begin(self, ops: Ops, zeros: Tensor) -> Inverse:
        n, count = zeros.shape
        check_size(n, zeros, 'method="lbfgs"')
        return Inverse(
            ProblemsFirst(zeros.new_zeros(count, n, n)),
            ProblemsFirst(zeros.new_zeros(count, dtype=torch.bool)),
        )

    def learn(self, ops: Ops, history: Inverse, secant: SecantUpdate) -> Inverse:
        s, y, sy, y_squared, _, usable = secant_pair(ops, secant)
        known = history.known.value & ~flags(ops, secant.forget, usable)
        matrix = history.matrix.value.clone() if torch.is_grad_enabled() else history.matrix.value
        growth = torch.ones_like(sy)
        if self._self_scaling:
            expected = -(secant.before * secant.multiple * secant.step).sum(0) / secant.step.square().sum(0)
            growth = torch.where(usable & known, expected / sy, 1.0).clamp_min(1.0)
        fresh = usable & ~known
        if ops.may_hold(fresh):
            matrix = matrix.masked_fill_(fresh[:, None, None], 0.0)
            matrix.diagonal(dim1=1, dim2=2).add_(torch.where(fresh, sy / y_squared, 0.0)[:, None])
        if ops.may_hold(growth > 1):
            matrix = matrix * growth[:, None, None] if torch.is_grad_enabled() else matrix.mul_(growth[:, None, None])
        image = (y[:, None] @ matrix)[:, 0] / sy[:, None]
        a = 0.5 * (1 + (y * image).sum(1, keepdim=True)) / sy[:, None] * s - image
        # H += s aᵀ + a sᵀ, in one pass over the matrix.
        left, right = torch.stack([s, a], 2), torch.stack([a, s], 1)
        matrix = matrix.baddbmm(left, right) if torch.is_grad_enabled() else matrix.baddbmm_(left, right)
        return Inverse(ProblemsFirst(matrix), ProblemsFirst(known | usable))

    def choose(self, ops: Ops, history: Inverse, iterate: CostIterate, gradient_scale: Tensor) -> SearchDirection:
        gradient, known = as_tensor(ops.divided(iterate.gradient, gradient_scale)), history.known.value
        direction = torch.where(known, (gradient.T[:, None] @ history.matrix.value)[:, 0].T, gradient)
        return SearchDirection(-direction, ops.scalar(known), gradient_scale < 0)
