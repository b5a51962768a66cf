"""Catch a residual whose Jacobian autograd cannot see."""

from __future__ import annotations

import torch

from ..problem.errors import CallError, warn
from ..problem.probe import Traits
from ..problem.problem import Problem
from .evaluator import Evaluator

_REMEDY = (
    "Look for torch.tensor([...]) (use torch.stack), .detach(), .item(), and NumPy or math functions "
    "(use torch's); or pass your own derivative as jacobian=."
)


def check_derivative(problem: Problem, traits: Traits, evaluator: Evaluator) -> None:
    if callable(evaluator.jacobian):
        return
    if not traits.uses_unknowns and (traits.lost_derivative or not traits.python_read):
        raise CallError(f"The residual does not depend on x through torch operations. {_REMEDY}")
    if traits.lost_derivative and _disagrees_with_differences(problem, evaluator):
        warn(
            f"The residual computes with a value of x that it reads into Python ({traits.lost_derivative}). "
            "Autograd takes that for a constant, so the Jacobian and the answer are probably wrong. "
            + _REMEDY
        )


def _disagrees_with_differences(problem: Problem, evaluator: Evaluator) -> bool:
    """A value that is only printed or branched on does no harm, so look before warning."""
    x = problem.x0[:1].detach()
    eps = torch.finfo(x.dtype).eps
    wiggle = torch.arange(1, problem.n + 1, device=x.device).to(x.dtype).sin()
    step = eps ** (1 / 3) * torch.where(x == 0, 1.0, x.abs()) * wiggle
    row = torch.zeros(1, dtype=torch.int64, device=x.device)
    (r, jacobian), *sides = (next(evaluator.chunks(at, row)) for at in (x, x + step, x - step))
    if any(other.shape != r.shape for other, _ in sides):
        return False
    expected = jacobian[0] @ step[0]
    ahead, behind = sides[0][0] - r, r - sides[1][0]
    allowed = 0.05 * expected.norm() + 100 * eps * r.norm()
    # At a kink, any one of the three differences may be the derivative that autograd chose.
    return all((found - expected).norm() > allowed for found in (ahead, behind, (ahead + behind) / 2))
