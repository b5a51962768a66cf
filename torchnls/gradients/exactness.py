"""Find out whether autograd's second derivative of a cost can be believed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..eager.evaluator import Evaluator
from ..runtime.errors import first_line
from ..runtime.wrappers import as_variable
from .derivatives import CostDerivatives
from .lagrangian import Lagrangian


def second_derivative_fault(
    evaluator: Evaluator, lagrangian: Lagrangian, derivatives: CostDerivatives, row: Tensor
) -> str | None:
    """Why not, or None, going by the one problem in `row`. `derivatives` are of `lagrangian.exact`."""
    traits = evaluator.traits
    if callable(evaluator.jacobian) and (traits.lost_derivative or not traits.uses_unknowns):
        return "the residual leaves torch, so autograd cannot differentiate it"
    x, size, data = lagrangian.start(row), lagrangian.sizes(row), lagrangian.inputs(row)
    direction = torch.arange(1, x.shape[1] + 1, device=x.device).to(x.dtype).sin()
    steps = torch.stack([size * direction, size * direction.flip(0).cos()], 2)
    try:
        hessian = derivatives.hessian_along(steps, x, data)[0]
    except RuntimeError as error:
        return first_line(error)
    names = _custom_functions(derivatives, x, data) if traits.hidden_derivative else []
    if not names:
        return None

    # A custom backward that is not differentiable itself drops terms without a word.
    eps = torch.finfo(x.dtype).eps
    step = eps ** (1 / 3)
    ahead, behind = (derivatives.gradient_and_cost(x + s * size * direction, data)[0] for s in (step, -step))
    measured = (ahead - behind)[0] @ steps[0] / (2 * step)
    if (measured - hessian[0]).norm() > eps**0.2 * torch.maximum(measured.norm(), hessian.norm()):
        return f"the backward of {', '.join(names)} cannot be differentiated again"
    return None


def _custom_functions(derivatives: CostDerivatives, x: Tensor, data: Sequence[Tensor]) -> list[str]:
    """The custom autograd Functions between x and the cost."""
    with torch.enable_grad():
        start = as_variable(x[0]).clone()
        cost = derivatives.cost(start, *(value[0] for value in data))
    first: Any = start.grad_fn
    seen: set[Any] = set()
    stack: list[Any] = [cost.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen and node._sequence_nr() >= first._sequence_nr():
            seen.add(node)
            stack.extend(earlier for earlier, _ in node.next_functions)
    return sorted(
        {type(node).__name__.removesuffix("Backward") for node in seen if isinstance(node, BackwardCFunction)}
    )
