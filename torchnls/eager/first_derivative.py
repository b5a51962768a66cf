"""Catch a residual whose Jacobian autograd cannot see."""

from __future__ import annotations

import torch
from torch import Tensor

from ..derivatives.first_order import Findings
from ..runtime import thresholds
from ..runtime.errors import CallError, warn
from ..trace.plan import Plans
from .evaluator import Evaluator, without_derivative
from .ops import moved_within_bounds, wiggle

OTHER_BRANCH = "the function computes something else when x requires grad"
_LARGEST_JACOBIAN = 2**28  # that is formed only for a comparison
_REMEDY = (
    "Look for torch.tensor([...]) (use torch.stack), .detach(), .item(), and NumPy or math functions "
    "(use torch's); or pass your own derivative as jacobian=."
)


def check_derivative(evaluator: Evaluator) -> None:
    traits = evaluator.traits
    evaluator.cuts = ()
    _note_cuts(evaluator, evaluator.findings)
    if callable(evaluator.jacobian) or evaluator.findings.branches_differ:
        return
    if not traits.uses_unknowns and (traits.lost_derivative or not traits.python_read):
        raise CallError(f"The residual does not depend on x through torch operations. {_REMEDY}")
    if traits.without_derivative and not traits.hidden_derivative and _disagrees_with_differences(evaluator):
        raise without_derivative(f"torch gives {traits.without_derivative} no derivative")
    if traits.lost_derivative and _disagrees_with_differences(evaluator):
        warn(
            f"The residual computes with a value of x that it reads into Python ({traits.lost_derivative}). "
            "Autograd takes that for a constant, so the Jacobian and the answer are probably wrong. " + _REMEDY
        )


def compiles_as_autograd_sees_it(evaluator: Evaluator, plans: Plans) -> bool:
    """For a function that has been compiled. Later calls with the same trace are spared this check."""
    if not plans.derivative_checked:
        check_derivative(evaluator)
        if evaluator.findings.branches_differ:
            return False
        plans.derivative_checked = not evaluator.cuts
    return True


def check_other_branches(evaluator: Evaluator, x: Tensor) -> None:
    """At the answers `x`, a function with Python's branches may use operators that it did not at the first start."""
    if evaluator.traits.python_read and (evaluator.looped or len(x) == 1):
        for row, point in enumerate(x.detach()):
            _note_cuts(evaluator, evaluator.examine(point, row))


def _note_cuts(evaluator: Evaluator, findings: Findings) -> None:
    for cut in findings.cuts:
        if cut.from_x and not callable(evaluator.jacobian):
            raise without_derivative(f"torch gives {cut.operator} no derivative")
        if all(known.operator != cut.operator for known in evaluator.cuts) or findings is evaluator.findings:
            evaluator.cuts = [*evaluator.cuts, cut]


def _disagrees_with_differences(evaluator: Evaluator) -> bool:
    """A value that is only printed or branched on does no harm, so look before warning."""
    problem = evaluator.problem
    x = problem.x0[:1].detach()
    if evaluator.size * problem.n > _LARGEST_JACOBIAN:
        return True
    eps, row = torch.finfo(x.dtype).eps, torch.zeros(1, dtype=torch.int64, device=x.device)
    _, r, jacobian = next(evaluator.raw_chunks(x, row))
    step = thresholds.CENTRAL_DIFFERENCE(eps) * wiggle(problem.chart.tangent_coordinates(x))
    found, expected = [], []
    for sign in (1, -1):
        moved, taken = moved_within_bounds(problem, row, x, sign * step)
        other = next(evaluator.raw_chunks(moved, row))[1]
        if other.shape != r.shape:
            return False
        if taken.any():
            found.append((other - r)[0].nan_to_num(0.0))
            expected.append((jacobian[0] @ taken[0]).nan_to_num(0.0))
    if len(found) == 2:
        found, expected = [*found, found[0] - found[1]], [*expected, expected[0] - expected[1]]
    # At a kink, any one of the three differences may be the derivative that autograd chose.
    noise = 100 * eps * r.nan_to_num(0.0).norm()
    return bool(found) and all((a - b).norm() > 0.05 * b.norm() + noise for a, b in zip(found, expected, strict=True))
