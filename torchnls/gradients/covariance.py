"""(JᵀΣ⁻¹J)⁻¹ at a solution, to the accuracy of J and not of its square."""

from __future__ import annotations

import torch
from torch import Tensor

from ..derivatives.strong_zeros import with_strong_zeros
from ..eager.evaluator import Evaluator
from ..eager.minimum_norm import null_projector
from ..eager.ops import box_of
from ..eager.second_derivative import barred_if_inexact
from ..methods.status import Status
from ..runtime.environment import without_derivatives
from ..runtime.errors import check_unchanged
from .inverse import whiten


def covariance(evaluator: Evaluator, x: Tensor, cost: Tensor, status: Tensor, scaled: bool) -> Tensor:
    """Every tensor has the problems on axis 0."""
    n = evaluator.problem.chart.n
    if not len(rows := (status != Status.NON_FINITE).nonzero()[:, 0]):
        return x.new_full((len(x), n, n), torch.nan)
    evaluator.check_dense()
    evaluator.check_anew()
    with torch.set_grad_enabled(torch.is_grad_enabled() and x.requires_grad):
        parts = [
            with_strong_zeros(_of_chunk)(evaluator, rows[part], x, cost, output, derivative, scaled)
            for part, output, derivative in evaluator.raw_chunks(x[rows], rows)
        ]
        result = x.new_full((len(x), n, n), torch.nan)
        return barred_if_inexact(result.index_copy(0, rows, torch.cat(parts)), evaluator, x, rows)


def _of_chunk(
    evaluator: Evaluator,
    rows: Tensor,
    x: Tensor,
    cost: Tensor,
    output: Tensor,
    derivative: Tensor,
    scaled: bool,
) -> Tensor:
    problem, eps = evaluator.problem, torch.finfo(x.dtype).eps
    constraints, cost = problem.objective.formula.constraints, cost[rows]
    r, jacobian = evaluator.weighed(output, derivative, rows, radial=False)
    box = box_of(problem, rows)
    with without_derivatives():
        at = problem.chart.tangent_coordinates(x[rows])
        fixed = torch.zeros_like(at, dtype=torch.bool) if box is None else box.fixed().T
        whitening = whiten(at, *evaluator.pooled(r, jacobian), fixed)
        check_unchanged(
            evaluator.total(problem.objective.cost(output, rows)), cost, (whitening.units * at).abs().amax(1)
        )

    # In the whitened basis JᵀJ is the identity up to rounding, so it can be inverted as it is.
    seen = jacobian.nan_to_num(0.0, 0.0, 0.0) @ whitening.steps
    dummy = whitening.basis * fixed[..., None]
    gram = evaluator.total(seen.mT @ seen) + dummy.mT @ dummy + torch.diag_embed(~whitening.in_range)
    factor = torch.linalg.cholesky_ex(gram).L
    root = torch.linalg.solve_triangular(
        factor.mT, whitening.basis * whitening.in_range[:, None], upper=True, left=False
    )
    root = root * (~fixed / whitening.units)[..., None]
    rank = (whitening.in_range.sum(1) - fixed.sum(1)).to(x.dtype)
    if constraints:
        projector = null_projector(jacobian[:, -constraints:].nan_to_num(0.0, 0.0, 0.0) @ root)
        root = root @ projector
        rank = rank - (at.shape[1] - projector.detach().diagonal(dim1=1, dim2=2).sum(1)).round()
    matrix = root @ root.mT

    unknown = (whitening.basis.square() * ~whitening.in_range[:, None]).sum(2) > eps
    if scaled:
        freedom = evaluator.total(problem.objective.observations(rows)) - rank
        matrix = matrix * (2 * cost / freedom.clamp_min(1))[:, None, None]
        unknown = unknown | (freedom <= 0)[:, None]
    unknown = (unknown[:, None] | unknown[..., None]) & ~(fixed[:, None] | fixed[..., None])
    return torch.where(unknown, torch.inf, matrix)
