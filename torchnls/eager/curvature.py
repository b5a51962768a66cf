"""Put the constraints' curvature S = Σ λ∇²c into a linear least-squares model.

Unlike the residual's curvature it is not small at a good fit, and Gauss–Newton steps fail without it.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..derivatives.checked import Derivative, Hints
from ..derivatives.compositions import Function
from ..geometry.chart import Chart
from ..methods.linear_model import rank_cutoff
from .minimum_norm import column_norms

_FLATTEST = 1e-3  # the least fraction of a direction's curvature that may remain


class Curvature:
    """S = Σ λ∇²c for a function c of one problem, by a step."""

    def __init__(self, constraints: Function, chart: Chart, hints: Hints) -> None:
        def weighted(step: Tensor, multipliers: Tensor, x: Tensor, *data: Tensor) -> Tensor:
            return (multipliers * constraints(chart.retract(x, step), *data)).sum()

        self._hessian: Derivative | None = Derivative(weighted, 2, (), chart.n, hints)
        self._n = chart.n

    def __call__(self, multipliers: Tensor, x: Tensor, data: Sequence[Tensor]) -> Tensor | None:
        """For a batch. None if it is zero; or if torch cannot compute it, which only makes the steps worse."""
        if self._hessian is None:
            return None
        try:
            with torch.no_grad():
                step = x.new_zeros(len(x), self._n)
                matrix = self._hessian(step, multipliers, x, *data, on_failure=lambda error, position: None)[2]
        except RuntimeError:
            self._hessian = None
            return None
        return matrix.detach().nan_to_num(0.0, 0.0, 0.0) if (matrix != 0).any() else None


def curvature_rows(curvature: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """P and N with S = PᵀP − NᵀN, and the units in which they were separated."""
    units = torch.maximum(
        column_norms(jacobian.detach().nan_to_num(0.0, 0.0, 0.0)),
        curvature.diagonal(dim1=1, dim2=2).abs().sqrt(),
    )
    units = torch.where(units > 0, units, 1.0)[:, None]
    values, vectors = torch.linalg.eigh((curvature / units / units.mT).nan_to_num(0.0, 0.0, 0.0))
    values = torch.where(
        values.abs() > 16 * torch.finfo(values.dtype).eps * values.abs().amax(1, keepdim=True), values, 0.0
    )
    positive, negative = ((sign * values).clamp_min(0).sqrt()[..., None] * vectors.mT * units for sign in (1, -1))
    return positive, negative, units


def with_curvature(r: Tensor, jacobian: Tensor, curvature: Tensor, free: Tensor) -> tuple[Tensor, Tensor]:
    """Rows with the same cost and gradient, whose JᵀJ has S added for the unknowns that are `free`.

    Curvature that would turn negative is mirrored.
    """
    positive, negative, units = curvature_rows(curvature * free[:, None] * free[..., None], jacobian)
    jacobian, r = (
        torch.cat([jacobian, positive], 1),
        torch.nn.functional.pad(r, (0, positive.shape[1]))[..., None],
    )
    bent = negative.flatten(1).any(1)
    if not bent.any():
        return r[..., 0], jacobian

    # In a basis Q of the columns, with JᵀJ the identity, taking NᵀN away leaves `fraction` in each direction.
    columns = jacobian.detach() * (free & bent[:, None])[:, None] / units
    left, values, right = torch.linalg.svd(columns.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    kept = values > rank_cutoff(torch.finfo(r.dtype), r.shape[1]) * values[:, :1]
    whitened = (negative / units) @ right.mT * torch.where(kept, 1 / values, 0.0)[:, None]
    loss, turn = torch.linalg.eigh(whitened.mT @ whitened)
    basis, fraction = left * kept[:, None] @ turn, (1 - loss).abs().clamp(_FLATTEST, 1)[..., None]
    along, seen = basis.mT @ r, basis.mT @ jacobian
    across = r - basis @ along
    # The longer step promises more, and that must come out of the rest of the cost.
    borrowed = (along.square() * (1 / fraction - 1)).sum(1, keepdim=True) / across.square().sum(1, keepdim=True)
    affordable = borrowed < 0.9
    root, rest = (
        torch.where(affordable, fraction, 1.0).sqrt(),
        (1 - torch.where(affordable, borrowed, 0.0)).sqrt(),
    )
    return (
        torch.cat([along / root, across * rest], 1)[..., 0],
        torch.cat([seen * root, (jacobian - basis @ seen) / rest], 1),
    )
